"""The generator for granular volumes, and how it is started and steered."""

import lightning
import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.nn import functional

import recon
from recon.data import PatchDataModule
from recon.methods.gan import grains, losses, module, steering, tiles
from recon.modules import DCGANModule, to_model
from tests.methods.tiny import tiny

SMALL = {"latent": 8, "width": 8, "critic_width": 4, "validation_side": 48}


def balls(side, radius, fraction, seed=0):
    """Overlapping balls as 1, filling about `fraction`."""
    is_centre = np.random.default_rng(seed).random((side,) * 3) < -np.log(1 - fraction) / (4.19 * radius**3)
    return (ndimage.distance_transform_edt(~is_centre) <= radius).astype(np.uint8)


@pytest.fixture(scope="module")
def rock():
    return PatchDataModule(balls(48, 6, 0.8), patch=16, batch_size=3)


def test_a_connected_pore_space_lies_between_grains_and_inclusions_do_not(rock):
    assert DCGANModule(rock, **SMALL).grains["gaps"] == [0]
    assert DCGANModule(rock, grains=False, **SMALL).grains is None
    assert DCGANModule(PatchDataModule(balls(48, 4, 0.1), patch=16), **SMALL).grains is None


def test_coarse_grains_get_more_doublings():
    fine, coarse = (PatchDataModule(balls(80, radius, 0.8), patch=16) for radius in (4, 20))
    assert DCGANModule(fine, **SMALL).doublings < DCGANModule(coarse, **SMALL).doublings


@pytest.mark.parametrize(("times", "sign"), [(3, 1), (1 / 3, -1)])
def test_sharpness_is_steered_the_way_that_brings_the_conductivity_nearer(rock, times, sign):
    def conductivity():
        return steering.conductivity(
            steering._gaps_of(generator, about, rock.encoder, 80, np.random.default_rng(0))
        )

    about = {"gaps": [0], "sharpness": 1.0}
    torch.manual_seed(0)
    generator = steering.untrained(about, rock.encoder, 24, 16, 3)
    before = conductivity()
    about["conductivity"] = times * before
    generator.sharpness.copy_(
        steering.correction(generator, about, rock.encoder, 80, np.random.default_rng(0))
    )
    assert np.sign(conductivity() - before) == sign


def test_tiles_of_grains_join_exactly(rng):
    generator = grains.GrainGenerator(4, 4, 2, [1, -1]).eval().requires_grad_(False)
    field = tiles.latent_field(generator, (21, 30, 18), False, rng)
    whole = generator(field[None])[0]
    for window in tiles.windows(generator, (21, 30, 18), 12):
        torch.testing.assert_close(tiles.logits_in(generator, field, window), whole[:, *window])


def test_a_constrained_doubling_takes_a_ramp_to_a_ramp():
    generator = grains.GrainGenerator(2, 1, 2, [1])
    weight = generator.doublers[0].requires_grad_(False).normal_()
    generator.constrain()
    ramp = torch.from_numpy(np.tensordot([1, 2, 3], np.indices((5, 5, 5)), 1)).float().expand(1, 2, 5, 5, 5)
    doubled = functional.conv_transpose3d(ramp, weight, stride=2, padding=2)
    assert doubled.std() > 0.1
    assert max(doubled.diff(n=2, dim=axis).abs().max() for axis in (2, 3, 4)) < 1e-3


def test_the_last_doubling_is_linear_interpolation():
    logits = torch.randn(2, 3, 4, 5, 6)
    wanted = functional.interpolate(logits, scale_factor=2, mode="trilinear")[..., 1:-1, 1:-1, 1:-1]
    torch.testing.assert_close(grains._interpolated(logits), wanted)


def test_renormalisation_trains_on_what_sampling_will_see():
    layer, units = grains.BatchRenorm(3), 5 + 2 * torch.randn(2, 3, 4, 4, 4)
    torch.testing.assert_close(layer(units), layer.eval()(units), atol=1e-4, rtol=1e-4)


def test_the_gradient_of_binary_moments_is_what_flipping_a_voxel_does():
    images = torch.randn(1, 1, 12, 12, 12).sign().double().requires_grad_()
    before = losses.moments(images, is_binary=True).sum()
    (slope,) = torch.autograd.grad(before, images)
    flipped = images.detach().clone()
    flipped[0, 0, 5, 6, 7] *= -1
    torch.testing.assert_close(
        losses.moments(flipped, True).sum() - before, (slope * (flipped - images)).sum()
    )


def test_a_granular_module_is_steered_and_comes_back_from_its_checkpoint(rock, monkeypatch, tmp_path):
    monkeypatch.setattr(module, "STEER_EVERY", 2)
    trained = DCGANModule(rock, **SMALL)
    start = float(trained.generator.sharpness)
    trainer = lightning.Trainer(
        max_steps=3, logger=False, enable_checkpointing=False, enable_progress_bar=False
    )
    trainer.fit(trained, rock)
    assert float(trained.generator.sharpness) != start
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    again = DCGANModule.load_from_checkpoint(tmp_path / "last.ckpt")
    assert np.array_equal(to_model(again).sample(1, 24)[0], to_model(trained).sample(1, 24)[0])


@pytest.mark.parametrize("is_grey", [False, True])
def test_a_granular_model_says_that_its_tortuosity_is_fitted(is_grey, tmp_path):
    image = balls(32, 4, 0.75)
    image = (255 * ndimage.gaussian_filter(image.astype(float), 1)).astype(np.uint8) if is_grey else image
    recon.fit(image, "dcgan", **tiny("dcgan"), patch=16).save(tmp_path / "m")
    model = recon.load_model(tmp_path / "m")
    assert "tortuosity" in model.fitted()
    assert 0 < model.realism(model.sample(1, 32))[0] < 1
    assert {"generator 1", "discriminator 3"} <= model.activations().keys()
