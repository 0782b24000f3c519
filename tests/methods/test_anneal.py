import itertools
import json

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats
from scipy.spatial.distance import cdist

import recon
from recon import descriptors as d
from recon.kernels.annealing import candidates, loop
from recon.methods.anneal import device as gpu
from recon.methods.anneal.chain import Chain
from recon.methods.anneal.targets import TARGETS, Frame
from recon.methods.core.sample_spec import SampleSpec
from tests.methods.tiny import tiny
from tests.shapes import blobs, particles

pytestmark = pytest.mark.filterwarnings("ignore:Sample . stopped")
GPU_TARGETS = [name for name, target in TARGETS.items() if target.on_gpu]
propose, is_bridge = numba.njit(candidates.propose), numba.njit(candidates.is_bridge)


def chain_of(labels, names, lags=3, periodic=False, phases=(1,), key=1, **options):
    frame = Frame(labels.shape, lags, periodic, True, 2)
    return Chain(labels, frame, dict.fromkeys(names, 1.0), phases, lambda *of: 0.1 / of[-1], key, **options)


def error(found, wanted):
    return np.linalg.norm(np.subtract(found, wanted)) / np.linalg.norm(wanted)


@pytest.mark.parametrize("names", [[name] for name in TARGETS] + [list(TARGETS)], ids="+".join)
@given(
    shape=st.sampled_from([(13, 20), (30, 8), (7, 8, 11), (14, 6, 6)]),
    periodic=st.booleans(),
    phases=st.sampled_from([(1,), (0,), (0, 1, 2)]),
    key=st.integers(0, 1000),
)
def test_counts_after_thousands_of_moves_equal_a_fresh_measurement(names, shape, periodic, phases, key):
    labels = blobs(shape, (0.5,) if len(phases) == 1 else (0.3, 0.4), 1, key)
    chain = chain_of(labels, names, min(shape) // 2, periodic, phases, key)
    probe = chain.advance(200, 1, -1)
    assert np.array_equal(chain.labels, labels)
    tally = chain.advance(2000, 1, probe[loop.TOTAL_RISE] * chain.unit / max(probe[loop.RISES], 1))
    assert tally[loop.ACCEPTED] > 20
    fresh = [TARGETS[n].measure(chain.labels == p, chain.frame).found.ravel() for n in names for p in phases]
    assert (chain.goal + chain.state.residual).tolist() == np.concatenate(fresh).tolist()
    assert np.bincount(chain.labels.ravel()).tolist() == np.bincount(labels.ravel()).tolist()


@pytest.mark.parametrize("periodic", [False, True])
def test_the_counts_are_those_of_the_descriptors(periodic):
    mask, frame = blobs((12, 14, 16)) == 0, Frame((12, 14, 16), 5, periodic)
    for name in ("s2", "lineal_path", "c2", "fss", "fsv"):
        names, found, places = TARGETS[name].measure(mask, frame)
        curves = getattr(d, name)(mask, 5, periodic)
        assert found / places == pytest.approx(np.array([curves[axis][1:] for axis in names]))
    _, found, places = TARGETS["s2_radial"].measure(mask, frame)
    assert found[0] / places[0] == pytest.approx(d.s2_radial(mask, 5, periodic)[1:])


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(44, 30), (9, 10, 8)])
def test_the_radial_counts_are_those_of_all_pairs(shape, periodic):
    mask, lags = blobs(shape, (0.4,), 1.5) == 0, 4
    places, labels = np.argwhere(np.ones(shape)), d.label_clusters(mask, periodic).ravel()
    is_surface = np.zeros(shape, bool)
    for axis, step in itertools.product(range(len(shape)), (0, 2)):
        padded = np.pad(mask, 1, "wrap" if periodic else "edge")
        is_surface |= mask & ~np.roll(padded, step - 1, axis)[(slice(1, -1),) * len(shape)]
    own, surface = mask.ravel(), is_surface.ravel()
    pairs = {
        "s2": np.outer(own, own),
        "fss": np.outer(surface, surface),
        "fsv": np.outer(surface, own & ~surface),
        "c2": (labels[:, None] == labels) & own,
    }
    found, room = {name: np.zeros(lags + 1) for name in pairs}, np.zeros(lags + 1)
    for turns in itertools.product((-1, 0, 1) if periodic else (0,), repeat=len(shape)):
        distances = cdist(places, places + np.multiply(turns, shape)).round().astype(int)
        room += np.bincount(distances[distances <= lags], minlength=lags + 1)
        for name, is_pair in pairs.items():
            found[name] += np.bincount(distances[is_pair & (distances <= lags)], minlength=lags + 1)
    for name in pairs:
        counts = TARGETS[f"{name}_radial"].measure(mask, Frame(shape, lags, periodic))
        assert counts.found[0] / counts.places[0] == pytest.approx((found[name] / room)[1:]), name


