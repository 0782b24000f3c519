import numpy as np
import pytest
from scipy import ndimage
from skimage.morphology import reconstruction

from recon import ReconError
from recon import descriptors as d
from recon.kernels.descriptors.flooding import flood
from tests.shapes import ball, blobs, distances


def boundary(image, **options):
    return d.triple_phase_boundary([image == phase for phase in range(3)], **options)


def wedges(side, direction):
    """Three of 120° about a line through the middle, and that line's length."""
    along = np.divide(direction, np.linalg.norm(direction))
    first = np.cross(along, [0.3, 0.9, 0.2])
    a, b = np.tensordot([first, np.cross(along, first)], distances((side,) * 3) + 0.13, 1)
    return (np.arctan2(a, b) // (2 * np.pi / 3)).astype(int) % 3, side / along.max()


def two_balls(radius, apart, direction, spacing=1.0):
    """Phases 1 and 2, which meet half-way between the centres."""
    shape = np.ceil((2 * radius + apart + 4) / np.broadcast_to(spacing, 3)).astype(int)
    offset = apart / 2 * np.divide(direction, np.linalg.norm(direction))[:, None, None, None]
    a, b = (np.linalg.norm(distances(shape, spacing) + 0.13 + sign * offset, axis=0) for sign in (1, -1))
    return np.where(np.minimum(a, b) > radius, 0, 1 + (a < b))


@pytest.mark.parametrize("direction", [(1, 0, 0), (0, 0, 1), (1, 1, 0), (1, 1, 1), (1, 2, 3)])
def test_three_wedges(direction):
    image, length = wedges(40, direction)
    found = boundary(image, voxel_size=2)
    assert found.length == pytest.approx(2 * length, rel=1e-9 if sum(direction) == 1 else 0.04)
    assert found.density == pytest.approx(found.length / 80**3)


@pytest.mark.parametrize("spacing", [1.0, np.array([1.5, 1, 0.75])])
@pytest.mark.parametrize("direction", [(1, 0, 0), (1, 1, 1), (1, 2, 3)])
def test_two_overlapping_balls(direction, spacing):
    image, circle = two_balls(14, 16, direction, spacing), (14**2 - 8**2) ** 0.5
    found = boundary(image, voxel_size=spacing)
    assert found.length == pytest.approx(2 * np.pi * circle, rel=0.05)
    assert found.active_density == {"z": 0, "y": 0, "x": 0}
    lens, cap = (d.interface_area(image == 1, image == other, voxel_size=spacing)["area"] for other in (2, 0))
    assert lens == pytest.approx(np.pi * circle**2, rel=0.12)
    assert cap == pytest.approx(2 * np.pi * 14 * (14 + 8), rel=0.03)


def test_only_the_boundary_of_three_crossing_clusters_is_active():
    image = np.array(wedges(20, (1, 0, 0))[0])
    alone = boundary(image)
    other = next(
        at for at in ((3, 3), (3, 15), (15, 3)) if np.ptp(image[0, *(slice(a - 1, a + 3) for a in at)]) == 0
    )
    own = image[0, *other]
    image[8:10, other[0] : other[0] + 2, other[1] : other[1] + 2] = (
        np.array([1, 2])[:, None, None] + own
    ) % 3
    found = boundary(image)
    assert found.length > alone.length + 2
    assert found.active_density["z"] == pytest.approx(alone.density)


def test_a_periodic_image_may_be_rolled_and_a_slice_estimates_its_volume():
    fields = [blobs((40,) * 3, (share,), 2, seed) for seed, share in enumerate((0.35, 0.5))]
    image = fields[0] * (1 + fields[1])
    whole, rolled = (boundary(own, periodic=True) for own in (image, np.roll(image, (7, 3, 11), (0, 1, 2))))
    assert whole.length == pytest.approx(rolled.length)
    assert np.mean([boundary(plane, periodic=True).density for plane in image]) == pytest.approx(
        whole.density, 0.1
    )


def test_two_phases_or_overlapping_ones_are_refused():
    with pytest.raises(ReconError, match="needs three phases"):
        d.triple_phase_boundary([np.eye(3), 1 - np.eye(3)])
    with pytest.raises(ReconError, match="cannot overlap"):
        d.interface_area(np.eye(3), np.eye(3))


def test_flooding_is_scikit_images_reconstruction(rng):
    heights = rng.integers(6, size=(9, 11, 10)).astype(np.float32)
    seeds = rng.choice(np.flatnonzero(heights), 12, replace=False)
    marker = np.zeros_like(heights)
    marker.put(seeds, np.ceil(heights.take(seeds) * rng.random(12)))
    wanted = reconstruction(marker, heights, footprint=ndimage.generate_binary_structure(3, 1))
    np.testing.assert_array_equal(flood(heights, seeds, marker.take(seeds), [False] * 3).levels, wanted)


@pytest.mark.parametrize("direction", [(1, 0, 0), (1, 1, 1), (1, 2, 3)])
def test_touching_balls_are_split_at_their_neck(direction):
    found = d.particles(two_balls(10, 17, direction) > 0, voxel_size=2)
    assert found["volume"] == pytest.approx([8 * np.pi * 18.5**2 * (30 - 18.5) / 3] * 2, rel=0.03)
    assert found["equivalent_diameter"] == pytest.approx([40, 40], rel=0.02)
    assert found["sphericity"] == pytest.approx([1, 1], abs=0.04)
    assert (found["neighbours"].tolist(), found["touches_border"].any()) == ([1, 1], False)


def test_a_rod_and_a_plate_stay_whole():
    offsets = distances((44,) * 3) + 0.2
    along = np.tensordot(np.array([1, 2, 3]) / 14**0.5, offsets, 1)
    across = np.sqrt(np.abs((offsets**2).sum(axis=0) - along**2))
    for length, radius in ((18, 3), (3, 18)):
        assert d.label_particles((np.abs(along) < length) & (across < radius)).max() == 1


@pytest.mark.parametrize("shape", [(24, 24, 24), (24, 24)])
def test_a_particle_across_periodic_faces_is_one(shape):
    mask = np.roll(ball(shape, 7), 10, range(len(shape)))
    found, cut = d.particles(mask, periodic=True), d.particles(mask)
    assert (found["volume"].tolist(), found["x"].tolist()) == ([mask.sum()], [22])
    assert found["surface"] == pytest.approx([d.surface_area(ball(shape, 7))])
    assert (len(cut["label"]), cut["touches_border"].all()) == (2 ** len(shape), True)


@pytest.mark.parametrize("fraction", [0, 0.4, 1])
def test_every_voxel_is_in_one_particle(fraction, rng):
    mask = rng.random((8, 9, 10)) < fraction
    assert d.particles(mask)["volume"].sum() == mask.sum()
