"""The verdict, the copy check and the fraction's interval, on materials whose truth is known."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

import recon
from recon.evaluation.copying import CopyFinder
from recon.evaluation.fraction_interval import FractionInterval
from recon.evaluation.significance import Group, Place, overlaps, p_value_of_means, p_value_of_spreads
from recon.image import Microstructure
from tests.shapes import blobs


def field(shape, length=1.5, seed=0, level=-0.3):
    """A level cut whose fraction scatters, unlike that of `blobs`."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), length, mode="wrap")
    return (noise * (4 * np.pi * length**2) ** (len(shape) / 4) > level).astype(np.uint8)


@given(st.integers(0, 999))
def test_overlaps_are_the_shares_of_common_voxels(seed):
    rng = np.random.default_rng(seed)
    places = [Place(rng.integers(2), tuple(rng.integers(6, size=2)), (4, 3)) for _ in range(5)]
    masks = np.zeros((5, 2, 10, 10))
    for mask, (image, (y, x), _) in zip(masks, places, strict=True):
        mask[image, y : y + 4, x : x + 3] = 1
    assert overlaps(places) == pytest.approx(np.tensordot(masks, masks, [(1, 2, 3)] * 2) / 12)


def test_without_overlap_the_tests_are_students_and_fishers():
    ours, theirs = np.array([0.0, 3, 6, 9, 12]), np.array([1.0, 2, 3, 4, 2, 3])
    groups = Group.of(ours), Group.of(theirs)
    assert p_value_of_means(*groups) == pytest.approx(stats.ttest_ind(ours, theirs).pvalue)
    ratio = ours.var(ddof=1) / theirs.var(ddof=1)
    assert p_value_of_spreads(*groups) == pytest.approx(2 * stats.f.sf(ratio, 4, 5), rel=0.1)


def test_overlapping_windows_raise_no_more_false_alarms_than_separate_ones(rng):
    """Means of white noise over 21 windows of 40 points, which cover only 200 points."""
    places = [Place(0, (8 * k,), (40,)) for k in range(21)]
    alarms = {"allowed for": [], "ignored": []}
    for _ in range(1000):
        real = np.convolve(rng.normal(size=200), np.ones(40) / 40, "valid")[::8]
        samples = Group.of(rng.normal(size=16) / 40**0.5)
        for name, group in zip(alarms, (Group.of(real, overlaps(places)), Group.of(real)), strict=True):
            alarms[name].append(
                [test(samples, group) < 0.05 for test in (p_value_of_means, p_value_of_spreads)]
            )
    assert np.mean(alarms["allowed for"], axis=0) == pytest.approx(0.04, abs=0.03)
    assert np.mean(alarms["ignored"], axis=0).min() > 0.12


def test_one_window_on_each_side_is_too_few_and_equal_ones_are_the_same():
    one, equal = Group.of(np.ones(1)), Group.of(np.full(5, 0.1))
    assert p_value_of_means(one, one) is p_value_of_spreads(one, equal) is None
    assert p_value_of_means(equal, equal) == p_value_of_spreads(equal, equal) == 1
    assert p_value_of_means(one, equal) == 0


@pytest.mark.slow
def test_new_pieces_of_the_material_pass_nine_times_in_ten():
    passed = []
    for seed in range(20):
        samples = [field((64, 64), seed=100 + 8 * seed + k) for k in range(8)]
        verdict = recon.compare(field((200, 200), seed=seed), samples, descriptors=["s2"]).verdict
        passed.append(not any(row["differs_in"] for row in verdict.values()))
    assert np.mean(passed) >= 0.9


def test_a_wrong_length_differs_in_the_mean_and_a_fixed_fraction_in_the_spread():
    image = field((256, 256))
    coarser = recon.compare(image, [field((64, 64), 2, seed) for seed in range(1, 9)]).verdict
    assert (coarser["s2"]["differs_in"][0], coarser["fraction"]["differs_in"]) == ("mean", [])
    fixed = recon.compare(image, [blobs((64, 64), (1 - image.mean(),), seed=seed) for seed in range(1, 9)])
    assert fixed.verdict["fraction"]["differs_in"] == ["spread"]


def test_volumes_get_their_tortuosity_unasked_and_walls_that_block_it_are_found(tmp_path):
    image, sample = field((48, 48, 48)), field((48, 48, 48), seed=1)
    sample[8::24] = 1
    result = recon.compare(image, sample)
    result.save(tmp_path)
    content = json.loads((tmp_path / "metrics.json").read_text())
    assert content["verdict_window"] == [24, 24, 24]
    assert {key: content["verdict"]["tortuosity"][key] for key in ("same", "fitted", "part")} == {
        "same": False,
        "fitted": False,
        "part": "z",
    }
    assert "tortuosity" in str(result).splitlines()[-1].partition(".")[0]
    silent = recon.compare(image, sample, properties=[])
    assert "transport" not in silent.to_dict()
    assert str(silent).endswith("Transport was not tested.")


def test_what_a_method_fitted_is_marked_wherever_its_samples_are_compared(cli, blank_plots):
    recon.write("image.tif", image := field((64, 64)))
    cli("run", "image.tif", "method=grf", "n=2", "out=ran")
    cli("compare", "image.tif", "ran/samples/sample_001.tif", "out=judged")
    verdicts = [
        json.loads(Path(folder, "metrics.json").read_text())["verdict"] for folder in ("ran", "judged")
    ]
    samples = recon.fit(image, "grf").sample(2)
    for verdict in (*verdicts, recon.compare(image, samples).verdict):
        assert {name for name, row in verdict.items() if row["fitted"]} == {"fraction", "surface", "s2"}
    assert not any(row["fitted"] for row in recon.compare(image, np.asarray(samples[0])).verdict.values())


def copy_check(image, sample):
    finder = CopyFinder([Microstructure(image)], sample.shape[-image.ndim :], 0)
    finder.add(Microstructure(sample), 1)
    return finder.check()


@pytest.mark.parametrize("shape", [(150, 170), (60, 64, 70)])
def test_a_turned_and_mirrored_crop_is_a_copy_and_a_new_piece_is_not(shape):
    image, crop = field(shape), (slice(7, -4),) * len(shape)
    copied, new = (copy_check(image, own) for own in (image[crop].T[::-1], field(shape, seed=1)))
    assert (copied.score, len(copied.doubts)) == (1, 1)
    assert new.score == pytest.approx(new.floor, abs=0.05)
    assert new.score < 0.3
    assert not new.doubts


def test_a_regular_material_repeats_itself_and_is_no_copy():
    stripes = (np.indices((128, 128))[0] // 4 % 2).astype(np.uint8)
    found = copy_check(stripes, stripes)
    assert (found.score, found.floor, found.doubts) == (1, 1, [])


def test_the_interval_holds_the_materials_fraction_and_the_side_that_it_names_narrows_it():
    def interval(side, seed):
        return FractionInterval.of([Microstructure(field((side, side), seed=seed))], 0, 0.03)

    truth, found = stats.norm.cdf(-0.3), [interval(128, seed) for seed in range(100)]
    assert 0.88 <= np.mean([own.bounds[0] < truth < own.bounds[1] for own in found]) <= 0.99
    side = round(np.median([own.side_for(0.03) for own in found]))
    fractions = [1 - field((side, side), seed=seed).mean() for seed in range(100)]
    assert 1.96 * np.std(fractions) / truth == pytest.approx(0.03, rel=0.2)
