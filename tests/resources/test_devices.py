"""GPUs that are there but do not work, that are full, and that only some stages use."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import recon
from recon.evaluation import catalogue
from recon.kernels import cuda
from recon.methods.mrf import engine
from recon.resources import devices, resolve_device
from tests.methods.tiny import tiny, tiny_words
from tests.shapes import blobs

OLD_DRIVER = RuntimeError("The NVIDIA driver on your system is too old (found version 12040). Please update")
OLD_CARD = RuntimeError("CUDA error: no kernel image is available for execution on the device\nMore advice")
CPU_BUILD = AssertionError("Torch not compiled with CUDA enabled")


@pytest.fixture
def gpus(monkeypatch, tmp_path):
    """Pretend to have a GPU for each argument: None if it works, else what using it raises."""
    recon.write(tmp_path / "rock.tif", blobs((32, 32)))
    ones, adam_step = torch.ones, torch.optim.Adam.step

    def step(optimiser, *arguments, **options):
        assert not torch.cuda.is_available(), "A CUDA build of Adam would now touch the GPU."
        return adam_step(optimiser, *arguments, **options)

    def pretend(*errors):
        def probe(*shape, device="cpu", **options):
            if str(device).startswith("cuda") and (error := errors[int(device[5:])]):
                raise error
            return ones(*shape, **options)

        monkeypatch.setattr(torch, "ones", probe)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: len(errors) * (CPU_BUILD not in errors))
        monkeypatch.setattr(torch.cuda, "is_available", lambda: torch.cuda.device_count() > 0)
        monkeypatch.setattr(torch.optim.Adam, "step", step)
        monkeypatch.setattr(torch.version, "cuda", None if CPU_BUILD in errors else "13.0")

    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(devices, "_has_driver", lambda: True)
    devices._fault.cache_clear()
    yield pretend
    devices._fault.cache_clear()


@pytest.mark.parametrize(
    ("error", "remedy"),
    [(OLD_DRIVER, "580 or later"), (OLD_CARD, "V100"), (CPU_BUILD, "CUDA build of torch")],
)
def test_auto_uses_the_cpu_and_says_why(gpus, cli, error, remedy):
    gpus(error)
    status, said = cli("fit", "rock.tif", *tiny_words("pyramid"), "out=a")
    (warning,) = [line for line in said.splitlines() if line.startswith("warning:")]
    assert (status, remedy in warning, str(error)[:25] in warning) == (0, True, True)
    assert json.loads(Path("a/run.json").read_text())["device"] == "cpu"
    status, said = cli("describe", "rock.tif", "device=cuda", "out=b")
    assert (status, remedy in said, Path("b").exists()) == (2, True, False)


def test_a_gan_trains_and_honours_known_voxels_on_the_cpu_beside_a_broken_gpu(gpus):
    gpus(OLD_DRIVER)
    known = blobs((32, 32))
    known[8:] = 9
    model = recon.fit(blobs((32, 32)), "dcgan", **tiny("dcgan"), conditioning_steps=2, device="cpu")
    assert (model.sample(1, known=known, device="cpu")[0].mask(1)[:8] == known[:8]).all()
    assert torch.cuda.is_available()


@pytest.mark.filterwarnings("error")
def test_auto_takes_the_first_gpu_that_works_and_is_silent_without_any(gpus, monkeypatch):
    gpus(OLD_CARD, None)
    assert resolve_device("auto") == "cuda:1"
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert resolve_device("auto") == "cpu"


def test_the_record_has_the_device_that_each_stage_used(gpus, cli, monkeypatch, blank_plots):
    def without_cupy(module="cupy"):
        raise ImportError("No module named 'cupy'")

    gpus(None)
    monkeypatch.setattr(cuda, "cupy", without_cupy)
    build = engine.TorchEngine.__init__
    monkeypatch.setattr(engine.TorchEngine, "__init__", lambda self, device: build(self, "cpu"))
    status, said = cli("run", "rock.tif", *tiny_words("pyramid"), "trainer.accelerator=cpu", "n=1", "out=a")
    record = json.loads(Path("a/run.json").read_text())
    assert (status, "because CuPy does not work" in said, record["device"]) == (0, True, "cuda")
    assert record["devices"].keys() == record["seconds"].keys()
    on_gpu = {stage for stage, used in record["devices"].items() if "cuda" in used}
    assert on_gpu == {"calibrate", "fit", "sample", "total"}
    assert cli("describe", "rock.tif", "out=b")[0] == 0
    assert json.loads(Path("b/run.json").read_text())["device"] == "cpu"


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB."), "The GPU ran out"),
        (type("OutOfMemoryError", (MemoryError,), {})("Out of memory allocating 8 bytes"), "The GPU ran out"),
        (
            RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate`"),
            "The GPU ran out",
        ),
        (
            Exception("-- Process 1 terminated:\ntorch.AcceleratorError: CUDA error: out of memory"),
            "The GPU ran",
        ),
        (None, "The machine ran out"),
    ],
)
@pytest.mark.parametrize("sweep", [(), ("-m", "seed=0,1")])
def test_running_out_of_memory_is_a_plain_message(gpus, cli, monkeypatch, error, message, sweep):
    def describe(job):
        raise error or torch.empty(1 << 60, dtype=torch.uint8)

    gpus(None)
    monkeypatch.setattr("recon.workflow.describe.work", describe)
    status, said = cli("describe", "rock.tif", "out=a", *sweep)
    assert (status, message in said, "smaller shape" in said, "Traceback" in said) == (2, True, True, False)


def test_work_that_a_gpu_has_no_room_for_is_refused_or_left_to_the_cpu(gpus, monkeypatch):
    model, mask = recon.fit("example:section", "anneal", device="cpu"), np.ones((8, 8), bool)
    gpus(None)
    monkeypatch.setattr(devices, "ALWAYS_FITS", 0)
    monkeypatch.setattr(devices, "free_gpu_memory", lambda *_: 100)
    with pytest.raises(recon.ReconError, match="GiB on cuda, which has"):
        model.sample(1, 64, device="cuda")
    with pytest.warns(recon.ReconWarning, match="A solve runs on the CPU"):
        assert recon.transport.tortuosity(mask, "x", device="cuda")["x"] == pytest.approx(1)
    with pytest.warns(recon.ReconWarning, match="Descriptors are taken on the CPU"):
        assert catalogue.measure(mask, ["s2"], catalogue.Scope(2, device="cuda"))["fraction"] == 1
