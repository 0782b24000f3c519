"""Orientation tensors, against cylinders and plates whose directions are known."""

import numpy as np
import pytest

import recon
from recon.descriptors import orientation
from tests.shapes import blobs, distances


def cylinders(stretch, radius, seed, spacing=(1, 1, 1)):
    """A mask, and the tensor of its fibres by volume."""
    rng, places = np.random.default_rng(seed), distances(tuple(64 // np.array(spacing)), spacing).T
    mask, tensor = np.zeros(places.shape[:-1], bool), np.zeros((3, 3))
    while mask.mean() < 0.15:
        direction = rng.normal(size=3) @ stretch
        direction /= np.linalg.norm(direction)
        fibre = np.linalg.norm(np.cross(places - rng.uniform(-32, 32, 3), direction), axis=-1) < radius
        mask, tensor = mask | fibre, tensor + fibre.sum() * np.outer(direction, direction)
    return mask.T, tensor / np.trace(tensor)


@pytest.mark.parametrize(
    ("stretch", "radius", "spacing"),
    [
        (np.eye(3), 2.5, (1, 1, 1)),
        (np.diag([0.1, 1, 1]), 3, (1, 1, 1)),
        (np.ones((3, 3)) + 0.5 * np.eye(3), 4, (1, 1, 1)),
        (np.diag([1, 1, 0.3]), 4, (2, 1, 1)),
    ],
)
def test_fibres_that_cross(stretch, radius, spacing):
    mask, tensor = cylinders(stretch, radius, 0, spacing)
    assert orientation(mask, voxel_size=spacing)["fibres"] == pytest.approx(tensor, abs=0.03)


def test_plates_have_their_normal_and_a_blank_image_none():
    normal = np.array([2, -1, 2]) / 3
    plates = np.tensordot(normal, np.indices((32, 32, 32)), 1) % 9 < 4
    assert orientation(plates)["normals"] == pytest.approx(np.outer(normal, normal), abs=0.01)
    assert np.isnan(orientation(np.ones((4, 4)))["fibres"]).all()


def test_samples_that_are_turned_differ():
    real, *samples = (blobs((128, 128), length=(1.5, 4), seed=seed) for seed in range(3))
    found = recon.compare(real, [sample.T for sample in samples], descriptors="orientation")
    assert found.verdict["orientation"]["verdict"] == "differs"
