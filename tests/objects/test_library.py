"""The models of objects, against brute force and exact results of stochastic geometry."""

import itertools

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree, Voronoi

from recon import ReconError, descriptors
from recon.objects import painting
from recon.objects.base import Grid
from recon.objects.cells import ClosedFoam, OpenFoam
from recon.objects.directions import as_orientation, directions
from recon.objects.fibres import Fibres
from recon.objects.grains import REACH, Grains
from recon.objects.keys import keys_of, medium_of
from recon.objects.medium import lowest

KINDS = [
    {"radius": 5, "spread": 0.2, "aspect": 0.5},
    {"kind": "fibres", "radius": 2.5, "waviness": 0.3},
    {"kind": "fibres", "radius": 2.5, "packed": True, "aspect": 8},
    {"kind": "foam", "radius": 10, "flatness": 0.5, "nodes": 0.2},
    {"kind": "foam", "radius": 10, "closed": True},
    {"kind": "cells", "radius": 10, "rounding": 0.3, "roughness": 0.03},
    {"kind": "sheets", "radius": 5, "forking": 0.5},
]
GRID = Grid((9, 14, 17), np.array([0.5, 0.4, 0.3]), periodic=True)
PLACES = np.moveaxis(np.indices(GRID.shape), 0, -1) * GRID.steps


def drawn(shape, fraction, periodic=False, seed=0, **keys):
    filled = round(fraction * np.prod(shape))
    counts = [filled, np.prod(shape) - filled]
    return medium_of(keys).labels(shape, counts, True, np.random.default_rng(seed), periodic) == 0


def channels_of(objects, fraction=0.3):
    plane = objects.planes(GRID, fraction, np.random.default_rng(0))
    return np.stack([*map(plane, range(GRID.shape[0]))], axis=1)


def repeated(points, turns=2):
    shifts = np.array([*itertools.product(range(-turns, turns + 1), repeat=3)]) * GRID.extent
    return (points % GRID.extent + shifts[:, None]).reshape(-1, 3)


def to_segments(starts, ends):
    along, offsets = ends - starts, PLACES[..., None, :] - starts
    shares = ((offsets * along).sum(-1) / (along**2).sum(-1)).clip(0, 1)
    return np.linalg.norm(offsets - shares[..., None] * along, axis=-1).min(-1)


def test_the_distances_to_spheroids_are_those_of_brute_force():
    grains = Grains(0.3, aspect=0.4)
    centres, radii, axes, _ = grains.placed(GRID.period, 0.3, np.random.default_rng(0))
    offsets = PLACES[..., None, :] - repeated(centres)
    along = (offsets * np.tile(axes, (125, 1))).sum(-1) ** 2
    each = np.sqrt((offsets**2).sum(-1) - along + along / 0.4**2) * 0.4 ** (1 / 3) - np.tile(radii, 125)
    first, second = np.moveaxis(np.sort(each)[..., :2].clip(max=REACH), -1, 0)
    np.testing.assert_allclose(channels_of(grains), [first, first - second], atol=1e-4)


def test_the_distances_to_capsules_are_those_of_brute_force(rng):
    middles, halves = rng.random((12, 3)) * GRID.extent, rng.normal(size=(12, 3))
    plane = painting.capsules(GRID, middles, halves, np.full(12, 0.3), 0.8)
    wanted = (to_segments(middles - halves, middles + halves) - 0.3).clip(max=0.8)
    np.testing.assert_allclose(np.concatenate([*map(plane, range(9))]), wanted, atol=1e-4)


def test_a_foam_has_the_edges_and_walls_of_scipys_voronoi_cells():
    seeds = repeated(np.unique(OpenFoam().seeds(GRID, np.random.default_rng(0), 0), axis=0), 1)
    cells = Voronoi(seeds)
    edges = {
        edge
        for ridge in cells.ridge_vertices
        if -1 not in ridge
        for edge in itertools.pairwise([*ridge, ridge[0]])
    }
    ends = cells.vertices[[*edges]]
    ends = ends[(np.abs(ends - GRID.extent / 2) < GRID.extent / 2 + 3).all(axis=(1, 2))]
    np.testing.assert_allclose(
        channels_of(OpenFoam())[0], to_segments(*ends.swapaxes(0, 1)).clip(max=0.7), atol=1e-3
    )
    distances, nearest = KDTree(seeds).query(PLACES, 30)
    apart = np.linalg.norm(seeds[nearest[..., 1:]] - seeds[nearest[..., :1]], axis=-1)
    to_walls = ((distances[..., 1:] ** 2 - distances[..., :1] ** 2) / (2 * apart)).min(-1)
    np.testing.assert_allclose(channels_of(ClosedFoam())[0], to_walls, atol=1e-3)


@pytest.mark.parametrize("shares", [(1, 1, 1), (0, 1, 1), (1, 0, 0), (0.02, 0.49, 0.49), (0.8, 0.15, 0.05)])
def test_directions_have_their_tensor(shares, rng):
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    wanted = as_orientation(turn * shares @ turn.T)
    found = directions(wanted, 40_000, rng)
    np.testing.assert_allclose(found.T @ found / len(found), wanted, atol=0.006)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("keys", [{}, {"kind": "fibres"}, {"kind": "fibres", "aspect": 3, "waviness": 0.3}])
def test_objects_of_their_own_radius_fill_their_fraction(keys, periodic, rng):
    """So the cut hardly changes that radius. Those that overlap freely leave exp(−density) empty."""
    field = medium_of(keys | {"radius": 1.5, "packed": False, "spread": 0.2}).field(
        (128,) * 3, 0.3, rng, periodic
    )
    assert np.mean(field < 0) == pytest.approx(0.3, rel=0.03)


