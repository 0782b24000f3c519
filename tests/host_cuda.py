"""A stand-in for CuPy: NumPy and SciPy for the arrays, and the real CUDA sources built with g++.

As CuPy's do, its arrays refuse to become the host's, or to mix with those or with another GPU's. It counts
what would cross to and from a device.
"""

import ctypes
import functools
import importlib
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import types
import weakref
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import ndimage

from recon.kernels import cuda, twins

THREADS = 4  # Every kernel works with any size of block, and fibres are slow. One needs no fibres.
FLAGS = ["-O1"]


@dataclass
class Traffic:
    launches: list = field(default_factory=list)  # The name and the blocks of each kernel of ours.
    operations: int = 0  # CuPy's own kernels.
    uploads: int = 0
    downloads: int = 0  # And other waits for the device.
    held: int = 0  # Bytes.
    peak: int = 0

    def clear(self):
        vars(self).update(vars(Traffic(held=self.held, peak=self.held)))


traffic = Traffic()


_thread = threading.local()


class Device:
    """CuPy's. The current one belongs to the thread, and is torch's too."""

    def __init__(self, id):
        self.id = id

    @staticmethod
    def current():
        return getattr(_thread, "device", 0)

    def use(self):
        _thread.device = self.id

    def __enter__(self):
        self.before = self.current()
        self.use()

    def __exit__(self, *_):
        _thread.device = self.before


class DeviceArray(NDArrayOperatorsMixin):
    """No NumPy array, so that neither SciPy nor Numba takes it. NumPy's functions hand it on to CuPy's."""

    def __init__(self, host, device=None):
        self.host, self.device = host, device or Device(Device.current())

    @property
    def __cuda_array_interface__(self):
        return self.host.__array_interface__

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        return _on_device(getattr(ufunc, method))(*inputs, **options)

    def __array_function__(self, function, _, arguments, options):
        return _on_device(function)(*arguments, **options)

    def __getattr__(self, name):
        if name.startswith("_") or name in ("ctypes", "tobytes", "data"):
            raise AttributeError(name)
        found = getattr(self.host, name)
        if name in ("item", "tolist"):
            traffic.downloads += 1
        elif name in ("reshape", "view", "ravel", "swapaxes", "transpose", "squeeze"):
            return lambda *arguments: DeviceArray(found(*arguments), self.device)
        elif callable(found):
            return functools.partial(_on_device(getattr(np.ndarray, name)), self)
        return DeviceArray(found, self.device) if type(found) is np.ndarray else found

    def __getitem__(self, index):
        return DeviceArray(np.asarray(self.host[_plain(index, may_upload=True)]), self.device)

    def __setitem__(self, index, value):
        _plain(self)[_plain(index, may_upload=True)] = _plain(value)

    def __len__(self):
        return len(self.host)

    def __iter__(self):
        return (self[k] for k in range(len(self)))

    def _waiting(kind):
        return lambda self: kind(self.item())

    __int__, __float__, __bool__ = map(_waiting, (int, float, bool))
    __index__ = None


def _plain(value, may_upload=False):
    if type(value) in (tuple, list):
        return type(value)(_plain(each, may_upload) for each in value)
    if isinstance(value, np.ndarray) and value.ndim and not may_upload:
        raise TypeError("A device's array is mixed with the host's.")
    if isinstance(value, DeviceArray):
        assert value.device.id == Device.current(), "The array is on another GPU than the current one."
        return value.host
    return value


def _release(size):
    traffic.held -= size


def _placed(value):
    if type(value) in (tuple, list):
        return type(value)(map(_placed, value))
    if isinstance(value, np.generic):  # CuPy has no scalars.
        return DeviceArray(np.asarray(value))
    if type(value) is not np.ndarray:
        return value
    if value.flags.owndata:
        traffic.held += value.nbytes
        traffic.peak = max(traffic.peak, traffic.held)
        weakref.finalize(value, _release, value.nbytes)
    return DeviceArray(value)


def _on_device(function):
    def call(*arguments, **options):
        result = function(*_plain(arguments), **{key: _plain(value) for key, value in options.items()})
        traffic.operations += function is not np.empty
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


def _host_view(array):
    """Of one of CuPy's arrays or a CUDA tensor, with the number of its GPU."""
    if isinstance(array, DeviceArray):
        return array.host, array.device.id
    memory = types.SimpleNamespace(__array_interface__=array.__cuda_array_interface__, owner=array)
    return np.asarray(memory), array.device.index


def upload(array, dtype=None):
    if cuda.on_device(array):
        host, index = _host_view(array)
        assert index == Device.current(), "The array would be copied to another GPU."
        return DeviceArray(host.astype(dtype or host.dtype, copy=False))
    traffic.uploads += 1
    return _placed(np.array(array, dtype))


def _download(array, out=None):
    traffic.downloads += 1
    values = _host_view(array)[0] if cuda.on_device(array) else array
    out = np.empty_like(values) if out is None else out
    out[...] = values
    return out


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
            assert block[0] <= 1024 and shared_mem <= 48 << 10
            for each in arguments:
                assert each.flags.c_contiguous
                assert type(each) is not np.ndarray or (each.dtype.kind, each.size) == ("V", 1), "on the host"
            values = [np.array(_plain(a).ctypes.data if isinstance(a, DeviceArray) else a) for a in arguments]
            pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
            sizes = (ctypes.c_size_t * len(values))(*(value.nbytes for value in values))
            entry = getattr(self.library, f"host_{name}")
            assert entry(grid[0], THREADS, shared_mem, len(values), pointers, sizes) == 0
            traffic.launches.append((name, grid[0]))

        return launch


def install(monkeypatch):
    """From now on recon takes this for CuPy. Gives the function that moves an array to its device."""
    own = types.SimpleNamespace
    runtime = own(Device=Device, get_current_stream=lambda: own(synchronize=_wait))
    fake = _Module(np, RawModule=RawModule, asarray=upload, array=upload, asnumpy=_download, cuda=runtime)

    def cupy(module="cupy"):
        if module == "cupy":
            return fake
        if module == "cupyx":
            return types.SimpleNamespace(empty_pinned=np.empty)
        # CuPy's `label` wants its structure on the host.
        own = {
            "label": lambda mask, structure, **keys: _on_device(ndimage.label)(
                mask, structure.tolist(), **keys
            )
        }
        return _Module(importlib.import_module(module.removeprefix("cupyx.")), **own)

    monkeypatch.setattr(cuda, "cupy", cupy)
    monkeypatch.setattr("recon.image.masks.import_module", cupy)
    monkeypatch.setattr(cuda, "_module", functools.cache(cuda._module.__wrapped__))
    monkeypatch.setattr(twins, "verdicts", {})
    monkeypatch.setattr("torch.cuda.device", Device)
    monkeypatch.setattr("torch.backends.cuda.is_built", lambda: True)
    Device(0).use()
    traffic.clear()
    return upload
