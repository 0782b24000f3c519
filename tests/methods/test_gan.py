import numpy as np
import pytest
import torch
from torch.nn import functional

import recon
from recon import descriptors as d
from recon.errors import ConvergenceError
from recon.methods.core.sample_spec import SampleSpec
from recon.methods.gan import tiles
from recon.methods.gan.module import GANModule
from recon.methods.gan.networks import Discriminator, Generator
from tests.methods.tiny import logged, paper_keys, tiny
from tests.shapes import blobs

TINY = tiny("dcgan")


@pytest.fixture(scope="module")
def trained():
    return recon.fit(blobs((256, 256), length=3), "dcgan", steps=500, patch=32, batch=16)


def test_the_papers_networks_have_the_papers_sizes():
    with torch.device("meta"):
        generator, critic = Generator(3, 512, 64, 4, 1), Discriminator(3, 1, 64, 64, "batch")
        millions = [round(sum(p.numel() for p in n.parameters()) / 1e6, 1) for n in (generator, critic)]
        sides = [generator(torch.empty(2, 512, m, 1, 1), trimmed=False).shape[2:] for m in (1, 2, 5)]
    assert millions == [27.9, 11.0]
    assert sides == [(64 + 16 * (m - 1), 64, 64) for m in (1, 2, 5)]


@pytest.mark.parametrize(("ndim", "doublings"), [(2, 4), (3, 2)])
def test_trimmed_output_is_the_middle_of_the_papers_and_tiles_join_exactly(ndim, doublings, rng):
    generator = Generator(ndim, 3, 2, doublings, 2).eval().requires_grad_(False)
    for weight in generator.doublers:
        weight.normal_()
    shape = (37, 50, 21)[:ndim]
    field = tiles.latent_field(generator, shape, False, rng)
    *_, hidden, padded = generator.layers(field[None], trimmed=False)
    transposed = {2: functional.conv_transpose2d, 3: functional.conv_transpose3d}[ndim]
    torch.testing.assert_close(padded, transposed(hidden, generator.doublers[-1], stride=2, padding=1))
    rim = 4 * generator.stride + 1
    whole = padded[(0, slice(None), *(slice(rim, rim + side) for side in shape))]
    windows = list(tiles.windows(generator, shape, 16))
    assert len(windows) > 4
    assert sum(whole[0][window].numel() for window in windows) == np.prod(shape)
    for window in windows:
        torch.testing.assert_close(tiles.logits_in(generator, field, window), whole[:, *window])


def test_a_periodic_image_goes_on_as_it_began(rng):
    generator = Generator(2, 3, 2, 3, 1).eval().requires_grad_(False)
    twice = tiles.logits_in(
        generator, tiles.latent_field(generator, (24, 32), True, rng), (slice(0, 48), slice(0, 64))
    )
    torch.testing.assert_close(twice[:, :24, :32], twice[:, 24:, 32:])


def test_any_size_exactly_and_without_repeats(tmp_path):
    recon.fit(blobs((16, 16, 16)), "dcgan", **TINY | {"width": 3, "patch": 16, "tile": 48}).save(
        tmp_path / "m"
    )
    sample = recon.load_model(tmp_path / "m").sample(1, [70, 100, 131])[0]
    assert sample.shape == (70, 100, 131)
    curve = d.s2(sample.mask(0), 69)["x"]
    assert curve[30:].max() < 0.6 * curve[0]


def test_an_image_smaller_than_a_given_patch_is_refused():
    with pytest.raises(recon.ReconError, match="at least 32×32"):
        recon.fit(blobs((31, 40)), "dcgan", patch=32)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
def test_238_levels_are_learnt_as_grey_in_the_inputs_range_and_type(dtype):
    grey = (blobs((64, 64), [1 / 238] * 237) + 9).astype(dtype) * (1 if dtype == np.uint8 else 200)
    model = recon.fit(grey, "dcgan", **TINY | {"steps": 40})
    sample = np.asarray(model.sample(1, 200)[0])
    assert (model.material.is_grey, sample.dtype) == (True, dtype)
    assert grey.min() <= sample.min() < sample.max() <= grey.max()
    assert recon.compare(grey, sample).to_dict()["grey"]["ks_distance"] < 0.1


def test_the_best_generator_is_kept_and_quality_is_logged(monkeypatch):
    seen, validate = [], GANModule.validation_step

    def noting(module, batch, index):
        validate(module, batch, index)
        seen.append(module.generator.entry.detach().clone())

    monkeypatch.setattr(GANModule, "validation_step", noting)
    keys = {
        "method": "dcgan",
        **TINY,
        "steps": 8,
        "judge_every": 1,
        "gradient_penalty": 1,
        "normalisation": "batch",
        "learning_rate": 0.02,
    }
    model, history = logged(blobs((40, 40)), keys)
    scores = [score for _, score in history["gan/score"]]
    assert {"gan/s2_error", "gan/lineal_path_error", "gan/fraction_error"} <= history.keys()
    assert np.array_equal(model.arrays["generator/entry"], seen[np.argmin(scores)])


