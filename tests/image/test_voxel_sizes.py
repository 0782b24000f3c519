"""Lengths mean the same in all the images of a job."""

import numpy as np
import pytest

import recon
from recon import Microstructure, ReconError
from tests.shapes import blobs

pytestmark = pytest.mark.filterwarnings("ignore::recon.ReconWarning")

ROCK = blobs((24, 24, 24))


@pytest.mark.parametrize("original", [ROCK, ROCK[0]])
@pytest.mark.parametrize("size", [2, (1.1, 1, 1)])
def test_images_of_different_voxel_sizes_are_not_compared(original, size):
    with pytest.raises(ReconError, match=r"µm.*read\.voxel_size"):
        recon.compare(Microstructure(original, 1), Microstructure(ROCK, size))


def test_sizes_that_are_rounded_or_unknown_agree():
    samples = [Microstructure(ROCK, 5.35), Microstructure(ROCK)]
    assert recon.compare(Microstructure(ROCK, 5.345), samples, properties=[]).errors["s2"] == 0


@pytest.mark.parametrize("steps", [(2, 1), (2, 3)])
def test_pixels_that_are_not_square_give_an_isotropic_volume(steps):
    section = blobs((600, 600), length=6)
    image = Microstructure(section, 0.5)[:: steps[0], :: steps[1]]
    (volume,) = recon.fit(image, "grf", shape=(64, 64, 64)).sample(1, (64, 64, 64))
    found, wanted = (
        recon.describe(own, descriptors="lineal_path").phases[0]["lineal_path"] for own in (volume, section)
    )
    assert volume.voxel_size == (0.5 * max(steps),) * 3
    for axis in "zyx":
        assert found[axis][2] == pytest.approx(wanted["x"][2 * max(steps)], rel=0.12)
    with pytest.raises(ReconError, match="not square"):
        recon.fit(image, "grf").sample(1, (16, 16, 16))


def test_an_upscaler_takes_scans_of_its_own_resolution():
    fine = Microstructure(blobs((96, 96), length=3), 1)
    model = recon.fit_upscaler(fine, method="mps", factor=2)
    assert model.upscale(fine[::2, ::2]).voxel_size == (1, 1)
    assert model.upscale(np.asarray(fine)[::2, ::2]).voxel_size == (1, 1)
    with pytest.raises(ReconError, match=r"4×4 µm.*2×2 µm"):
        model.upscale(fine[::4, ::4])
