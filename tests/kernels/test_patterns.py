"""The pattern kernels against brute force, and their CUDA twins against them."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recon.kernels import cuda
from recon.kernels.patterns import volume as volumes
from recon.kernels.patterns.volume import PatternVolume, independent_sets
from tests import host_cuda

PLANES = ((1, 2), (0, 2), (0, 1))


def brute_counts(labels, phases, spacings):
    counts = []
    for phase, axes, s in itertools.product(phases, PLANES[: 3 if len(labels) > 1 else 1], spacings):
        bits = [
            np.roll(labels == phase, (s * (1 - bit % 3), s * (1 - bit // 3)), axes) << bit for bit in range(9)
        ]
        counts.append(np.bincount(sum(bits).ravel(), minlength=512))
    return np.reshape(counts, (len(phases), -1, len(spacings), 512))


def all_rows(labels):
    return np.argwhere(np.ones(labels.shape[:2])).copy()


CASES = pytest.mark.parametrize(("shape", "phases"), [((9, 10, 13), 2), ((11, 9, 10), 4), ((1, 14, 9), 3)])


@CASES
def test_counts_equal_brute_force(shape, phases, rng):
    labels = rng.integers(phases, size=shape, dtype=np.uint8)
    found = PatternVolume(labels, phases, [1, 2]).count(all_rows(labels), shape[2])
    assert np.array_equal(found, brute_counts(labels, range(phases) if phases > 2 else [1], [1, 2]))


@CASES
def test_a_voxel_turns_if_that_lowers_the_energy(shape, phases, rng, monkeypatch):
    monkeypatch.setattr(volumes, "NOISE", np.zeros_like(volumes.NOISE))
    tracked, turned = range(phases) if phases > 2 else [1], set()
    for _ in range(30):
        labels = rng.integers(phases, size=shape, dtype=np.uint8)
        at = tuple(rng.integers(shape))
        own, other = rng.permutation(phases)[:2]
        for axis, step in itertools.product(range(3), (-1, 1)):
            labels[tuple((at + step * np.eye(3, dtype=int)[axis]) % shape)] = other
        is_fixed = np.ones(shape, bool)
        labels[at], is_fixed[at] = own, False
        changed = np.where(is_fixed, labels, other)
        before, after = (brute_counts(each, tracked, [1, 2]) for each in (labels, changed))
        potentials = rng.integers(-50, 50, before.shape) / 1024
        falls = np.sum(potentials * (after - before)) + 0.125 * (0 in (own, other)) < 0
        volume = PatternVolume(labels.copy(), phases, [1, 2], is_fixed=is_fixed, anchored=0, anchoring=0.125)
        for third in range(3):
            volume.sweep(third, potentials, 1)
        assert np.array_equal(volume.labels, changed if falls else labels)
        turned.add(falls)
    assert turned == {True, False}


def test_voxels_turn_with_the_probability_of_gibbs_sampling():
    labels = np.zeros((1, 300, 300), np.uint8)
    labels[0, ::3, ::3] = 1
    volume = PatternVolume(labels, 2, [1], is_fixed=labels == 0, anchored=1, anchoring=1)
    volume.sweep(0, np.zeros(volume.histogram_shape), 5)
    assert 1 - labels.sum() / 100**2 == pytest.approx(1 / (1 + np.e), abs=0.015)


@given(st.integers(0, 4), st.integers(1, 70))
def test_no_pattern_holds_two_places_of_a_set(doublings, more):
    spacings = [1 << k for k in range(doublings + 1)]
    side = 4 * spacings[-1] + more
    sets = independent_sets(side, spacings)
    assert sorted(np.concatenate(sets)) == list(range(side))
    for places, s, reach in itertools.product(sets, spacings, (1, 2)):
        assert not set((places + reach * s) % side) & set(places)


@CASES
def test_the_cuda_twin_makes_the_same_moves(shape, phases, device, rng):
    labels, is_fixed = rng.integers(phases, size=shape, dtype=np.uint8), rng.random(shape) < 0.1
    potentials = rng.normal(0, 0.4, brute_counts(labels, range(phases) if phases > 2 else [1], [1, 2]).shape)

    def swept(where):
        volume = PatternVolume(labels.copy(), phases, [1, 2], where, is_fixed, 1, 0.7)
        for step in range(6):
            volume.sweep(step % 3, potentials, 2**62 + step)
        return cuda.to_host(volume.labels).tolist(), volume.count(all_rows(labels)[::2].copy(), 7).tolist()

    wanted = swept("cpu")
    assert wanted[0] != labels.tolist()
    is_host = isinstance(device(labels), host_cuda.DeviceArray)
    assert swept("cuda") == wanted
    assert not is_host or {name for name, _ in host_cuda.traffic.launches} == {"sweep", "count_patterns"}
