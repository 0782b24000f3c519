import json
from pathlib import Path

import pytest

from recon.doctor import answers, examination, jobs, paths
from recon.kernels import twins
from recon.kernels.patterns import volume
from recon.methods import registry
from recon.methods.mrf.engine import TorchEngine
from recon.methods.pyramid.sampling import engines as pyramid
from tests import host_cuda, host_torch

CARD = {"device": "cuda:0", "description": "a stand-in", "fault": None}


@pytest.fixture(autouse=True)
def no_main_jobs(request, monkeypatch):
    if "main_job" not in request.node.name and "real_gpu" not in request.node.name:
        monkeypatch.setattr(examination, "JOBS", {})


def checks():
    return json.loads(Path("a/doctor.json").read_text())["checks"]


def test_without_a_gpu_the_cpu_kernels_give_the_known_answers(cli):
    status, said = cli("doctor", "device=cpu", "out=a")
    assert (status, {check["status"] for check in checks()}) == (0, {"passed"})
    assert all(word in said for word in ("numba", "core(s)", "no GPU", "| flow in a slit"))


def test_a_wrong_answer_or_a_crash_fails_its_own_check_alone(cli, monkeypatch):
    faulty = {
        "wrong": (lambda: (1.0, 1.1), 0.01),
        "nan": (lambda: (float("nan"), 1), 1),
        "crash": (lambda: 1 / 0, 0),
    }
    monkeypatch.setattr(examination, "KNOWN_ANSWERS", faulty | {"right": (answers._hollow_cube, 0)})
    status, said = cli("doctor", "device=cpu", "out=a")
    assert (status, [check["status"] for check in checks()]) == (2, ["failed"] * 3 + ["passed"])
    assert "ZeroDivisionError" in said


@pytest.mark.slow
def test_every_cuda_kernel_is_checked_and_timed_beside_its_twin(cli, monkeypatch):
    host_cuda.install(monkeypatch)
    monkeypatch.setattr(host_cuda, "THREADS", 1)
    for name, value in {
        "gpus": lambda: [CARD],
        "KNOWN_ANSWERS": {},
        "WITH_TORCH": [],
        "TIMED_SIDE": 12,
    }.items():
        monkeypatch.setattr(examination, name, value)
    assert cli("doctor", "out=a")[0] == 0
    assert all(check["seconds"] > 0 < check["cpu_seconds"] for check in checks())
    sources = Path(twins.__file__).parent.rglob("*.cu")
    kernels = {
        line.split("(")[0].split()[-1]
        for file in sources
        for line in file.read_text().splitlines()
        if "__global__" in line
    }
    assert {name for name, _ in host_cuda.traffic.launches} == kernels


def test_a_faulty_kernel_and_a_broken_card_are_reported(cli, monkeypatch):
    host_cuda.install(monkeypatch)
    broken = {"device": "cuda:1", "description": None, "fault": "no kernel image"}
    changes = {
        "gpus": lambda: [CARD, broken],
        "KNOWN_ANSWERS": {},
        "WITH_TORCH": [],
        "WITH_CUPY": [volume.KERNELS],
    }
    for name, value in changes.items():
        monkeypatch.setattr(examination, name, value)
    monkeypatch.setattr(volume.PatternVolume, "_sweep_on_device", lambda *_: None)
    assert cli("doctor", "out=a")[0] == 2
    assert [(c["device"], c["status"]) for c in checks()] == [("cuda:0", "failed"), ("cuda:1", "failed")]


@pytest.mark.parametrize("path", paths.WITH_TORCH, ids=lambda path: path.name)
def test_each_torch_path_gives_something_to_compare(path):
    for numbers in path.work("cpu", twins.SMALL):
        assert numbers > 0 if isinstance(numbers, float) else numbers.std() > 0


def test_the_pyramids_check_is_of_a_mixed_sample_that_torch_draws_too(monkeypatch):
    assert 0.2 < pyramid.KERNELS.work("cpu", twins.SMALL)[0].mean() < 0.8
    monkeypatch.setattr(pyramid, "TorchEngine", lambda _: TorchEngine("cpu"))
    assert pyramid.IN_TORCH.fault("cuda") is None


@pytest.mark.slow
def test_the_main_job_of_each_trained_method_learns():
    every = [*map(registry.model_class, registry.names()), *map(registry.upscaler_class, ["lssr", "mps"])]
    assert len(jobs.JOBS) == sum(kind.trains_networks for kind in every)
    assert max(jobs.main_job(method, "cpu") for method in jobs.JOBS) < jobs.error_of_noise()


@pytest.mark.slow
def test_a_main_job_runs_on_each_gpu_beside_the_cpu(cli, monkeypatch):
    """test_on_a_device.py has the other methods on this stand-in."""
    for name, value in {"KNOWN_ANSWERS": {}, "WITH_TORCH": [], "WITH_CUPY": [], "JOBS": ["pyramid"]}.items():
        monkeypatch.setattr(examination, name, value)
    monkeypatch.setattr(host_cuda, "THREADS", 1)
    with host_torch.installed(monkeypatch):
        status, said = cli("doctor", "device=cuda:1", "out=a")
    assert status == 0, said
    assert [check["device"] for check in checks()] == ["cpu", "cuda:1"]


def test_a_main_job_that_a_gpu_does_badly_fails(cli, monkeypatch):
    host_cuda.install(monkeypatch)
    changes = {
        "gpus": lambda: [CARD],
        "KNOWN_ANSWERS": {},
        "WITH_TORCH": [],
        "WITH_CUPY": [],
        "JOBS": ["pyramid"],
    }
    changes["main_job"] = lambda _, device: 2.0 if device == "cpu" else jobs.error_of_noise() - 1
    for name, value in changes.items():
        monkeypatch.setattr(examination, name, value)
    status, said = cli("doctor", "out=a")
    assert (status, [check["status"] for check in checks()]) == (2, ["passed", "failed"])
    assert "and by 2.0 % on the CPU" in said


@pytest.mark.gpu
def test_a_real_gpu_passes(cli):
    assert cli("doctor", "out=a")[0] == 0