def test_fibres_have_their_radius_and_orientation():
    mask = drawn((128,) * 3, 0.1, kind="fibres", radius=3, orientation=(0.1, 0.2, 0.7))
    assert descriptors.orientation(mask)["fibres"].diagonal() == pytest.approx((0.1, 0.2, 0.7), abs=0.06)
    straight = drawn((4, 200, 200), 0.3, kind="fibres", radius=5, orientation=(1, 0, 0), packed=True)[0]
    assert np.percentile(ndimage.distance_transform_edt(straight)[straight], 99) == pytest.approx(5, abs=0.5)


@pytest.mark.parametrize("aspect", [1, 0.3, 3])
def test_packed_grains_keep_out_of_each_other(aspect, rng):
    """Points that lie in two grains are counted."""
    grains, period = Grains(0.2, aspect=aspect), np.full(3, 10.0)
    centres, radii, axes, _ = grains.placed(period, grains.fractions(9)[1], rng)
    offsets = (rng.random((8000, 1, 3)) * period - centres + 5) % 10 - 5
    along = (offsets * axes).sum(-1) ** 2
    covers = (((offsets**2).sum(-1) - along + along / aspect**2) * aspect ** (2 / 3) < radii**2).sum(1)
    assert np.mean(covers > 0) == pytest.approx(grains.fractions(9)[1], abs=0.025)
    assert np.mean(covers > 1) < 0.003


def test_spheres_jam_near_the_known_fraction():
    assert Grains().fractions(9)[1] == pytest.approx(0.64, abs=0.02)


def test_packed_fibres_bend_around_each_other(rng):
    def nearest_of_others(fibres):
        centres, _, numbers, _ = fibres.beads(Grid((30,) * 3, np.ones(3)), 0.2, rng)
        distances, others = KDTree(centres).query(centres, 8)
        return np.where(numbers[others] == numbers[:, None], 9, distances).min(axis=1)

    assert np.mean(nearest_of_others(Fibres()) < 1.8) > 0.2
    assert np.mean(nearest_of_others(Fibres(packed=True)) < 1.8) < 0.005


@pytest.mark.parametrize("keys", KINDS)
def test_faces_join_only_on_request(keys):
    for periodic in (True, False):
        mask = drawn((48, 54, 60), 0.3, periodic, **keys)
        inside = [np.diff(mask, axis=k).mean() for k in range(3)]
        across = [np.mean(mask.take(0, k) != mask.take(-1, k)) for k in range(3)]
        assert (np.sum(across) / np.sum(inside) < 1.5) == periodic


@pytest.mark.parametrize("keys", KINDS)
@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 30, 3), (1, 40), (25, 25)])
def test_any_shape_has_its_fraction(keys, shape):
    for periodic in (True, False):
        assert drawn(shape, 0.4, periodic, **keys).sum() == round(0.4 * np.prod(shape))


@pytest.mark.parametrize("keys", KINDS)
def test_a_medium_has_its_own_keys(keys):
    assert medium_of(keys_of(medium := medium_of(keys))) == medium


def test_a_closed_foam_has_closed_cells_and_an_open_one_is_one_piece():
    closed = drawn((96,) * 3, 0.3, True, kind="foam", radius=12, closed=True)
    assert np.bincount(ndimage.label(~closed)[0].ravel())[1:].max() < 2 * 4 / 3 * np.pi * 12**3
    struts = drawn((96,) * 3, 0.1, kind="foam", radius=14)
    for phase in (struts, ~struts):
        assert np.bincount(ndimage.label(phase)[0].ravel())[1:].max() > 0.95 * phase.sum()


def test_binder_gathers_between_two_grains(rng):
    medium, shape = medium_of({"radius": 8}), (64, 64, 64)
    labels = medium.labels(shape, [131072, 13107, 117965], True, rng, True)
    assert np.bincount(labels.ravel()).tolist() == [131072, 13107, 117965]
    widths = descriptors.local_thickness(labels != 0)
    assert np.median(widths[labels == 1]) < 0.6 * np.median(widths[labels == 2])


@pytest.mark.parametrize("count", [0, 1, 5000, 19_999, 20_000])
def test_the_lowest_values_with_ties(count, rng):
    values = rng.integers(50, size=(100, 200)).astype(np.float32)
    np.testing.assert_array_equal(np.sort(values[lowest(values, count)]), np.sort(values, None)[:count])


@pytest.mark.parametrize(
    ("keys", "fraction", "message"),
    [
        ({}, 0.75, "no room.*from 0 to 0.6"),
        ({"kind": "fibres", "packed": True}, 0.6, "no room.*from 0 to 0.3"),
        ({"kind": "fibres", "radius": 0.9}, 0.2, "under two voxels.*at least 1"),
        ({"radius": 2, "aspect": 0.2}, 0.2, "under two voxels.*at least 2.93"),
        ({"kind": "foam", "radius": 8}, 0.05, "under two voxels.*from 0.1 to 0.8"),
        ({"kind": "cells", "radius": 10}, 0.95, "no room.*to 0.8"),
        ({"kind": "cells", "waviness": 0.1}, 0.5, "method.waviness does not go with method.kind=cells"),
    ],
)
def test_what_objects_cannot_be_is_refused_with_the_range(keys, fraction, message):
    with pytest.raises(ReconError, match=message):
        medium_of(keys).require(fraction)
