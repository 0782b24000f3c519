"""The main job of every method, on a real GPU or on stand-ins that are as strict as one."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import recon
from recon import descriptors
from recon.evaluation.metrics import S2Error
from recon.image.resampling import block_means
from recon.kernels import cuda
from recon.methods import Capability, Upscaler, registry
from recon.methods.core.tensors import cross_entropy
from recon.methods.gan import losses, tiles
from tests.methods.tiny import tiny, tiny_words
from tests.shapes import blobs, particles

pytestmark = [
    pytest.mark.usefixtures("blank_plots"),
    pytest.mark.filterwarnings("ignore::recon.ReconWarning"),
]
TRAINED = [name for name in registry.names() if registry.model_class(name).trains_networks]
# What torch refuses to run on CUDA in its deterministic mode, by the start of the operation's name.
NOT_DETERMINISTIC = (
    "nll_loss", "avg_pool3d_backward", "_adaptive_avg_pool", "adaptive_max_pool2d_backward", "histc", "put",
    "grid_sampler", "reflection_pad", "median", "upsample_bilinear2d_backward", "upsample_bicubic2d_backward",
    "upsample_trilinear3d_backward",
)  # fmt: skip


@pytest.fixture(autouse=True)
def small_trials(monkeypatch):
    monkeypatch.setattr("recon.methods.ssae.model.TRIAL_SIDE", {2: 64, 3: 16})


def test_the_stand_ins_refuse_what_a_gpu_refuses(gpu):
    tensor, array = torch.ones(3, device=gpu), cuda.cupy().ones(3)
    for mistake in (
        tensor.numpy,
        lambda: np.asarray(tensor),
        lambda: tensor + torch.ones(3),
        lambda: torch.ones(3)[tensor.long()],
        lambda: torch.nn.Linear(3, 1)(tensor),
        lambda: torch.rand(3, device=gpu, generator=torch.Generator()),
        lambda: tensor.long()[None] @ tensor.long()[:, None],
        lambda: np.asarray(array),
        lambda: array + np.ones(3),
    ):
        with pytest.raises((TypeError, RuntimeError)):
            mistake()


def run_on(gpu, cli, *words):
    status, said = cli(*words, f"device={gpu}", "out=a")
    assert status == 0, said
    assert "fail their check" not in said
    assert "CuPy does not work" not in said
    return json.loads(Path("a/run.json").read_text())["devices"]


@pytest.mark.parametrize("ndim", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", registry.names())
def test_fit_sample_and_compare(method, ndim, gpu, cli):
    recon.write("a.tif", particles((64, 72) if ndim == 2 or method == "slicegan" else (33, 34, 36)))
    shape = "shape=[32,40]" if ndim == 2 else "shape=32" if method == "clusters" else "shape=[16,24,24]"
    used = run_on(gpu, cli, "run", "a.tif", *tiny_words(method), "n=2", shape)
    stages = ["s2", *["train"] * (method in TRAINED)]
    assert [used[stage] for stage in stages] == [gpu] * len(stages)
    assert recon.read("a/samples/sample_001.tif").ndim == ndim


@pytest.mark.slow
@pytest.mark.parametrize("method", registry.able_to(Capability.KNOWN))
def test_the_controls(method, gpu):
    image = blobs((64, 64), (0.3, 0.3))
    model, known = recon.fit(image, method, **tiny(method), device=gpu), image[:32, :32].copy()
    known[8:] = 9
    (sample,) = model.sample(1, (32, 32), known=known, fraction="exact", periodic=True, device=gpu)
    np.testing.assert_array_equal(sample[:8], known[:8])
    assert model.sample(1, (32, 32), refine="anneal", device=gpu)[0].shape == (32, 32)


@pytest.mark.slow
@pytest.mark.parametrize("method", registry.able_to(Capability.PROFILES))
def test_targets_profiles_tiles_and_several_gpus(method, gpu, tmp_path, monkeypatch):
    monkeypatch.setattr("recon.image.formats.omezarr.TILE", {3: 32})
    monkeypatch.setattr("recon.image.formats.omezarr.CHUNK", {3: 16})
    model = recon.fit(blobs((32, 32, 32), (0.4,)), method, phase=0, **tiny(method), device=gpu)
    for keys in (
        {"target": {"tortuosity": {"z": 3}}, "device": gpu},
        {"profile": {"z": [0.5, 0.3]}, "device": gpu},
        {"format": "zarr", "out": tmp_path, "device": gpu},
        {"trainer": {"devices": "auto"}},
    ):
        assert [own.shape for own in model.sample(2, (40, 16, 16), **keys)] == [(40, 16, 16)] * 2


@pytest.mark.slow
@pytest.mark.parametrize("method", registry.names(Upscaler))
def test_upscale(method, gpu, cli):
    fine = particles((64, 64))
    for name, image in {"fine.tif": fine, "low.tif": block_means(fine, 4)}.items():
        recon.write(name, image)
    run_on(gpu, cli, "upscale", "low.tif", "fine.tif", *tiny_words(method), "truth=fine.tif")
    assert recon.read("a/upscaled.tif").shape == (64, 64)


@pytest.mark.slow
def test_every_descriptor_and_property_is_the_cpus(gpu):
    image, keys = blobs((14, 15, 16), (0.45,)), {"moduli": [[1, 1], [9, 5]], "axes": "z"}
    names = ["tortuosity", "permeability", "elasticity", "drainage", "electrode", "relative_permeability"]
    keys |= {"saturations": 2, "phase": 0, "read": {"voxel_size": 1}}
    ours, cpus = (recon.properties(image, names, device=own, **keys).numbers() for own in (gpu, "cpu"))
    assert ours == pytest.approx(cpus, rel=0.01)
    ours, cpus = (recon.describe(image, descriptors="all", device=own).table().rows for own in (gpu, "cpu"))
    assert [row[1:] for row in ours] == [pytest.approx(row[1:], rel=1e-4) for row in cpus]


def test_metrics_and_descriptors_work_where_their_tensors_are(gpu):
    first, second = (torch.from_numpy(blobs((20, 24), seed=seed)[None]) for seed in (0, 1))
    found = S2Error(max_lag=4).to(gpu)(first.to(gpu), second.to(gpu))
    assert float(found) == pytest.approx(float(S2Error(max_lag=4)(first, second)))
    for name in ("s2", "c2", "lineal_path", "chords", "fss", "fsv"):
        curve = getattr(descriptors, name)(first[0].to(gpu))["x"]
        assert f"cuda:{curve.device.id}" == gpu
        np.testing.assert_allclose(cuda.to_host(curve), getattr(descriptors, name)(first[0].numpy())["x"])


def test_a_gan_draws_with_deterministic_convolutions_and_leaves_the_flag_alone(gpu, monkeypatch):
    model, seen, logits_in = (
        recon.fit(particles((64, 64)), "dcgan", **tiny("dcgan"), device="cpu"),
        [],
        tiles.logits_in,
    )
    monkeypatch.setattr(
        tiles,
        "logits_in",
        lambda *given: seen.append(torch.backends.cudnn.deterministic) or logits_in(*given),
    )
    model.sample(1, 32, device=gpu)
    assert (seen, torch.backends.cudnn.deterministic) == ([True], False)


def test_the_covariance_is_summed_in_full_precision():
    images = torch.ones(80, 1, 32, 32, 32)  # 81,920 lines, and float16 ends at 65,504.
    with torch.autocast("cpu", torch.float16):
        found = losses.moments(images)
    torch.testing.assert_close(found, losses.moments(images))


def test_the_cross_entropy_is_torchs():
    logits, classes = torch.randn(4, 3, 5), torch.randint(3, (4, 5))
    wanted = torch.nn.functional.cross_entropy(logits, classes, label_smoothing=0.1)
    torch.testing.assert_close(cross_entropy(logits, classes, 0.1), wanted)


@pytest.mark.slow
@pytest.mark.parametrize("method", [*TRAINED, "lssr"])
def test_a_fit_uses_nothing_that_cuda_refuses_in_deterministic_mode(method):
    class Noting(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), options=None):
            used.add(operation.__name__)
            return operation(*arguments, **options or {})

    used, fit = set(), recon.fit_upscaler if method == "lssr" else recon.fit
    with Noting():
        fit(particles((64, 64) if method == "slicegan" else (36, 36, 36)), method=method, **tiny(method))
    assert len(used) > 20
    assert not [name for name in used if name.startswith(NOT_DETERMINISTIC)]
