"""Runs every CUDA kernel's host build beside its CPU twin. The address sanitiser must be loaded first."""

import sys

import numpy as np
import pytest

from recon.descriptors import local_thickness
from recon.evaluation import catalogue
from recon.kernels import cuda
from recon.kernels.patterns import volume
from recon.kernels.twins import porous_cube
from recon.methods.anneal import device as annealing
from recon.methods.mrf.engine import KernelEngine
from recon.methods.pyramid.sampling import engines as pyramid
from tests import host_cuda

if __name__ == "__main__":
    host_cuda.THREADS, host_cuda.FLAGS = 1, ["-O1", "-fsanitize=address"]
    move = host_cuda.install(pytest.MonkeyPatch())
    # Each array gets its own allocation, so that running from one into the next shows.
    cuda.upload = lambda arrays, device: {name: move(array.copy()) for name, array in arrays.items()}
    if "overflow" in sys.argv:
        counts = move(np.zeros(1000, np.int64))
        cuda.launch(
            "descriptors/runs.cu", "run_lengths", 1, move(np.ones(5000, np.uint8)), 1, 5004, 1, 0, counts
        )
    for twins in (pyramid.KERNELS, annealing.KERNELS, volume.KERNELS, *catalogue.KERNELS.values()):
        assert twins.fault("cuda") is None, twins.name
    local_thickness(move(porous_cube(9)), periodic=True)
    for keys in ({"periodic": True}, {"known": np.where(porous_cube(11), 255, 1).astype(np.uint8)}):
        rng = np.random.default_rng(0)
        cascade, state = (
            pyramid.random_cascade(rng),
            pyramid.SamplingState((11,) * 3, rng, KernelEngine("cuda"), **keys),
        )
        cascade.finish(cascade.draw_top(state), state)
