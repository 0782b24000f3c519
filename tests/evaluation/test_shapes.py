"""The verdict's three answers, and its eye for shapes."""

import json
import re

import numpy as np
import pytest
from scipy import stats

import recon
from recon.descriptors import wall_curvature
from recon.evaluation.classifier import Discrimination
from recon.evaluation.equivalence import MARGINS, Margin
from recon.evaluation.significance import Group
from recon.evaluation.verdict import Contrast, Finding, Quantity, Verdict
from tests.evaluation.test_evidence import field
from tests.methods.test_flow import discs
from tests.shapes import ball, blobs, cylinder

pytestmark = pytest.mark.filterwarnings("ignore::recon.ReconWarning")


@pytest.mark.parametrize(
    ("mask", "wanted"),
    [
        (ball((48, 48, 48), 14), [1 / 14, 1 / 14]),
        (~ball((48, 48, 48), 14), [-1 / 14, -1 / 14]),
        (cylinder((20, 48, 48), 12), [0, 1 / 12]),
        (ball((70, 70), 20), [1 / 20]),
    ],
)
def test_the_curvature_of_balls_holes_cylinders_and_discs(mask, wanted):
    assert wall_curvature(mask).mean(axis=0) == pytest.approx(wanted, abs=0.012)


def finding(ours, theirs, name="tortuosity"):
    groups = [Group.of(np.array(side, float)) for side in (ours, theirs)]
    found = Finding.of_contrasts({"": Contrast(*groups, (None, None))}, MARGINS.get(name, Margin(0.1)))
    return Verdict.of({Quantity(name): found}, (), (1, 1)).findings[Quantity(name)]


def spread(mean, deviation, count):
    values = stats.norm.ppf((np.arange(count) + 0.5) / count)
    return mean + deviation * values / values.std(ddof=1)


def test_same_is_earned_by_an_interval_within_the_margin():
    assert finding(spread(1.02, 0.05, 16), spread(1, 0.05, 16)).verdict == "same"
    assert finding(spread(1.3, 0.05, 16), spread(1, 0.05, 16)).verdict == "differs"
    assert (
        finding(spread(1.05, 0.01, 64), spread(1, 0.01, 64)).verdict == "same"
    )  # Surely unequal, but slight.
    found = finding([1 / 6.1], spread(1 / 2.8, 0.12, 8)).to_dict()
    assert (found["verdict"], found["same"], found["p_mean"] > 0.05) == ("undecided", False, True)


def test_the_interval_is_students():
    ours, theirs = spread(1.1, 0.3, 6), spread(1, 0.2, 9)
    wanted = stats.ttest_ind(ours, theirs).confidence_interval(0.9)
    assert finding(ours, theirs).to_dict()["interval"] == pytest.approx(list(wanted))


@pytest.mark.parametrize(("mean", "real_windows"), [(1.0, 64), (1.2, 64), (1.03, 6)])
def test_what_is_said_to_be_needed_decides(mean, real_windows):
    found = finding(spread(mean, 0.2, 3), spread(1, 0.2, real_windows))
    samples, original = found.needed
    assert (original > 1) == (real_windows == 6)
    grown = [spread(mean, 0.2, samples), spread(1, 0.2, round(original * real_windows))]
    assert (found.verdict, finding(*grown).verdict) == ("undecided", "same" if mean < 1.1 else "differs")


def test_a_curve_is_not_the_same_while_its_fraction_is_in_doubt():
    def contrast(mean, deviation):
        return {"": Contrast(*(Group.of(spread(own, deviation, 8)) for own in (mean, 0.3)), (None, None))}

    found = {"fraction": contrast(0.35, 0.1), "s2": contrast(0.3, 0.001)}
    verdict = Verdict.of(
        {Quantity(name): Finding.of_contrasts(found[name], MARGINS[name]) for name in found}, (), (1, 1)
    )
    assert [own.verdict for own in verdict.findings.values()] == ["undecided"] * 2


def test_the_classifiers_score_is_that_of_the_best_rule_and_its_alarms_are_rare(rng):
    places, shift = rng.random((400, 2)), np.r_[1.0, np.zeros(9)]
    found = Discrimination.of(rng.normal(size=(400, 10)) + shift, rng.normal(size=(400, 10)), places)
    assert found.auc == pytest.approx(stats.norm.cdf(0.5**0.5), abs=0.04)
    alike = [Discrimination.of(*rng.normal(size=(2, 64, 10)), places[:64]).p_value for _ in range(20)]
    assert (found.p_value < 0.001, np.mean(np.less(alike, 0.05)) <= 0.05) == (True, True)


def test_shapes_that_curves_cannot_tell_are_told_and_shown(tmp_path):
    image = discs(384, 0)
    real = recon.compare(image, [discs(128, seed) for seed in range(1, 9)]).verdict
    assert [
        real[name]["verdict"] != "differs" for name in ("shapes", "walls", "curvature", "sphericity")
    ] == [True] * 4
    recon.compare(image, recon.fit(image, "grf").sample(8, 128)).save(tmp_path)
    verdict = json.loads((tmp_path / "metrics.json").read_text())["verdict"]
    assert [verdict[name]["verdict"] for name in ("shapes", "walls", "curvature", "sphericity")] == [
        "differs"
    ] * 4
    page = (tmp_path / "report.html").read_text()
    assert re.findall("<h2>(.*)</h2>", page)[:3] == ["The original and its samples", "Verdict", "Shapes"]
    assert "shapes: gives a sample away" in page


def test_a_volume_whose_other_two_phases_are_wrong_differs():
    def volume(shape, seed, length):
        pores = field(shape, 2, seed, -0.5) == 0
        return np.where(pores, 0, 1 + blobs(shape, (0.5,), length, seed + 50)).astype(np.uint8)

    image = volume((64, 128, 128), 0, 2)
    right, wrong = (
        recon.compare(
            image,
            [volume((32, 64, 64), k, length) for k in (1, 2, 3, 4)],
            phase=0,
            properties=[],
            descriptors="c2",
        ).verdict
        for length in (2, 3)
    )
    assert (right["walls"]["differs_in"], wrong["walls"]["verdict"]) == ([], "differs")
