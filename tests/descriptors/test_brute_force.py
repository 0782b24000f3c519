"""Every descriptor against a count that is too slow to be wrong."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.measure import euler_number

from recon import descriptors as d
from recon.descriptors import lags, radial
from tests.shapes import blobs, masks

periodics = st.booleans()


def pairs(a, b, shift, periodic):
    """The values at both ends of every pair that lies `shift` apart."""
    moved = np.indices(a.shape).reshape(a.ndim, -1) + np.reshape(shift, (-1, 1))
    sides = np.reshape(a.shape, (-1, 1))
    kept = ((moved >= 0) & (moved < sides)).all(axis=0) | periodic
    return a.ravel()[kept], b[tuple(moved % sides)][kept]


def both(a, b, shift, periodic):
    return np.mean(np.logical_and(*pairs(a, b, shift, periodic)))


def flood(mask, periodic, corners=False):
    """Labels by spreading the greatest number until nothing changes."""
    labels = np.arange(1, mask.size + 1).reshape(mask.shape) * mask
    near = ndimage.generate_binary_structure(mask.ndim, mask.ndim if corners else 1)
    while True:
        spread = (
            ndimage.maximum_filter(labels, footprint=near, mode="wrap" if periodic else "constant") * mask
        )
        if (spread == labels).all():
            return labels
        labels = spread


@given(masks(), periodics)
def test_s2_along_axes_and_diagonals(mask, periodic):
    top = min(mask.shape) - 1
    found = d.s2(mask, top, periodic) | d.s2_diagonal(mask, top, periodic)
    for name, step in (lags.axes(mask.ndim) | lags.diagonals(mask.ndim)).items():
        assert found[name].tolist() == [both(mask, mask, k * step, periodic) for k in range(top + 1)]


def test_lags_longer_than_a_word(rng):
    mask = rng.random((140, 150)) < 0.5
    found = d.s2_diagonal(mask, 139)["y-x"]
    assert found.tolist() == [both(mask, mask, (k, -k), False) for k in range(140)]


@given(masks(), periodics)
def test_cross_correlation(mask, periodic):
    other = np.roll(~mask, 1)
    found = d.cross_correlation(mask, other, 1, periodic)
    for name, step in lags.axes(mask.ndim).items():
        assert found[name][1] == both(mask, other, step, periodic)


@pytest.mark.parametrize("spectrum", [radial.MAX_SPECTRUM, 1], ids=["whole", "in slabs"])
@given(mask=masks(6), periodic=periodics)
def test_s2_map_and_its_radial_average(mask, periodic, spectrum, monkeypatch):
    monkeypatch.setattr(radial, "MAX_SPECTRUM", spectrum)
    top = min(min(mask.shape) - 1, 3)
    found, hits, tries = d.s2_map(mask, top, periodic), np.zeros(9), np.zeros(9)
    for shift in itertools.product(range(-top, top + 1), repeat=mask.ndim):
        together = np.logical_and(*pairs(mask, mask, shift, periodic))
        assert found[tuple(np.add(shift, top))] == pytest.approx(together.mean(), abs=1e-14)
        hits[round(math.hypot(*shift))] += together.sum()
        tries[round(math.hypot(*shift))] += together.size
    assert d.s2_radial(mask, top, periodic) == pytest.approx(hits[: top + 1] / tries[: top + 1])


@given(masks(), periodics, st.booleans())
def test_c2_and_the_largest_cluster(mask, periodic, corners):
    top, labels = min(mask.shape) - 1, flood(mask, periodic, corners)
    connectivity = "corners" if corners else "faces"
    found = d.c2(mask, top, periodic, connectivity)
    for name, step in lags.axes(mask.ndim).items():
        ends = [pairs(labels, labels, k * step, periodic) for k in range(top + 1)]
        assert found[name].tolist() == [np.mean((a == b) & (a > 0)) for a, b in ends]
    largest = np.bincount(labels[mask]).max() / mask.sum() if mask.any() else None
    assert d.connected_fraction(mask, periodic, connectivity) == largest


@given(masks(), periodics)
def test_lineal_path(mask, periodic):
    top = min(mask.shape) - 1
    for axis, curve in enumerate(d.lineal_path(mask, top, periodic).values()):
        for lag, value in enumerate(curve):
            whole = np.all([np.roll(mask, -k, axis) for k in range(lag + 1)], axis=0)
            starts = range(mask.shape[axis] - (0 if periodic else lag))
            assert value == whole.take(starts, axis).mean()


@given(masks(), periodics)
def test_chords(mask, periodic):
    for axis, found in enumerate(d.chords(mask, periodic).values()):
        counts = np.zeros(mask.shape[axis] + 1)
        for line in np.moveaxis(mask, axis, -1).reshape(-1, mask.shape[axis]):
            if periodic and not line.all():
                line = np.append(np.roll(line, -line.argmin()), False)
            for run in "".join("01"[int(v)] for v in line).split("0")[1:-1]:
                counts[len(run)] += bool(run)
        assert found == pytest.approx(counts / max(counts.sum(), 1))


@given(masks(), periodics)
def test_surface_correlations(mask, periodic):
    near = ndimage.generate_binary_structure(mask.ndim, 1)
    inside = ndimage.minimum_filter(mask, footprint=near, mode="wrap" if periodic else "nearest")
    surface = mask & ~inside
    for name, step in lags.axes(mask.ndim).items():
        assert d.fss(mask, 1, periodic)[name][1] == both(surface, surface, step, periodic)
        mixed = [both(surface, inside, sense * step, periodic) for sense in (1, -1)]
        assert d.fsv(mask, 1, periodic)[name][1] == pytest.approx(np.mean(mixed))


@given(masks())
def test_euler_number_is_scikit_images(mask):
    assert d.euler_number(mask) == euler_number(mask, 1)
    assert d.euler_number(mask, connectivity="corners") == euler_number(mask, mask.ndim)


@given(masks())
def test_periodic_functionals_do_not_depend_on_where_the_image_is_cut(mask):
    assert d.minkowski(mask, True) == pytest.approx(d.minkowski(np.roll(mask, (1, 2), (0, 1)), True))


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("spacing", [(1, 1, 1), (2, 1, 1.5), (1, 1), (0.5, 0.8)])
def test_local_thickness_and_pore_size(spacing, periodic):
    mask = blobs((9, 11, 12) if len(spacing) == 3 else (30, 35), (0.3,), 2) == 1
    apart = np.abs(np.argwhere(mask | True)[:, None] - np.argwhere(mask | True))
    apart = np.minimum(apart, mask.shape - apart) if periodic else apart
    distance = np.linalg.norm(apart * spacing, axis=-1)
    radius = distance[:, ~mask.ravel()].min(axis=1)
    wanted = 2 * (radius * (distance < radius - 1e-6)).max(axis=1).reshape(mask.shape)
    assert d.local_thickness(mask, periodic, spacing) == pytest.approx(wanted, rel=1e-5)
    sizes = d.pore_size(mask, periodic, spacing)
    assert sizes["mean"] == pytest.approx(radius[mask.ravel()].mean() - min(spacing) / 2, rel=1e-5)
    assert sizes["density"].sum() * min(spacing) == pytest.approx(1)


@given(masks(7), periodics)
def test_entropic_descriptors(mask, periodic):
    volume = 2**mask.ndim
    padded = np.pad(mask, (0, int(periodic)), "wrap")
    cells = np.lib.stride_tricks.sliding_window_view(padded, (2,) * mask.ndim)
    counts = cells.reshape(-1, volume).sum(axis=1)
    even = np.bincount(np.arange(counts.sum()) % len(counts), minlength=len(counts))
    actual, most, least = (
        sum(math.log(math.comb(volume, n)) for n in held) for held in (counts, even, [counts.sum() % volume])
    )
    gamma = (actual - least) / (most - least) if most > least + 1e-9 else 0
    found = d.entropic(mask, [2], periodic)
    for power, name in enumerate(["s_delta", "s_delta_gamma", "s_delta_gamma2"]):
        assert found[name][0] == pytest.approx((most - actual) / len(counts) * gamma**power, abs=1e-9)


def test_periodic_balls_that_are_wider_than_the_image(rng):
    mask, spacing = rng.random((30, 4, 5)) < 0.99, np.array([2, 1, 0.5])
    places = np.argwhere(np.ones(mask.shape))
    gaps = np.abs(places[:, None] - places)
    squared = ((np.minimum(gaps, mask.shape - gaps) * spacing) ** 2).sum(axis=-1)
    radii = squared[:, ~mask.ravel()].min(axis=1)
    wanted = 2 * np.sqrt(np.where(squared < radii, radii, 0).max(axis=1)).reshape(mask.shape)
    assert d.local_thickness(mask, True, spacing) == pytest.approx(wanted)
