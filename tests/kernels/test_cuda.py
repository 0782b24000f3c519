"""The CUDA sources compile, and give the CPU kernels' integers."""

import ctypes
import importlib.util
from pathlib import Path

import numpy as np
import pytest

import recon.kernels
from recon.config import flatten
from recon.descriptors import s2_map
from recon.evaluation.catalogue import MEASURES, Scope, measure
from recon.kernels import cuda
from recon.kernels.descriptors.configurations import configurations
from recon.kernels.descriptors.labelling import label
from recon.kernels.descriptors.pairs import pair_counts
from recon.kernels.descriptors.runs import run_lengths, same_label_pairs
from tests.shapes import blobs

KERNELS = Path(recon.kernels.__file__).parent
SOURCES = sorted(file.relative_to(KERNELS).as_posix() for file in KERNELS.rglob("*.cu"))


@pytest.fixture(scope="module")
def nvrtc():
    package = importlib.util.find_spec("nvidia")
    roots = package.submodule_search_locations if package else []
    found = [file for root in roots for file in sorted(Path(root).rglob("libnvrtc*.so.*"))]
    if not found:
        pytest.skip("NVRTC is not installed")
    libraries = [ctypes.CDLL(str(file), ctypes.RTLD_GLOBAL) for file in found if ".alt." not in file.name]
    return next(library for library in libraries if hasattr(library, "nvrtcCreateProgram"))


def compile_log(nvrtc, source):
    """None if `source` compiles for a real architecture, and else the compiler's complaint."""
    program, size = ctypes.c_void_p(), ctypes.c_size_t()
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernel.cu", 0, None, None)
    if not nvrtc.nvrtcCompileProgram(program, 2, (ctypes.c_char_p * 2)(b"-arch=sm_80", b"--fmad=false")):
        return None
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    log = ctypes.create_string_buffer(size.value)
    nvrtc.nvrtcGetProgramLog(program, log)
    return log.value.decode()


@pytest.mark.parametrize("file", SOURCES)
def test_nvrtc_compiles_the_source(nvrtc, file):
    assert compile_log(nvrtc, cuda.source(file)) is None
    assert "error" in compile_log(nvrtc, cuda.source(file).replace("threadIdx", "threadIndex"))


@pytest.mark.parametrize("shape", [(3, 5, 150), (7, 6, 64), (2, 9, 5)])
def test_counting_kernels_give_the_same_integers(shape, device, rng):
    a, b = rng.random((2, *shape)) < 0.7
    a[0, 0] = True
    shifts = rng.integers(1 - np.array(shape), shape, (40, 3))

    def count(a, b, labels):
        found = [pair_counts(a, b, shifts), configurations(a)]
        for axis, periodic in np.ndindex(3, 2):
            found.append(run_lengths(a, axis, bool(periodic)))
            found.append(same_label_pairs(labels, axis, min(shape[axis] - 1, 12), bool(periodic)))
        return [cuda.to_host(counts).tolist() for counts in found]

    labels = label(a & b)[0]
    wanted = count(a, b, labels)
    assert count(device(a), device(b), device(labels)) == wanted


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(9, 10, 11), (20, 24)])
def test_every_descriptor_agrees_on_the_device(shape, periodic, device):
    mask, scope = blobs(shape) == 0, Scope(4, periodic, (2.0, 1.0, 1.0)[: len(shape)])
    wanted, wanted_map = dict(flatten(measure(mask, list(MEASURES), scope))), s2_map(mask)
    placed = device(mask)
    assert cuda.on_device(s2_map(placed))
    assert cuda.to_host(s2_map(placed)) == pytest.approx(wanted_map)
    for name, value in flatten(measure(placed, list(MEASURES), scope)):
        np.testing.assert_allclose(np.array(value, float), np.array(wanted[name], float), 1e-5, err_msg=name)
