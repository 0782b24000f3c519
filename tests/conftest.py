import gc
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from recon.cli.main import main
from recon.resources import usable_gpus
from tests import host_cuda

settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

SHARED = Path(__file__).parents[2] / "shared" / "data"


def pytest_configure():
    if loopback := {"linux": "lo", "darwin": "lo0"}.get(sys.platform):
        os.environ["GLOO_SOCKET_IFNAME"] = loopback
    if "PYTEST_XDIST_WORKER" in os.environ:  # The workers fill the cores, so torch and BLAS must not.
        import scipy.linalg  # noqa: F401  # It has a BLAS of its own.
        import torch

        torch.set_num_threads(1)
        threadpool_limits(1, "blas")


def pytest_collection_finish():
    gc.freeze()  # Else each full collection walks through all of torch and Lightning.


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not usable_gpus(1):
        pytest.skip("no GPU")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def real_images():
    """The folder of public test images, which is not part of the project."""
    if not SHARED.is_dir():
        pytest.skip("the real images are not here")
    return SHARED


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs `recon` in an empty folder. Gives the exit status and all that was printed."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main([str(word) for word in words])
        return status, "".join(capsys.readouterr())

    return run


@pytest.fixture(params=["host", pytest.param("gpu", marks=pytest.mark.gpu)])
def device(request, monkeypatch):
    """Moves arrays to a GPU, or to a stand-in that runs the same CUDA sources on the CPU."""
    if request.param == "gpu":
        monkeypatch.setattr("recon.kernels.twins.verdicts", {})
        return pytest.importorskip("cupy").asarray
    return host_cuda.install(monkeypatch)


@pytest.fixture(params=["stand-in", pytest.param("real", marks=pytest.mark.gpu)])
def gpu(request, monkeypatch):
    """The name of the last GPU, since work on the first may get there by mistake."""
    from tests import host_torch

    if request.param == "real":
        yield f"cuda:{usable_gpus()[-1]}"
        return
    monkeypatch.setattr(host_cuda, "THREADS", 1)
    with host_torch.installed(monkeypatch):
        yield "cuda:1"
    assert host_cuda.Device.current() == 0


@pytest.fixture
def blank_plots(monkeypatch):
    """For tests that write many reports and look at no plot. Drawing those would take most of their time."""
    monkeypatch.setattr("recon.reporting.plots.plot", lambda *_, **__: b"")


@pytest.fixture
def no_plugins(monkeypatch):
    """Methods and measures that the test registers are forgotten after it."""
    monkeypatch.setattr("recon.plugins.registered", {})
    monkeypatch.setattr("recon.plugins.adopted", {})
    monkeypatch.setattr("recon.methods.registry._registered", {})
    monkeypatch.setattr("recon.evaluation.measures.registry._registered", {})
