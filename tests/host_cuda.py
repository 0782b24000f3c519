"""A stand-in for CuPy: NumPy and SciPy for the arrays, and the real CUDA sources built with g++.

Its arrays refuse to mix with the host's, as CuPy's do, and it counts what would cross to and from a device.
"""

import ctypes
import functools
import importlib
import re
import shutil
import subprocess
import sys
import tempfile
import time
import types
import weakref
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest

from recon.kernels import cuda, twins

THREADS = 4  # Every kernel works with any size of block, and fibres are slow. One needs no fibres.
FLAGS = ["-O1"]
MOST_LAUNCHES = float("inf")  # Later ones are counted and not run.
LAUNCH_SECONDS = 1e-5  # What CuPy and the driver are taken to cost the host, in place of the checks here.


@dataclass
class Traffic:
    launches: list = field(default_factory=list)  # The name and the blocks of each kernel of ours.
    operations: int = 0  # CuPy's own kernels.
    uploads: int = 0
    downloads: int = 0  # And other waits for the device.
    seconds: float = 0.0  # In what would run on the device.
    held: int = 0  # Bytes.
    peak: int = 0

    def clear(self):
        vars(self).update(vars(Traffic(held=self.held, peak=self.held)))


traffic = Traffic()


class DeviceArray(np.ndarray):
    @property
    def __cuda_array_interface__(self):
        return self.__array_interface__

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        if any(type(each) is np.ndarray and each.ndim for each in inputs):
            raise TypeError(f"{ufunc.__name__} mixes a device's array with the host's.")
        return _on_device(getattr(ufunc, method))(*inputs, **options)

    def _waiting(kind):
        def convert(self):
            traffic.downloads += 1
            return kind(self.view(np.ndarray).item())

        return convert

    __int__, __float__, __bool__ = map(_waiting, (int, float, bool))


def _plain(value):
    if type(value) in (tuple, list):
        return type(value)(map(_plain, value))
    return value.view(np.ndarray) if isinstance(value, DeviceArray) else value


def _release(size):
    traffic.held -= size


def _placed(value):
    if type(value) is tuple:
        return tuple(map(_placed, value))
    if type(value) is not np.ndarray:
        return value
    if value.flags.owndata:
        traffic.held += value.nbytes
        traffic.peak = max(traffic.peak, traffic.held)
        weakref.finalize(value, _release, value.nbytes)
    return value.view(DeviceArray)


def _on_device(function):
    def call(*arguments, **options):
        start = time.perf_counter()
        result = function(*_plain(arguments), **{key: _plain(value) for key, value in options.items()})
        traffic.operations += function is not np.empty
        traffic.seconds += time.perf_counter() - start
        return _placed(result)

    return call


class _Module:
    """`module`, with functions that give arrays on the device."""

    def __init__(self, module, **own):
        self.module = module
        vars(self).update(own)

    def __getattr__(self, name):
        found = getattr(self.module, name)
        if isinstance(found, types.ModuleType):
            return _Module(found)
        return _on_device(found) if callable(found) and not isinstance(found, type) else found


def upload(array, dtype=None):
    if isinstance(array, DeviceArray):
        return array.astype(dtype or array.dtype, copy=False)
    traffic.uploads += 1
    return _placed(np.array(array, dtype))


def _download(array):
    traffic.downloads += 1
    return np.array(array)


def _wait():
    traffic.downloads += 1


@functools.cache
def build(source):
    if sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("needs g++ and the fibres of Linux's ucontext.h")
    names = re.findall(r"__global__ void (\w+)", source)
    entries = "".join(
        f'extern "C" int host_{name}(int b, int t, int s, int n, void** a, const size_t* z)'
        f"{{ return run_grid({name}, b, t, s, n, a, z); }}\n"
        for name in names
    )
    header = Path(__file__).with_suffix(".hpp").read_text()
    with tempfile.TemporaryDirectory() as folder:
        command = ["g++", "-std=c++17", *FLAGS, "-ffp-contract=off", "-shared", "-fPIC", "-xc++", "-"]
        subprocess.run(
            [*command, "-o", f"{folder}/k.so"], input=header + source + entries, text=True, check=True
        )
        return ctypes.CDLL(f"{folder}/k.so")


class RawModule:
    def __init__(self, code, options):
        self.library = build(code)

    def get_function(self, name):
        def launch(grid, block, arguments, shared_mem):
            start = time.perf_counter()
            assert block[0] <= 1024 and shared_mem <= 48 << 10
            for each in arguments:
                assert each.flags.c_contiguous
                assert type(each) is not np.ndarray or (each.dtype.names and each.size == 1), "on the host"
            values = [np.array(a.ctypes.data if isinstance(a, DeviceArray) else a) for a in arguments]
            pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
            sizes = (ctypes.c_size_t * len(values))(*(value.nbytes for value in values))
            entry = getattr(self.library, f"host_{name}")
            if len(traffic.launches) < MOST_LAUNCHES:
                assert entry(grid[0], THREADS, shared_mem, len(values), pointers, sizes) == 0
            traffic.seconds += time.perf_counter() - start - LAUNCH_SECONDS
            traffic.launches.append((name, grid[0]))

        return launch


def install(monkeypatch):
    """From now on recon takes this for CuPy. Gives the function that moves an array to its device."""
    own = types.SimpleNamespace
    runtime = own(Device=lambda _: own(use=lambda: None), get_current_stream=lambda: own(synchronize=_wait))
    fake = _Module(np, RawModule=RawModule, asarray=upload, asnumpy=_download, cuda=runtime)

    def cupy(module="cupy"):
        return fake if module == "cupy" else _Module(importlib.import_module(module.removeprefix("cupyx.")))

    monkeypatch.setattr(cuda, "cupy", cupy)
    monkeypatch.setattr("recon.image.masks.import_module", cupy)
    monkeypatch.setattr(cuda, "_module", functools.cache(cuda._module.__wrapped__))
    monkeypatch.setattr(twins, "verdicts", {})
    traffic.clear()
    return upload
