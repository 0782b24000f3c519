"""Descriptors against exact solutions, and the faults that users of other tools have reported."""

import json

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import cKDTree

import recon
from recon import descriptors as d
from recon.kernels.descriptors import pairs
from tests.shapes import ball, blobs, distances


def test_s2_and_lineal_path_between_overlapping_spheres(rng):
    side, radius, count = 128, 4.0, 5400
    tree = cKDTree(rng.random((count, 3)) * side, boxsize=side)
    nearest = tree.query(np.argwhere(np.ones((side,) * 3)), distance_upper_bound=radius)[0]
    void = (nearest > radius).reshape((side,) * 3)
    phi, r = void.mean(), np.arange(13) / radius
    union = np.where(r < 2, 1 + 0.75 * r - r**3 / 16, 2)
    assert phi == pytest.approx(np.exp(-count * 4 / 3 * np.pi * radius**3 / side**3), rel=0.02)
    for axis in "zyx":
        assert d.s2(void, 12, True)[axis] == pytest.approx(phi**union, rel=0.02)
        assert d.lineal_path(void, 12, True)[axis] == pytest.approx(phi ** (1 + 0.75 * r), rel=0.05)
    assert d.s2_radial(void, 12, True) == pytest.approx(phi**union, rel=0.045)


def functionals(mask, **options):
    found = d.minkowski(mask, **options)
    return [found[name] for name in ("volume", "surface_area", "mean_curvature", "euler")]


@pytest.mark.parametrize("spacing", [(1, 1, 1), (2, 1, 1)])
def test_minkowski_functionals_of_a_ball(spacing):
    mask = ball((64, 64, 64), 25.3, spacing)
    exact = [4 / 3 * np.pi * 25.3**3, 4 * np.pi * 25.3**2, 4 * np.pi * 25.3, 1]
    assert functionals(mask, voxel_size=spacing) == pytest.approx(exact, rel=0.015)


def test_minkowski_functionals_of_a_torus():
    z, y, x = distances((32, 96, 96))
    mask = (np.hypot(y, x) - 30) ** 2 + z**2 <= 12.3**2
    exact = [2 * np.pi**2 * 30 * 12.3**2, 4 * np.pi**2 * 30 * 12.3, 2 * np.pi**2 * 30, 0]
    assert functionals(mask) == pytest.approx(exact, rel=0.025)


def test_minkowski_functionals_of_a_hollow_ball():
    mask = ball((72,) * 3, 32.3) & ~ball((72,) * 3, 14.3)
    exact = [4 / 3 * np.pi * (32.3**3 - 14.3**3), 4 * np.pi * (32.3**2 + 14.3**2), 4 * np.pi * 18, 2]
    assert functionals(mask) == pytest.approx(exact, rel=0.02)


def test_minkowski_functionals_of_a_disc():
    exact = [np.pi * 30.3**2, 2 * np.pi * 30.3, 2 * np.pi, 1]
    assert functionals(ball((80, 50), 30.3, (1, 1.5)), voxel_size=(1, 1.5)) == pytest.approx(exact, rel=0.01)


def test_threshold_curves_of_a_cone_are_those_of_growing_discs():
    curves = d.minkowski_curves(np.hypot(*distances((100, 100))), [10.2, 30.2])
    assert curves["fraction"] == pytest.approx(np.pi * np.array([10.2, 30.2]) ** 2 / 1e4, rel=0.02)
    assert curves["euler_density"].tolist() == [1e-4, 1e-4]


def test_s2_starts_at_the_fraction_and_tends_to_its_square():
    mask = blobs((400, 400)) == 0
    for curve in (*d.s2(mask).values(), d.s2_radial(mask)):
        assert curve[0] == mask.mean()
        assert curve[-20:] == pytest.approx(mask.mean() ** 2, rel=0.08)


def test_a_mirror_image_has_the_same_radial_s2():
    y, x = np.indices((48, 60))
    for mask in ((x + y) % 8 < 3, blobs((20, 22, 24)) == 0):
        for axis in range(mask.ndim):
            assert d.s2_radial(np.flip(mask, axis)) == pytest.approx(d.s2_radial(mask), abs=1e-14)


def test_the_storage_type_does_not_matter():
    mask = blobs((16, 18, 20)) == 0
    stored = [mask, mask.astype(np.uint8), mask * np.uint8(255), mask.astype(float)]
    found = [list(recon.describe(image, descriptors="all").to_dict()["phases"].values()) for image in stored]
    assert all(each == found[0] for each in found)
    assert all(d.s2(image)["x"].tolist() == d.s2(mask)["x"].tolist() for image in stored)


@pytest.mark.parametrize("axis", range(3))
def test_stripes_show_under_their_own_axis(axis):
    mask = np.indices((20, 30, 40))[axis] % 2 == 0
    for curves in (d.s2(mask), d.lineal_path(mask), d.c2(mask)):
        assert {name: c[1] for name, c in curves.items()} == {n: 0.5 * (n != "zyx"[axis]) for n in "zyx"}