def test_a_radial_fit_matches_every_curve_at_all_distances():
    image = particles((40, 40))
    model = recon.fit(image, "anneal", targets=["s2", "fsv", "c2"], directions="radial", lags=6, trials=1500)
    sample, frame = np.asarray(model.sample(1)[0]), Frame(image.shape, 6)
    for name in ("s2_radial", "fsv_radial", "c2_radial"):
        assert error(*(TARGETS[name].measure(own == 1, frame).found for own in (sample, image))) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("periodic", [False, True])
def test_every_piece_of_the_interface_is_as_likely_a_candidate(periodic):
    labels = np.zeros((12, 60), np.uint8)
    labels[3:6, 0:2] = labels[3:9, 50:52] = labels[3:6, 54:57] = 1  # One after a long gap, one after a short.
    padded = np.pad(labels, 1, "wrap" if periodic else "edge")
    faces = sum(
        np.roll(padded, step, axis)[1:-1, 1:-1] != labels for step in (-1, 1) for axis in (0, 1)
    ).ravel()

    state, swaps = chain_of(labels, ["s2"], periodic=periodic).state, np.zeros((1, 2), np.int64)
    counts = np.zeros(labels.size)
    for trial in range(1, 6000, 2):  # No multiple of `ANYWHERE`.
        propose(state, 3, trial, swaps)
        counts[swaps[0]] += 1
    assert not counts[faces == 0].any()
    assert stats.chisquare(counts[faces > 0], faces[faces > 0] * counts.sum() / faces.sum()).pvalue > 0.001