def test_max_seconds_bounds_the_fit():
    _, history = logged(blobs((40, 40)), {"method": "dcgan", **TINY, "steps": 9, "max_seconds": 1e-6})
    assert [step for step, _ in history["gan/score"]] == [1]


@pytest.mark.parametrize(("value", "hint"), [(0.0, "collapsed"), (np.nan, "NaN")])
def test_a_collapse_or_a_nan_is_reported(value, hint, monkeypatch):
    validate = GANModule.validation_step

    def spoilt(module, batch, index):
        module.generator.entry.fill_(value)
        validate(module, batch, index)

    monkeypatch.setattr(GANModule, "validation_step", spoilt)
    with pytest.raises(ConvergenceError, match=hint):
        recon.fit(blobs((40, 40)), "dcgan", **TINY)


def test_slicegan_has_a_critic_for_each_normal():
    slices = [blobs((32, 40), (0.3, 0.3), seed=seed) for seed in range(3)]
    model = recon.fit(slices, "slicegan", **tiny("slicegan"), normals=["z", "y", "x"])
    sample = model.sample(1)[0]
    assert (sample.shape, sample.values.tolist()) == ((32, 32, 32), [0, 1, 2])
    assert "critics/2.weights.0" in model.arrays
    assert 0 < model.realism([sample])[0] < 1


def test_the_analyses():
    model = recon.fit(blobs((40, 40)), "dcgan", **TINY)
    way = np.array(model.interpolate(9, 96))
    agreement = (way == way[0]).mean(axis=(1, 2))
    assert agreement[1] > agreement[4] > agreement[8]
    pictures = model.activations()
    assert {"generator 1", "discriminator 1"} <= pictures.keys()
    assert all(picture.ndim == 2 for picture in pictures.values())


@pytest.mark.slow
def test_a_trained_generator_has_no_rim_and_no_checkerboard(trained):
    samples = np.array(trained.sample(200, 96)) == 0
    rim = np.pad(np.zeros((88, 88), bool), 4, constant_values=True)
    assert samples[:, rim].mean() == pytest.approx(samples[:, ~rim].mean(), abs=0.015)
    assert np.ptp(samples.reshape(-1, 48, 2, 48, 2).mean(axis=(0, 1, 3))) < 0.015
    assert recon.compare(blobs((256, 256), length=3), trained.sample(8)).errors["s2"] < 10


@pytest.mark.slow
def test_conditioning_honours_known_lines_before_any_overwrite(trained):
    known = np.full((64, 64), 255, np.uint8)
    known[32], known[:, 32] = blobs((64, 64), length=3, seed=4)[[0, 9]]
    request = SampleSpec((64, 64), known=known)
    trained.draw(request, 0)
    assert request.tracker.history["known/honoured"][0][1] >= 0.95


@pytest.mark.slow
def test_the_discriminator_ranks_the_material_above_noise(trained, rng):
    real, noise = trained.realism(
        [blobs((96, 96), length=3, seed=7), (rng.random((96, 96)) > 0.3).astype(np.uint8)]
    )
    assert real > noise


@pytest.mark.slow
def test_the_papers_preset_takes_training_steps_on_the_cpu(cli):
    recon.write("rock.tif", blobs((64, 64, 64), [1 / 100] * 99))
    words = [
        "experiment=dcgan_paper",
        "method.steps=2",
        "method.batch=2",
        "trainer.precision=32-true",
        "device=cpu",
    ]
    assert cli("fit", "rock.tif", *words, "out=a")[0] == 0
    assert recon.load_model("a/model.safetensors").arrays["generator/entry"].shape == (512, 512, 4, 4, 4)


@pytest.mark.parametrize("fractions", [(0.3, 0.3), [1 / 100] * 99], ids=["phases", "grey"])
def test_without_calibration_the_logits_of_an_image_give_that_image(fractions):
    data = recon.data.PatchDataModule(blobs((40, 40), fractions), augment=False)
    (sampler,), encoder = data.samplers, data.encoder
    logits = encoder.encode(sampler.images[0][None])[0].clamp(-0.999, 0.999).atanh()
    assert np.array_equal(encoder.decode(logits, encoder.uncalibrated()), sampler.images[0])
    assert len(sampler.symmetries) == 1


def test_the_papers_preset_fits_no_descriptor_and_the_default_says_which_it_does(blank_plots):
    image = blobs((64, 64), [1 / 100] * 99)
    paper = recon.fit(image, "dcgan", **paper_keys("dcgan") | tiny("dcgan"))
    assert paper.fitted() == set()
    usual = recon.fit(image, "dcgan", **tiny("dcgan"))
    assert usual.fitted() >= {"grey_histogram", "s2", "lineal_path"}
    for model, is_marked in ((paper, False), (usual, True)):
        (section,) = (s for s in recon.compare(image, model.sample(1)).sections() if s.title == "Grey levels")
        assert [label.endswith("(fitted)") for label, _ in section.table.rows] == [is_marked] * 2
