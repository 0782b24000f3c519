"""The biases that calibration sets, against counts of whole images."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import recon
from recon import descriptors as d
from recon.methods.pyramid.calibration import potentials
from recon.methods.pyramid.calibration.throats import MAX_OPENING, ThroatCalibration
from recon.methods.pyramid.sampling import chords, cliques, specks, throats
from recon.methods.pyramid.sampling.heterogeneity import Heterogeneity
from recon.methods.pyramid.sampling.randomness import CounterRandom
from tests.methods.tiny import tiny
from tests.shapes import blobs

CASES = (st.integers(2, 3), st.integers(2, 4), st.integers(0, 999))


def with_each_phase(labels, cell, phases):
    for phase in range(phases):
        labels[cell] = phase
        yield labels


@given(*CASES, st.booleans())
def test_a_voxels_logit_bias_is_the_change_in_the_potentials_of_all_blocks(ndim, phases, seed, wrap):
    rng = np.random.default_rng(seed)
    labels = rng.integers(phases, size=(4, 5, 3)[:ndim], dtype=np.uint8)
    table = rng.normal(size=(phases, {2: 6, 3: 22}[ndim]))
    cell = tuple(rng.integers(labels.shape)[:, None])
    wholes = (np.pad(own, (0, int(wrap)), "wrap") for own in with_each_phase(labels, cell, phases))
    totals = [np.prod(np.array(w.shape) - 1) * (table * cliques.frequencies(w, phases)).sum() for w in wholes]
    (logit_biases,) = cliques.logit_biases(table, labels, cell, wrap)
    assert logit_biases - logit_biases[0] == pytest.approx(np.array(totals) - totals[0], abs=1e-3)


@given(*CASES, st.booleans())
def test_a_voxels_logit_bias_is_the_change_in_the_potentials_of_all_chords(ndim, phases, seed, wrap):
    rng = np.random.default_rng(seed)
    labels = blobs((40, 37, 38)[:ndim], [1 / phases] * (phases - 1), 2, seed)
    table = rng.normal(size=(phases, ndim, chords.LONGEST))
    cell = tuple(rng.choice([0, 1, 20, 36], ndim)[:, None])
    to_middle = 18 - np.ravel(cell) if wrap else np.zeros(ndim, int)  # There, no face is within reach.
    wholes = (np.roll(own, to_middle, range(ndim)) for own in with_each_phase(labels, cell, phases))
    totals = [(table * chords.counts(whole, phases)).sum() for whole in wholes]
    (logit_biases,) = chords.logit_biases(table, labels, cell, wrap)
    assert logit_biases - logit_biases[0] == pytest.approx(np.array(totals) - totals[0], abs=1e-3)


@given(*CASES)
def test_the_response_to_one_change_is_half_the_square_of_the_change_in_the_counts(ndim, phases, seed):
    before = blobs((9, 22, 8)[:ndim], [1 / phases] * (phases - 1), 1.5, seed)
    after, cell = before.copy(), tuple(np.random.default_rng(seed).integers(before.shape))
    after[cell] = (after[cell] + 1) % phases
    change = potentials.counts(after, phases) - potentials.counts(before, phases)
    found = potentials.Response.of(before, after, phases)
    assert found.covariance == pytest.approx(np.outer(change, change) / 2, abs=1e-3)


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_blocks_add_up_to_the_euler_characteristic(ndim):
    labels = np.pad(blobs((20,) * ndim, length=1), 1, constant_values=1)
    blocks = cliques.frequencies(labels, 2)[0] * 21**ndim
    assert blocks @ cliques.euler_weights(ndim) == pytest.approx(d.euler_number(labels == 0), abs=1e-3)


def test_newton_steps_find_the_potentials_that_made_an_image():
    """Gibbs sweeps of the Ising model, whose only potential is on unlike neighbours."""
    rng, odd = np.random.default_rng(0), np.indices((256, 256)).sum(axis=0) % 2 == 1
    tables = np.zeros((2, 6)), np.zeros((2, 2, chords.LONGEST))

    def ising(labels):
        for cells in (odd, ~odd):
            field = sum(np.roll(2.0 * labels - 1, step, axis) for step in (1, -1) for axis in (0, 1))
            labels[cells] = (rng.logistic(size=labels.shape) < 0.6 * field)[cells]

    def odds(labels, cells):
        kinds = zip((cliques, chords), tables, strict=True)
        return sum(kind.logit_biases(table, labels, cells, True) for kind, table in kinds) @ [-1, 1]

    image, sample = rng.integers(2, size=(2, 256, 256), dtype=np.uint8)
    for _ in range(60):
        ising(image)
    for _ in range(60):
        before = sample.copy()
        for y, x in np.ndindex(2, 2):
            cells = tuple(index.ravel() for index in np.mgrid[y:256:2, x:256:2])
            sample[cells] = rng.logistic(size=len(cells[0])) < odds(sample, cells)
        counts = (potentials.counts(labels, 2) for labels in (image, sample))
        step = potentials.newton_step(tables, *counts, [potentials.Response.of(before, sample, 2)])
        potentials.move(tables, 0.2 * step)
    cells = tuple(rng.integers(256, size=(2, 2000)))
    field = sum(np.roll(2.0 * image - 1, step, axis) for step in (1, -1) for axis in (0, 1))[cells]
    assert np.polyfit(field, odds(image, cells), 1)[0] == pytest.approx(0.6, abs=0.05)


def test_a_potential_at_its_bound_leaves_its_work_to_the_others():
    """The first two kinds always change together, so either potential would do."""
    tables = np.array([[potentials.MAX_POTENTIAL, 0.0]]), np.zeros((1, 1, chords.LONGEST))
    together = np.pad([1.0, 1.0], (0, chords.LONGEST))
    response = potentials.Response(1e4 * np.outer(together, together), 10**6)
    step = potentials.newton_step(tables, 1e3 * together, 0 * together, [response])
    assert step[:2] == pytest.approx([0, 0.1], abs=1e-3)
    potentials.move(tables, 100 * step)
    assert tables[0].max() == potentials.MAX_POTENTIAL


@given(*CASES)
def test_specks_are_the_small_clusters_that_touch_no_face(ndim, phases, seed):
    labels = blobs((13, 30, 12)[:ndim], [1 / phases] * (phases - 1), 0.5, seed)
    wanted = np.zeros((phases, 2), int)
    for phase in range(phases):
        clusters, count = ndimage.label(labels == phase)
        sizes = np.bincount(clusters.ravel())[1:]
        inner = np.bincount(clusters[(slice(1, -1),) * ndim].ravel(), minlength=count + 1)[1:]
        sizes = sizes[sizes == inner]
        wanted[phase] = np.sum(sizes == 1), np.sum((sizes > 1) & (sizes <= specks.LARGEST))
    assert np.array_equal(specks.counts(labels, phases), wanted)


def test_specks_survive_by_their_chance():
    labels = np.zeros((200, 200), np.uint8)
    labels[2:-2:4, 2:98:4] = labels[2:-2:4, 102:-2:4] = labels[2:-2:4, 103:-2:4] = 1
    before = specks.counts(labels, 2)[1]
    specks.thin_out(
        labels, np.array([[1, 1], [0.25, 0]]), CounterRandom(np.random.default_rng(0), labels.shape)
    )
    assert specks.counts(labels, 2)[1] / before == pytest.approx([0.25, 0], abs=0.04)
    assert labels[:, 100:].max() == 0


def test_only_a_neck_along_the_axis_is_a_throat():
    shares = np.ones((9, 7, 7), np.float32)
    shares[4] = 0
    along, across = (
        throats.logit_biases(np.array(own), shares, False) for own in ([2.0, 0, 0], [0, 2.0, 2.0])
    )
    assert along == pytest.approx(2 * (1 - shares), abs=1e-6)
    assert across == pytest.approx(0, abs=1e-6)


def test_openings_are_found_where_the_trials_respond_and_left_where_they_do_not():
    """Trials conduct a fifth too little. The second axis does not respond, and the third is blocked."""
    openings, fractions = np.zeros(3), np.array([0.1, 0.2, 0.3])
    real = np.outer(fractions, [1, 1, 0])
    calibration = ThroatCalibration(openings, fractions, real)

    def trials():
        return 0.8 * np.outer(fractions, np.exp(openings * [0.005, 0, 0.005]))

    calibration.probe(trials)
    for _ in range(20):
        calibration.step([0, 1, 2], trials())
    assert openings == pytest.approx([np.log(1 / 0.8) / 0.005, 0, 0], abs=0.5)
    assert openings.max() < MAX_OPENING


@pytest.mark.slow
def test_only_what_was_calibrated_is_called_fitted():
    image = blobs((32, 32, 32), (0.4,), 2)

    def fitted(**keys):
        return recon.fit(image, **tiny("pyramid") | keys).fitted()

    walls = {"fraction", "surface", "euler", "chords", "lineal_path", "specks"}
    assert fitted() == walls | {"tortuosity", "conductivity"}
    assert fitted(calibrate_tortuosity=False) == walls
    assert fitted(calibration_rounds=0) == {"fraction"}


def test_a_heterogeneity_has_its_variance_and_its_correlation_length(rng):
    field = Heterogeneity(np.array([0, 2.0]), np.array([8.0, 16.0]))
    drawn = np.array([field.draw((8, 8), 4, False, rng) for _ in range(1500)])
    assert not drawn[..., 0].any()
    first, below, beside = drawn[:, 0, 0, 1], drawn[:, 2, 0, 1], drawn[:, 0, 2, 1]
    found = [np.mean(first * other) / 4 for other in (first, below, beside)]
    assert found == pytest.approx(np.exp([0, -1 / 2, -1 / 8]), abs=0.1)
    torus = np.array([field.draw((16, 16), 4, True, rng)[..., 1] for _ in range(200)])
    assert np.std(torus[:, 0] - torus[:, -1]) == pytest.approx(np.std(torus[:, 0] - torus[:, 1]), rel=0.2)


@pytest.mark.slow
def test_samples_of_a_patchy_image_scatter_as_its_windows_do(rng):
    slow = np.sin(np.indices((256, 256)) / 45).sum(axis=0)  # It changes in the middle as much as at the rim.
    fine = ndimage.gaussian_filter(rng.normal(size=(256, 256)), 1.2)
    image = (fine / fine.std() + 0.2 * (slow - slow.mean()) > 0.5).astype(np.uint8)
    model = recon.fit(image, levels=3, steps=200, calibration_rounds=8)
    fractions = [sample.fractions[1] for sample in model.sample(60, 64)]
    real = image.reshape(4, 64, 4, 64).mean(axis=(1, 3))
    assert 0.7 < np.std(fractions) / real.std(ddof=1) < 1.6
    assert np.mean(fractions) == pytest.approx(image.mean(), abs=0.025)
    assert np.abs(model.cascade.top_excess).max() < 0.002
    model.cascade = replace(model.cascade, heterogeneity=None)
    assert np.std([sample.fractions[1] for sample in model.sample(60, 64)]) < 0.8 * np.std(fractions)
