"""What can be asked of `method=flow`: periodic samples, known voxels, fractions, tiles and grey levels."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from scipy import ndimage

import recon
from recon.data import TrainingSet
from recon.image.formats import omezarr
from recon.methods.flow import cascade, controls, fields, windows
from recon.methods.flow.windows import cut, placed_noise
from recon.modules import FlowStages
from tests.methods.tiny import tiny
from tests.shapes import blobs

pytestmark = pytest.mark.filterwarnings("ignore::recon.ReconWarning")
IMAGE = blobs((256, 256), (0.4,), 4)


@pytest.fixture(scope="module")
def model():
    """Trained just enough to draw smooth walls."""
    return recon.fit(IMAGE, "flow", steps=150, width=8, cell=4, guidance=1, device="cpu")


def changes(samples):
    """The share of the pixels in each row that differ from those above. The first row follows the last."""
    samples = np.array(samples)
    return (samples != np.roll(samples, 1, axis=1)).mean(axis=(0, 2))


def test_a_window_beyond_the_faces_is_that_of_numpys_padding():
    x, window = torch.arange(20).view(1, 4, 5), (slice(-6, 7), slice(1, 8))
    for mode in ("wrap", "edge"):
        np.testing.assert_array_equal(cut(x, window, mode == "wrap")[0], np.pad(x[0], 6, mode)[:13, 7:14])


def test_noise_is_white_and_belongs_to_its_place():
    def noise(*window, period=None):
        return placed_noise((5, 0), tuple(slice(*ends) for ends in window), period, 2, torch.device("cpu"))[0]

    whole = noise((-10, 70), (0, 70), (-3, 40))
    torch.testing.assert_close(noise((20, 50), (31, 33), (-1, 5)), whole[:, 30:60, 31:33, 2:8])
    assert (float(whole.mean()), float(whole.std())) == pytest.approx((0, 1), abs=0.01)
    assert abs(float((whole[:, 32:] * whole[:, :-32]).mean())) < 0.01  # Blocks do not repeat.
    repeating = noise((-5, 80), (0, 9), period=(37, 50))
    torch.testing.assert_close(repeating[:, 37:], repeating[:, :-37])


def test_for_a_gaussian_field_the_estimate_beside_known_cells_is_that_of_kriging(monkeypatch):
    monkeypatch.setattr(controls, "KRIGING_STEPS", 200)
    places, is_known = torch.arange(12.0), torch.isin(torch.arange(12), torch.tensor([1, 2, 7]))
    prior, known = torch.exp(-(places[:, None] - places).abs() / 4), torch.linspace(-1, 2, 12)
    covariance = torch.linalg.inv(torch.linalg.inv(prior) + 0.3 * torch.eye(12))
    noisy = torch.sin(places).requires_grad_()
    mean = 0.3 * covariance @ noisy
    weights = torch.linalg.solve(covariance[is_known][:, is_known], (known - mean)[is_known])
    wanted = mean + covariance[:, is_known] @ weights
    torch.testing.assert_close(controls.kriged(mean, noisy, known, is_known), wanted, atol=1e-3, rtol=0)


def test_the_field_of_known_voxels_is_the_images_own_wherever_it_is_trusted():
    stages, part = FlowStages(IMAGE, cell=4), IMAGE.copy()
    (whole,), part[100:] = stages.top_fields_in_boxes(), 255
    encoder = fields.Encoder(TrainingSet.read(IMAGE).material.fractions, 4, stages.moments[4])
    found, trusted = encoder.field_of(part), encoder.trusted(part)
    assert float((found[0] - whole)[trusted[0]].abs().max()) < 0.05
    assert (bool(trusted[..., :20, :].all()), bool(trusted[..., 25:, :].any())) == (True, False)
    assert encoder.fractions_in(whole[None].float()) == pytest.approx([0.4, 0.6], abs=1e-3)


@pytest.mark.parametrize("side", [64, 51])
def test_periodic_samples_have_no_seam(model, side):
    rates, open_rates = (changes(model.sample(4, (side, 2000), periodic=flag)) for flag in (True, False))
    assert rates[0] == pytest.approx(rates[1:].mean(), abs=3 * rates[1:].std())
    assert open_rates[0] > 3 * rates[0]


def test_new_voxels_grow_out_of_known_ones(model):
    known = np.hstack([IMAGE[at : at + 24] for at in (0, 80, 160)])
    rates = changes(model.sample(4, (56, 768), known=known, unknown=7))
    assert rates[24:28].mean() < 1.3 * rates[28:].mean()


def test_another_fraction_and_a_profile_come_from_the_field(model):
    """The last step could make up for any field, but would move all its walls."""
    asked = model.sample(2, (128, 256), profile={"y": [0.25, 0.55]}, phase=0)
    assert np.mean(np.array(asked) == 0, axis=(0, 2)).reshape(4, -1).mean(axis=1) == pytest.approx(
        [0.2875, 0.3625, 0.4375, 0.5125], abs=0.03
    )
    drawing, found = model._cascade("cpu"), []
    for share in (0.3, 0.5):
        spec = recon.methods.SampleSpec((256, 256), fractions=np.array([share, 1 - share]))
        found += [
            drawing.encoder(0).fractions_in(drawing.field(model._controls(spec, 0), spec.rng(0)).values)[0]
        ]
    assert found[1] - found[0] == pytest.approx(0.2, abs=0.03)


def test_a_target_is_reached(model):
    def tortuosity(**keys):
        return recon.transport.tortuosity(model.sample(1, 128, **keys)[0].mask(1), "x")["x"]

    wanted = 0.85 * tortuosity()
    assert tortuosity(target={"tortuosity": {"x": wanted}}, phase=1) == pytest.approx(wanted, rel=0.03)


@pytest.mark.slow
def test_tiles_give_the_sample_that_is_drawn_whole(model, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    whole = np.asarray(model.sample(1, (200, 300))[0])
    monkeypatch.setitem(windows.CPU_SIDES, 2, windows.CPU_SIDES[2]._replace(field=24, voxels=48))
    monkeypatch.setattr(omezarr, "TILE", {2: 64})
    monkeypatch.setattr(omezarr, "CHUNK", {2: 32})
    in_memory, on_disk, exact = (
        np.asarray(model.sample(1, (200, 300), **keys)[0])
        for keys in ({}, {"format": "zarr", "out": "a"}, {"format": "zarr", "out": "b", "fraction": "exact"})
    )
    assert (np.mean(in_memory != whole) < 0.003, np.mean(on_disk != in_memory) < 0.003) == (True, True)
    assert exact.mean() == pytest.approx(IMAGE.mean(), abs=2e-4)
    monkeypatch.setattr(cascade, "FIELD_HALO", 0)  # The check can fail.
    assert np.mean(np.asarray(model.sample(1, (200, 300))[0]) != whole) > 0.01


def test_the_steps_and_the_guidance_change_without_a_new_fit(cli):
    keys = tiny("flow") | {"guidance": 1}
    recon.fit(IMAGE[:64, :64], "flow", **keys).save("m.safetensors")
    refitted = recon.fit(IMAGE[:64, :64], "flow", **keys | {"sampling_steps": 6, "guidance": 5})
    wanted, words = refitted.sample(1, 40)[0], ["method.sampling_steps=6", "method.guidance=5"]
    assert cli("sample", "m.safetensors", "n=1", "shape=40", *words, "out=a")[0] == 0
    assert np.mean(np.asarray(recon.read("a/samples/sample_000.tif")) != wanted) < 0.01
    assert np.mean(np.asarray(recon.sample("m.safetensors", 1, 40)[0]) != wanted) > 0.02
    assert yaml.safe_load(Path("a/config.yaml").read_text())["method"]["guidance"] == 5
    with pytest.raises(recon.ReconError, match=r"apart from method\.guidance"):
        recon.sample("m.safetensors", **{"method.width": 8})


def grey_scan(shape, seed):
    noise = np.random.default_rng(seed).normal(0, 600, shape)
    return (ndimage.gaussian_filter(8000.0 * blobs(shape, (0.4,), 4, seed), 1) + 20_000 + noise).astype(
        np.uint16
    )


def test_a_grey_model_keeps_the_type_and_refuses_what_needs_phases():
    model = recon.fit(image := grey_scan((64, 64), 0), "flow", **tiny("flow"))
    sample = model.sample(1, (30, 41), periodic=True)[0]
    assert (sample.dtype, len(sample.values) > 50) == (np.uint16, True)
    assert image.min() <= sample.values[0] < sample.values[-1] <= image.max()
    with pytest.raises(recon.ReconError, match="no phases"):
        model.sample(1, 32, fraction="exact")


@pytest.mark.slow
def test_grey_samples_have_the_scans_histogram_and_its_noise(tmp_path):
    image = grey_scan((320, 320), 0)
    found = recon.run(image, method="flow", steps=500, width=16, n=6, shape=160, out=tmp_path)
    assert json.loads((tmp_path / "metrics.json").read_text())["grey"]["ks_distance"] < 0.06
    noise = [np.median(np.abs(np.diff(np.array(each, float)))) for each in (found.samples, image)]
    assert noise[0] == pytest.approx(noise[1], rel=0.12)
