"""What every registered method must do. A new method is picked up here unasked."""

import functools
import json
import os
import random
import struct

import numpy as np
import pytest
import torch

import recon
from recon.methods import registry
from recon.methods.core.capabilities import Capability
from recon.stored import model_file
from tests.methods.tiny import tiny
from tests.shapes import blobs, particles

pytestmark = pytest.mark.filterwarnings("ignore::recon.ReconWarning")
VALUES = np.array([-5, 300], np.int16)
every_method = pytest.mark.parametrize("method", registry.names())


@pytest.fixture(autouse=True)
def small_trials(monkeypatch):
    """The SSAE's calibration is judged elsewhere, and its trials would take most of the time here."""
    monkeypatch.setattr("recon.methods.ssae.model.TRIAL_SIDE", {2: 256, 3: 32})


def can(method, capability):
    return capability in registry.model_class(method).capabilities


def methods_that_can(capability):
    return pytest.mark.parametrize("method", registry.able_to(capability))


def image_of(ndim):
    return recon.Microstructure(VALUES[particles((97, 131) if ndim == 2 else (33, 34, 36))], 2.5)


@functools.cache
def fitted(method, ndim):
    return recon.fit(image_of(2 if method == "slicegan" else ndim), method, **tiny(method))


def as_bytes(samples):
    return [np.asarray(sample).tobytes() for sample in samples]


@every_method
@pytest.mark.parametrize("shape", [(50, 333), (21, 30, 37)])
def test_the_contract(method, shape, tmp_path):
    model = fitted(method, len(shape))
    samples = model.sample(2, shape, seed=3)
    for sample in samples:
        assert (sample.shape, sample.dtype) == (shape, np.int16)
        assert set(np.unique(sample)) <= set(VALUES)
        assert sample.voxel_size == (2.5,) * len(shape)
    drawn = as_bytes(samples)
    assert len({*drawn, *as_bytes(model.sample(1, shape, seed=4))}) == 3
    assert as_bytes(model.sample(1, shape, seed=3, first=1)) == drawn[1:]
    model.save(tmp_path / "model.safetensors")
    assert as_bytes(recon.load_model(tmp_path / "model.safetensors").sample(2, shape, seed=3)) == drawn


@every_method
def test_a_fit_is_repeatable_silent_and_leaves_global_state_alone(method, tmp_path, capfd):
    def state():
        seeds = random.getstate(), torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()  # noqa: NPY002
        return seeds, torch.get_num_threads(), os.getcwd(), sorted(os.listdir()), dict(os.environ)

    fitted(method, 2).save(tmp_path / "first")
    before = state()
    recon.fit(image_of(2), method, **tiny(method)).save(tmp_path / "second")
    assert state() == before
    assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
@every_method
def test_an_ensembles_faces_are_like_its_inside(method):
    """Methods that match curves are run to the end here, since it is the last steps that empty the faces."""
    own = {"anneal": {"targets": ["lineal_path"], "lags": 24, "tolerance": 1e-6, "start": "noise"}}
    keys = tiny(method) | own.get(method, {})
    model = recon.fit(particles((160, 160)), method, **keys)
    mean = np.mean([sample.mask(1) for sample in model.sample(48, (48, 48))], axis=0)
    inside = mean[2:-2, 2:-2]
    assert (mean.sum() - inside.sum()) / (mean.size - inside.size) == pytest.approx(inside.mean(), rel=0.2)


@pytest.mark.slow
@methods_that_can(Capability.MANY_PHASES)
def test_three_phases_and_several_images(method):
    images = [10 * blobs((40, 48 + 8 * seed), (0.3, 0.3), seed=seed) for seed in range(2)]
    images = images if can(method, Capability.SEVERAL_IMAGES) else images[0]
    sample = recon.fit(images, method, **tiny(method)).sample(1, (40, 40))[0]
    assert sample.values.tolist() == [0, 10, 20]


@methods_that_can(Capability.EXACT_FRACTION)
def test_an_exact_fraction_is_exact_to_the_voxel(method):
    sample = fitted(method, 2).sample(1, (97, 131), fraction="exact")[0]
    assert sample.counts.tolist() == image_of(2).counts.tolist()


@methods_that_can(Capability.ANY_FRACTION)
def test_another_fraction(method):
    sample = fitted(method, 2).sample(1, (50, 60), fraction=0.25, phase=300)[0]
    assert sample.counts.tolist() == [2250, 750]


@methods_that_can(Capability.KNOWN)
def test_known_voxels_are_honoured(method):
    known = np.array(image_of(2))[:40, :50]
    known[10:30, 5:] = 7
    sample = np.asarray(fitted(method, 2).sample(1, (48, 50), known=known)[0])
    assert np.array_equal(sample[:40][known != 7], known[known != 7])
    assert 7 not in sample


@every_method
def test_what_a_method_cannot_do_names_those_that_can(method):
    asks = {
        Capability.PERIODIC: {"periodic": True, "shape": (64, 64)},
        Capability.SLICE_TO_VOLUME: {"shape": (20, 20, 20)},
        Capability.ANY_FRACTION: {"fraction": 0.2, "shape": (64, 64)},
    }
    for capability, keys in asks.items():
        if can(method, capability):
            assert fitted(method, 2).sample(1, **keys)[0].shape == keys["shape"]
        else:
            with pytest.raises(recon.ReconError, match=f"cannot {capability.value}. Use method="):
                fitted(method, 2).sample(1, **keys)


@every_method
def test_an_image_that_is_too_small_is_refused_with_the_least_size(method):
    with pytest.raises(recon.ReconError, match=r"at least \d+×\d+"):
        recon.fit(np.eye(5, dtype=np.uint8), method)


def test_a_damaged_model_is_refused(tmp_path, rng):
    path = tmp_path / "model.safetensors"
    fitted("grf", 2).save(path)
    whole = path.read_bytes()
    header_end = 8 + struct.unpack("<Q", whole[:8])[0] - 8
    changed = [*rng.integers(8, header_end, 20), *rng.integers(header_end + 8, len(whole), 5)]
    damaged = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in changed]
    for content in [b"", whole[:100], whole[:-1], *damaged]:
        path.write_bytes(content)
        with pytest.raises(recon.ReconError, match="damaged"):
            recon.load_model(path)


@pytest.mark.parametrize(
    ("change", "hint"),
    [
        ({"method": "os.system"}, "Unknown method"),
        ({"settings": {"_target_": "os.system"}}, "Unknown key"),
        ({"format": 99}, "newer"),
    ],
)
def test_a_model_file_cannot_name_code(change, hint, tmp_path):
    fitted("grf", 2).save(tmp_path / "m")
    header, arrays = model_file.read(tmp_path / "m")
    model_file.write(tmp_path / "m", json.loads(json.dumps(header)) | change, arrays)
    with pytest.raises(recon.ReconError, match=hint):
        recon.load_model(tmp_path / "m")


@pytest.mark.gpu
@every_method
def test_a_gpu_fits_and_draws_the_same_bytes_twice(method):
    model = recon.fit(image_of(2 if method == "slicegan" else 3), method, **tiny(method), device="cuda")
    first, again = (model.sample(2, 24, device="cuda") for _ in range(2))
    assert as_bytes(first) == as_bytes(again)
    assert set(np.unique(first)) <= set(VALUES)
