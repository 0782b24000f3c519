"""A stand-in for CuPy: NumPy and SciPy for the arrays, and the real CUDA sources built with g++."""

import ctypes
import functools
import importlib
import re
import shutil
import subprocess
import sys
import tempfile
import types
from pathlib import Path

import numpy as np
import pytest

from recon.kernels import cuda

THREADS = 4  # Every kernel works with any size of block, and fibres are slow.


@functools.cache
def build(source):
    if sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("needs g++ and the fibres of Linux's ucontext.h")
    names = re.findall(r"__global__ void (\w+)", source)
    entries = "".join(
        f'extern "C" int host_{name}(unsigned b, unsigned t, unsigned n, void** a)'
        f"{{ return run_grid({name}, b, t, n, a); }}\n"
        for name in names
    )
    header = Path(__file__).with_suffix(".hpp").read_text()
    with tempfile.TemporaryDirectory() as folder:
        command = ["g++", "-std=c++17", "-O1", "-ffp-contract=off", "-shared", "-fPIC", "-xc++", "-"]
        subprocess.run(
            [*command, "-o", f"{folder}/k.so"], input=header + source + entries, text=True, check=True
        )
        return ctypes.CDLL(f"{folder}/k.so")


class RawModule:
    def __init__(self, code, options):
        self.library = build(code)

    def get_function(self, name):
        def launch(grid, block, arguments):
            assert all(a.flags.c_contiguous for a in arguments)
            values = [np.array(a.ctypes.data if isinstance(a, np.ndarray) else a) for a in arguments]
            pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
            entry = getattr(self.library, f"host_{name}")
            assert entry(grid[0], THREADS, len(values), pointers) == 0
            launches.append(name)

        return launch


launches = []


def install(monkeypatch):
    """From now on every array counts as a device array. Gives the function that moves one."""
    fake = types.SimpleNamespace(**vars(np), RawModule=RawModule, asnumpy=np.asarray)
    fake.cuda = types.SimpleNamespace(Device=lambda _: types.SimpleNamespace(use=lambda: None))

    def cupy(module="cupy"):
        return fake if module == "cupy" else importlib.import_module(module.removeprefix("cupyx."))

    def move(array):
        monkeypatch.setattr(cuda, "cupy", cupy)
        monkeypatch.setattr(cuda, "_module", functools.cache(cuda._module.__wrapped__))
        monkeypatch.setattr(cuda, "_INTERFACE", "__array_interface__")
        return array

    return move