def test_radial_curves_do_not_depend_on_the_shape_of_the_voxels():
    cubic, flat = ball((60, 60, 60), 20), ball((30, 60, 60), 20, (2, 1, 1))
    assert d.s2_radial(flat, 25, voxel_size=(2, 1, 1)) == pytest.approx(d.s2_radial(cubic, 25), abs=0.003)
    sizes = d.pore_size(flat, voxel_size=(2, 1, 1)), d.pore_size(cubic, voxel_size=1)
    assert sizes[0]["mean"] == pytest.approx(sizes[1]["mean"], rel=0.05)
    assert sizes[1]["mean"] == pytest.approx(20 / 4, rel=0.06)


def test_pair_counts_pass_two_to_the_31():
    words = np.full((33, 1024, 1024), 2**64 - 1, np.uint64)
    assert pairs._count(words, words, np.zeros((1, 3), int), np.arange(1), 0, 33)[0] == 33 * 2**26 > 2**31


@pytest.mark.slow
def test_no_count_overflows_beyond_two_to_the_31_voxels():
    mask = np.ones((1300, 1300, 1300), bool)
    assert mask.size > 2**31
    assert d.s2(mask, 1)["z"].tolist() == d.lineal_path(mask, 1)["x"].tolist() == [1, 1]
    assert d.minkowski(mask)["volume"] == mask.size
    assert d.euler_number(mask) == 1


def test_the_correlation_length_of_an_exponential():
    assert d.correlation_length(0.09 + 0.21 * np.exp(-np.arange(30) / 7)) == pytest.approx(7)
    assert d.correlation_length(np.full(5, 0.3)) is None


def test_white_noise_scatters_by_the_binomial_law(rng):
    found = d.representative_volume(rng.random((512, 512)) < 0.3)
    assert found["std"][:4] == pytest.approx(np.sqrt(0.21) / np.array(found["side"][:4]), rel=0.06)


def test_local_percolation_of_parallel_channels():
    mask = np.broadcast_to(np.indices((16, 16)).sum(axis=0) % 2 == 0, (16, 16, 16))
    found = d.local_porosity(mask, [4])
    shares = {name: share[0] for name, share in found["percolating"].items()}
    assert shares == {"z": 1, "y": 0, "x": 0, "all": 0, "any": 1}
    assert found["porosity"][found["distribution"]["4"].argmax()] == pytest.approx(0.5, abs=0.02)
    assert set(found["percolation_probability"]["4"]) == {None, 0}


@pytest.mark.parametrize("side", [5, 17])  # Small cells are labelled together, and large ones one by one.
def test_local_percolation_against_a_count_cell_by_cell(side, rng):
    mask = rng.random((side + 3,) * 3) < 0.33
    cells = np.lib.stride_tricks.sliding_window_view(mask, (side,) * 3).reshape(-1, side, side, side)
    clusters = [ndimage.label(cell)[0] for cell in cells]
    found = d.local_porosity(mask, [side])["percolating"]
    for axis, name in enumerate("zyx"):
        spans = [np.intersect1d(own.take(0, axis), own.take(-1, axis)).any() for own in clusters]
        assert 0 < found[name][0] == np.mean(spans)


@pytest.mark.parametrize("value", [False, True])
@pytest.mark.parametrize("periodic", [False, True])
def test_a_uniform_mask_gives_defined_values(value, periodic):
    from recon.evaluation.catalogue import DESCRIPTORS, Scope, measure

    found = measure(np.full((6, 7, 8), value), list(DESCRIPTORS), Scope(3, periodic))
    assert "NaN" not in json.dumps(found, default=np.ndarray.tolist)
    assert found["s2"]["radial"].tolist() == found["c2"]["x"].tolist() == [value] * 4
    assert found["pore_size"] is found["local_thickness"] is None
    assert found["minkowski"]["surface_area"] == 0


@pytest.mark.parametrize(
    ("keys", "hint"),
    [({"max_lag": 20}, "from 1 to 19"), ({"descriptors": ["s3"]}, "lineal_path"), ({"phase": 7}, "0, 1")],
)
def test_a_bad_request_lists_the_choices(keys, hint):
    with pytest.raises(recon.ReconError, match=hint):
        recon.describe(blobs((20, 30)), **keys)


def test_a_labelled_image_is_no_mask():
    with pytest.raises(recon.ReconError, match="image == phase"):
        d.s2(blobs((20, 30), (0.3, 0.3)))


@pytest.mark.parametrize("size", [(1, 1, 1), (3, 1, 0.5)])
@pytest.mark.parametrize("ndim", [2, 3])
def test_flat_walls_along_the_axes_have_their_area(ndim, size):
    sides, size = np.array([8, 10, 12][-ndim:]), np.array(size[-ndim:])
    box, faces = np.pad(np.ones(sides, bool), 2), np.prod(sides * size) / (sides * size)
    assert d.surface_area(box, voxel_size=size) == pytest.approx(2 * faces.sum())
    assert d.surface_area(np.roll(box, 5, 0), True, size) == pytest.approx(2 * faces.sum())
    for axis, area in enumerate(faces):
        half = np.indices(sides)[axis] < 3
        found = d.minkowski(half, voxel_size=size)
        assert found["surface_area"] == pytest.approx(area)
        assert found["surface_density"] == pytest.approx(1 / (sides * size)[axis])
        assert d.interface_area(half, ~half, voxel_size=size)["area"] == pytest.approx(area)