@pytest.mark.parametrize("ndim", [2, 3])
@given(seed=st.integers(0, 10_000))
def test_a_bridge_is_a_voxel_without_which_its_neighbours_fall_apart(ndim, seed):
    labels, middle = np.random.default_rng(seed).integers(2, size=(3,) * ndim, dtype=np.uint8), (1,) * ndim
    labels[middle] = 0
    pieces = ndimage.label(labels)[0][ndimage.generate_binary_structure(ndim, 1)]
    labels[middle] = 1
    state = chain_of(labels, ["s2"], 1, connected_phase=1).state
    assert is_bridge(state, labels.size // 2) == (len(set(pieces) - {0}) > 1)


@pytest.mark.slow
def test_a_network_conducts_at_least_as_well_as_its_gaussian_start():
    grains = ndimage.distance_transform_edt(np.random.default_rng(0).random((64,) * 3) > 0.0065) > 4
    model = recon.fit(grains, "anneal", lags=10, trials=10_000, tolerance=1e-6)
    start, sample = model._start(SampleSpec((40,) * 3), 0), np.asarray(model.sample(1, 40)[0])
    before, after = (sum(recon.transport.conductivity(own == 1).values()) for own in (start, sample))
    assert after >= before > 0


@pytest.mark.parametrize("names", [GPU_TARGETS, ["s2", "lineal_path"]], ids="+".join)
@pytest.mark.parametrize(
    ("shape", "moves", "periodic", "phases"),
    [
        ((20, 26), 1, False, (1,)),
        ((90, 70), 40, True, (0, 1, 2)),
        ((14, 17, 20), 9, False, (0, 1, 2)),
        ((15, 8, 12), 6, True, (0,)),
    ],
)
@pytest.mark.parametrize("options", [{}, {"connected_phase": 1}], ids=str)
def test_the_cuda_kernels_keep_exact_counts(shape, moves, periodic, phases, names, options, device):
    labels = blobs(shape, (0.5,) if len(phases) == 1 else (0.3, 0.4), 1)
    ours, theirs = (
        [chain_of(labels, names, 4, periodic, phases, key, **options) for key in (5, 6, 7)] for _ in range(2)
    )
    rounds = 400 // moves
    wanted = [chain.advance(rounds, moves, heat) for chain, heat in zip(ours, (1e9, 1e-4), strict=False)]
    found = gpu.DeviceChains(theirs, moves, "cuda").advance(rounds, [1e9, 1e-4, None])
    assert np.array_equal(ours[0].labels, theirs[0].labels)  # When all is accepted, rounding decides nothing.
    assert found[0] == pytest.approx(wanted[0], rel=0.01)
    assert 0 < found[1, loop.ACCEPTED] < found[0, loop.ACCEPTED]
    assert theirs[1].energy == pytest.approx(ours[1].energy, rel=0.1)
    assert np.array_equal(theirs[2].labels, labels)
    for chain in theirs:
        fresh = [
            TARGETS[n].measure(chain.labels == p, chain.frame).found.ravel() for n in names for p in phases
        ]
        assert (chain.goal + chain.state.residual).tolist() == np.concatenate(fresh).tolist()


def test_the_device_anneals_to_the_tolerance_and_to_the_same_bytes_again(device):
    model = recon.fit(blobs((60, 60)), "anneal", lags=4, trials=400, tolerance=2e-5)
    spec, again = (SampleSpec((30, 34), (0, 1), device="cuda") for _ in range(2))
    assert np.array_equal(model.draw_batch(spec), model.draw_batch(again))
    for energies in spec.tracker.history.values():
        assert energies[-1][1] <= 2e-5 < energies[0][1]


def test_a_late_sample_stops_within_a_stage(device):
    chain = chain_of(blobs((20, 26)), ["s2"])
    gpu.DeviceChains([chain], 1, "cuda").advance(10**9, [1e-3], lambda: True)
    assert chain.trials == gpu.ROUNDS_BETWEEN_LOOKS


def test_faulty_kernels_are_not_used(device, monkeypatch):
    model = recon.fit(blobs((40, 40)), "anneal", lags=4, trials=200, tolerance=1e-4)
    monkeypatch.setattr(gpu, "LENIENCIES", 0 * gpu.LENIENCIES)
    with pytest.warns(UserWarning, match="annealing fail their check on cuda"):
        found = model.draw_batch(SampleSpec((16, 18), device="cuda"))
    assert np.array_equal(found, model.draw_batch(SampleSpec((16, 18))))


def test_the_first_temperature_accepts_half_of_the_uphill_moves():
    from recon.methods.anneal.schedule import Schedule

    schedule = Schedule(
        chain_of(blobs((200, 200)), ["s2"]), recon.fit(blobs((20, 20)), "anneal").settings, 0.5
    )
    while schedule.is_probing:
        schedule.after_stage(schedule.chain.advance(1000, 1, schedule.temperature))
    tally = schedule.chain.advance(1000, 1, schedule.temperature)
    assert tally[loop.RISES_ACCEPTED] / tally[loop.RISES] == pytest.approx(0.5, abs=0.12)


def test_three_slices_give_each_axis_its_own_curve():
    volume = blobs((96, 96, 96), length=(3, 1.5, 0.8)) == 0
    slices = [np.vstack(np.moveaxis(volume, axis, 0)[::24]) for axis in range(3)]
    model = recon.fit(slices, "anneal", normals=["z", "y", "x"], lags=6, tolerance=1e-5, trials=10_000)
    found, wanted = d.s2(model.sample(1, 28)[0], 6), d.s2(volume, 6)
    assert max(error(found[axis], wanted[axis]) for axis in "zyx") < 0.08 < error(found["z"], wanted["x"])


@pytest.mark.parametrize("shape", [(300, 300), (70, 70, 70)])
@pytest.mark.parametrize("fractions", [(0.3,), (0.2, 0.3)])
def test_a_gaussian_field_has_the_images_s2(shape, fractions):
    image = blobs(shape, fractions, 2)
    sample = np.asarray(recon.fit(image, "grf", lags=16).sample(1)[0])
    assert np.bincount(sample.ravel()).tolist() == np.bincount(image.ravel()).tolist()
    assert error(d.s2_radial(sample == 0, 12), d.s2_radial(image == 0, 12)) < 0.04


@pytest.mark.parametrize("name", ["debye", "oscillation"])
def test_a_formula_is_constructed(name):
    r = np.arange(9)
    decay = np.exp(-r / 4) * (np.sinc(2 * r / 10) if name == "oscillation" else 1)
    model = recon.fit(
        f"formula:{name}", fraction=0.3, formula={"length": 4, "period": 10}, lags=8, tolerance=1e-5
    )
    assert d.s2(model.sample(1, 60)[0], 8)["x"] == pytest.approx(0.09 + 0.21 * decay, abs=0.003)


def test_a_description_is_constructed(tmp_path):
    image = blobs((64, 64), length=(2, 1)) * 200
    recon.describe(image, max_lag=8).save(tmp_path)
    sample = recon.fit(tmp_path / "descriptors.json", tolerance=1e-5).sample(1)[0]
    assert sample.values.tolist() == [0, 200]
    for axis in "yx":
        assert error(d.lineal_path(sample.mask(0), 8)[axis], d.lineal_path(image == 0, 8)[axis]) < 0.01
    content = json.loads((tmp_path / "descriptors.json").read_text())
    content["phases"]["0"]["s2"]["x"][3] = 0.9
    with pytest.raises(recon.ReconError, match=r"s2 \(x\) exceeds the fraction"):
        recon.fit(content)


@pytest.mark.parametrize(
    ("values", "condition"),
    [
        ([0.3, 0.2, -0.1, 0.09], "negative at lag 2"),
        ([0.3, 0.5, 0.2, 0.1], "exceeds the fraction"),
        ([0.8, 0.7, 0.62, 0.5], "below 2φ − 1"),
        ([0.3, 0.299, 0.1, 0.09], "triangle inequality"),
        ([0.5, 0.05, 0.05, 0.05, 0.05, 0.05], "Wiener-Khinchin"),
        ([1.0, 0.5, 0.2, 0.1], "between 0 and 1"),
    ],
)
def test_an_impossible_curve_is_refused_with_its_condition(values, condition, tmp_path):
    np.savetxt(tmp_path / "s2.csv", list(enumerate(values)), delimiter=",")
    with pytest.raises(recon.ReconError, match=condition):
        recon.fit(tmp_path / "s2.csv")


def test_the_columns_of_a_table_may_come_in_any_order(tmp_path):
    (tmp_path / "s2.csv").write_text("S2;Lag (px)\n0,3;0\n0,2;1\n0,15;2\n")
    assert recon.fit(tmp_path / "s2.csv").arrays["curve/s2/1/radial"].tolist() == [
        [0, 1, 2],
        [0.3, 0.2, 0.15],
    ]


def test_a_slices_c2_is_no_target_for_a_volume():
    with pytest.raises(recon.ReconError, match="join up in the volume"):
        recon.fit(blobs((30, 30)), "anneal", targets=["s2", "c2"]).sample(1, (9, 9, 9))


def test_slices_that_disagree_get_a_warning_with_the_figures():
    with pytest.warns(recon.ReconWarning, match=r"0\.200, 0\.400"):
        recon.fit([blobs((30, 30), (0.2,)), blobs((30, 30), (0.4,))], normals=["z", "x"], **tiny("patterns"))


def test_a_run_that_stops_short_says_so():
    with pytest.warns(recon.ReconWarning, match="stopped on method.max_seconds at E"):
        recon.fit(blobs((40, 40)), "anneal", max_seconds=1e-6).sample(1)


def test_refining_brings_the_curves_closer_and_keeps_the_sample():
    image = blobs((48, 48))
    model = recon.fit(image, "grf")
    plain, refined = (np.asarray(model.sample(1, refine=how)[0]) for how in (None, "anneal"))
    errors = [error(d.lineal_path(a == 0)["x"], d.lineal_path(image == 0)["x"]) for a in (plain, refined)]
    assert errors[1] < errors[0] / 3
    assert np.mean(plain == refined) > 0.7
