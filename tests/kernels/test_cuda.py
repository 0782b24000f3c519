"""The CUDA sources compile, and give the CPU kernels' integers."""

import ctypes
import importlib.util
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import recon.kernels
from recon.config import flatten
from recon.descriptors import local_thickness, s2_map
from recon.evaluation.catalogue import DESCRIPTORS, Scope, measure
from recon.kernels import cuda, structs
from recon.kernels.descriptors.configurations import configurations
from recon.kernels.descriptors.distances import transform_on_device
from recon.kernels.descriptors.labelling import label
from recon.kernels.descriptors.pairs import pair_counts
from recon.kernels.descriptors.runs import run_lengths, same_label_pairs
from tests import host_cuda
from tests.shapes import blobs

pore_size_module = importlib.import_module("recon.descriptors.pore_size")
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


def compiled(nvrtc, source, architecture):
    """Whether `source` compiles, and what the compiler and the assembler say."""
    program, size = ctypes.c_void_p(), ctypes.c_size_t()
    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernel.cu", 0, None, None)
    words = [word.encode() for word in (f"-arch=sm_{architecture}", "--ptxas-options=-v", *cuda.OPTIONS)]
    status = nvrtc.nvrtcCompileProgram(program, len(words), (ctypes.c_char_p * len(words))(*words))
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    log = ctypes.create_string_buffer(size.value)
    nvrtc.nvrtcGetProgramLog(program, log)
    return status == 0, log.value.decode()


@pytest.mark.parametrize(
    "architecture", [80, *(pytest.param(each, marks=pytest.mark.slow) for each in (75, 86, 89, 90, 100, 120))]
)
@pytest.mark.parametrize("file", SOURCES)
def test_nvrtc_compiles_the_source_with_no_spills(nvrtc, file, architecture):
    source = cuda.source(file)
    works, log = compiled(nvrtc, source, architecture)
    assert works, log
    assert set(re.findall(r"(\d+) bytes spill", log)) == {"0"}, log
    registers = dict(re.findall(r"entry function '(\w+)'.*?Used (\d+) registers", log, re.DOTALL))
    assert set(registers) == set(re.findall(r"__global__ void (\w+)", source))
    assert int(registers.get("judge", 0)) <= 128  # A block has 65,536, and this one has 512 threads.


def test_nvrtc_refuses_a_faulty_source(nvrtc):
    assert not compiled(nvrtc, cuda.source(SOURCES[0]).replace("threadIdx", "threadIndex"), 80)[0]


@pytest.mark.parametrize("file", [file for file in SOURCES if "struct Grid" in cuda.source(file)])
def test_structs_have_the_sizes_that_nvrtc_gives_them(nvrtc, file):
    source, checks = cuda.source(file), []
    for name, layout in structs.layouts(source).items():
        if name != "Trial":  # It lives in shared memory alone.
            checks.append(f"static_assert(sizeof({name}) == {layout.itemsize});")
    works, log = compiled(nvrtc, "\n".join([source, *checks]), 80)
    assert works, log


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(3, 40, 50), (30, 4, 5), (25, 60)])
def test_distances_on_the_device_are_scipys_in_little_memory(shape, periodic, device, rng):
    mask, spacing = rng.random(shape) < 0.99, np.array([2.0, 1.0, 0.5])[-len(shape) :]
    wanted = ndimage.distance_transform_edt(np.tile(mask, [1 + 2 * periodic] * mask.ndim), spacing)
    wanted = wanted[tuple(slice(side * periodic, side * (1 + periodic)) for side in shape)]
    placed = device(mask)
    host_cuda.traffic.clear()
    before = host_cuda.traffic.held
    assert cuda.to_host(transform_on_device(placed, spacing, periodic)) == pytest.approx(wanted**2)
    assert host_cuda.traffic.peak - before <= 9 * mask.size
    thickness = local_thickness(placed, periodic, spacing)
    assert cuda.on_device(thickness)
    assert np.array_equal(cuda.to_host(thickness), local_thickness(mask, periodic, spacing))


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
    wanted, wanted_map = dict(flatten(measure(mask, list(DESCRIPTORS), scope))), s2_map(mask)
    placed = device(mask)
    assert cuda.on_device(s2_map(placed))
    assert cuda.to_host(s2_map(placed)) == pytest.approx(wanted_map)
    for name, value in flatten(measure(placed, list(DESCRIPTORS), scope)):
        np.testing.assert_allclose(np.array(value, float), np.array(wanted[name], float), 1e-5, err_msg=name)


def test_a_faulty_descriptor_alone_is_left_to_the_cpu(device, monkeypatch):
    mask, usual = blobs((9, 10, 11)) == 0, pore_size_module.transform_on_device
    monkeypatch.setattr(pore_size_module, "transform_on_device", lambda *of: usual(*of) + 1)
    with pytest.warns(UserWarning, match="pore_size fail their check") as caught:
        found = measure(mask, ["chords", "pore_size"], Scope(4, device="cuda"))
    assert (len(caught), found["pore_size"]["mean"]) == (1, pore_size_module.pore_size(mask)["mean"])


@pytest.mark.slow
def test_no_kernel_leaves_its_arrays_under_the_address_sanitiser():
    if sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("needs g++")
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    keys = {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}

    def run(*words):
        command = [sys.executable, "-m", "tests.kernels.sanitised", *words]
        return subprocess.run(
            command, env=os.environ | keys, cwd=KERNELS.parents[1], capture_output=True, text=True
        )

    assert "heap-buffer-overflow" in run("overflow").stderr
    done = run()
    assert done.returncode == 0, done.stderr
