"""Samples to order: targets, profiles, and the laws of a sweep over the fraction."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import recon
from recon import config, transport
from recon.data.profiles import image_profile
from recon.data.training_set import TrainingSet
from recon.evaluation.porosity_laws import Law
from recon.methods.core import steering, walls
from recon.methods.sampling.request import accepted
from recon.methods.sampling.steering_evidence import SteeringEvidence
from recon.training.tracking import Tracker
from tests.methods.tiny import tiny, tiny_words
from tests.shapes import blobs

SHAPE = (28, 30, 32)


@pytest.fixture(scope="module")
def rock():
    image = recon.Microstructure(blobs((40, 40, 40), (0.4,), 2), 2.0)
    return recon.fit(image, "pyramid", **tiny("pyramid") | {"steps": 60}, levels=2, phase=0)


@pytest.fixture(scope="module")
def electrode():
    return recon.fit(
        blobs((80, 80), (0.65, 0.2), 2), "pyramid", **tiny("pyramid") | {"steps": 60}, levels=2, phase=0
    )


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("fractions", [(0.3,), (0.3, 0.3)])
def test_walls_stay_with_no_field_and_move_by_as_many_voxels_as_it_says(fractions, periodic, rng):
    labels = blobs((20, 24, 22), fractions)
    own = walls.Walls(walls.depths(labels, len(fractions) + 1, periodic, rng), (0,))
    assert np.array_equal(own.moved(np.float32(0), True)[0], labels)
    assert (own.moved(rng.normal(size=labels.shape), True)[0] == 0).sum() == (labels == 0).sum()
    slab = np.tile((np.abs(np.arange(20) - 9.5) > 3).astype(np.uint8), (9, 1))
    assert (
        walls.Walls(walls.depths(slab, 2, periodic, rng), (0,)).moved(np.float32(2), False)[0] == 0
    ).sum() == 9 * 10


class Cover(recon.Measure):
    name = "cover"

    def of(self, image):
        share = image.where(self.phase).mean()
        return {"rising": share**2, "falling": 1 / share}


@pytest.mark.parametrize(("part", "value"), [("cover_rising", 0.25), ("cover_falling", 3.5)])
def test_a_users_measure_is_a_target(rock, part, value, tmp_path, no_plugins):
    keys = {"properties": f"{__name__}:Cover", "fraction": "free"}
    (sample,) = rock.sample(1, SHAPE, target={"property": {part: value}}, out=tmp_path, **keys)
    assert sample.mask(0).mean() == pytest.approx(value**0.5 if "rising" in part else 1 / value, rel=0.02)
    assert json.loads((tmp_path / "metrics.json").read_text())["targets"]["property"][part]["reached"]
    assert "cover" in sample.provenance.fitted
    with pytest.raises(recon.ReconError, match="one of: cover_rising, cover_falling"):
        rock.sample(1, SHAPE, target={"property": value}, **keys)
    with pytest.raises(recon.ReconError, match="fraction=free"):
        rock.sample(1, SHAPE, target={"property": {part: value}}, **keys | {"fraction": "exact"})


@pytest.mark.slow
@pytest.mark.parametrize("factors", [{"z": 0.85}, {"z": 1.25, "x": 0.9}], ids=str)
def test_a_tortuosity_is_reached_at_the_exact_fraction(rock, factors):
    plain = rock.sample(1, SHAPE, fraction="exact")[0].mask(0)
    wanted = {axis: factor * transport.tortuosity(plain, axis)[axis] for axis, factor in factors.items()}
    (sample,), (again,) = (
        rock.sample(1, SHAPE, fraction="exact", target={"tortuosity": wanted}) for _ in range(2)
    )
    assert transport.tortuosity(sample.mask(0), list(wanted)) == pytest.approx(wanted, rel=0.02)
    assert sample.mask(0).sum() == plain.sum()
    assert np.array_equal(sample, again)


def test_a_free_fraction_moves_towards_a_permeability_in_millidarcy(rock):
    (plain,) = rock.sample(1, SHAPE)
    wanted = 2 * transport.flow(plain.mask(0), "y", voxel_size=2).permeability_md
    (sample,) = rock.sample(1, SHAPE, fraction="free", target={"permeability_md": wanted}, axes="y")
    assert transport.flow(sample.mask(0), "y", voxel_size=2).permeability_md == pytest.approx(
        wanted, rel=0.05
    )
    assert sample.mask(0).mean() > plain.mask(0).mean() + 0.02
    assert "permeability" in sample.provenance.fitted


def test_a_conductivity_of_three_phases_is_reached_with_all_fractions_and_known_voxels_kept(electrode):
    known = np.full((64, 64), 9)
    known[:3] = blobs((3, 64), (0.65, 0.2), 2)
    keys = {"fraction": "exact", "known": known}
    (plain,) = electrode.sample(1, **keys)
    wanted = 1.15 * transport.conductivity(plain, [10, 1, 0.1], "x")["x"]
    (sample,) = electrode.sample(
        1, target={"conductivity": {"x": wanted}}, conductivities=[10, 1, 0.1], **keys
    )
    assert transport.conductivity(sample, [10, 1, 0.1], "x")["x"] == pytest.approx(wanted, rel=0.02)
    assert np.array_equal(sample.counts, plain.counts)
    assert np.array_equal(np.asarray(sample)[:3], known[:3])


def test_a_slice_and_a_measurement_give_a_volume():
    model = recon.fit(blobs((80, 80), (0.35,), 2), "patterns", **tiny("patterns"), phase=0)
    wanted = 0.8 * transport.tortuosity(model.sample(1, SHAPE)[0].mask(0), "z")["z"]
    (sample,) = model.sample(1, SHAPE, target={"tortuosity": {"z": wanted}})
    assert transport.tortuosity(sample.mask(0), "z")["z"] == pytest.approx(wanted, rel=0.02)


def test_a_blocked_sample_is_opened(electrode):
    keys = {"fraction": 0.4, "seed": 1}
    with pytest.warns(recon.ReconWarning, match="far from the image's"):
        (plain,), (sample,) = (
            electrode.sample(1, 64, **keys),
            electrode.sample(1, 64, target={"tortuosity": {"x": 4}}, **keys),
        )
    assert transport.tortuosity(plain.mask(0), "x")["x"] is None
    assert transport.tortuosity(sample.mask(0), "x")["x"] == pytest.approx(4, rel=0.02)


def test_a_target_out_of_reach_is_never_passed_off_as_met(rock, cli, monkeypatch):
    solves, solve = [], transport.diffuse
    monkeypatch.setattr(transport, "diffuse", lambda *of, **keys: solves.append(1) or solve(*of, **keys))
    rock.save("m.safetensors")
    status, said = cli("sample", "m.safetensors", "n=1", "shape=20", "target.tortuosity={z:1.0}", "out=o")
    target = json.loads(Path("o/metrics.json").read_text())["targets"]["tortuosity"]
    assert (status, "did not reach" in said, target["reached"], target["z"]["reached"]) == (
        0,
        True,
        False,
        False,
    )
    assert len(solves) == steering.MOST_ATTEMPTS + 1 <= 15
    assert target["z"]["each"] == [
        pytest.approx(solve(recon.read("o/samples/sample_000.tif").mask(0), "z").tortuosity)
    ]
    assert ">NO<" in Path("o/report.html").read_text()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"target": {"tortuosity": 0.9}}, "straight channels have 1"),
        ({"target": {"tortuosity": -2}}, "target.tortuosity=-2 is not valid"),
        ({"target": {"tortuosity": {"z": 2}}}, "axis of a 2D image"),
        ({"target": {"conductivity": 0.7}}, "Wiener's bounds at these fractions, 0 to 0.65"),
        ({"target": {"conductivity": 1.1}, "conductivities": [2, 1, 1]}, "1.481 to 1.65"),
        ({"target": {"conductivity": 0.3, "tortuosity": 2}}, "settles target.conductivity too"),
        ({"target": {"permeability_md": 5}}, "needs a voxel size"),
        ({"target": {"stiffness": 5}}, "target.stiffness"),
        ({"fraction": "free"}, "Give one"),
        ({"target": {"tortuosity": 2}, "refine": "anneal"}, "would undo"),
        ({"profile": {"x": [0.5, 1.2]}}, "is not valid"),
        ({"profile": {"x": [0.5], "y": [0.6]}}, "along one axis"),
        ({"profile": {"x": [0.5, 0.7]}, "fraction": 0.3}, "sets the fractions"),
        ({"profile": np.full((2, 2), 40)}, "from 40 to 40"),
        ({"profile": np.full((2, 2, 2), 0.5)}, "have 2 sides"),
        ({"profile": "0.1]"}, "a list in quotes"),
    ],
    ids=str,
)
def test_an_impossible_order_is_refused_before_any_draw(electrode, keys, message, monkeypatch):
    monkeypatch.setattr("recon.methods.sampling.drawing.stream", None)
    with pytest.raises(recon.ReconError, match=message):
        electrode.sample(1, 32, **keys)


def test_the_draws_that_cost_a_target_do_not_touch_the_runs_logger(rock):
    class Dashboard(Tracker):
        def __init__(self, project):
            super().__init__()

    options = config.compose({"n": 1, "shape": 20, "target.tortuosity.z": 3})
    spec = replace(
        accepted(type(rock), "pyramid", rock.material, rock.settings, options), tracker=Dashboard("rocks")
    )
    assert SteeringEvidence(rock, spec, [blobs((20, 20, 20), (0.4,), 2)]).cost["s2"] > 0
    assert not spec.tracker.history


def test_a_method_that_cannot_be_steered_names_those_that_can():
    with pytest.raises(recon.ReconError, match="Use method=flow or method=patterns or method=pyramid"):
        recon.fit(blobs((32, 32)), "grf").sample(target={"tortuosity": 2})


def test_a_listed_profile_and_a_field_are_followed(rock, electrode):
    (sample,) = rock.sample(1, (48, 40, 40), profile={"z": [0.5, 0.3]})
    assert sample.mask(0).reshape(4, -1).mean(1) == pytest.approx([0.475, 0.425, 0.375, 0.325], abs=0.015)
    field = np.kron([[0.75, 0.55], [0.55, 0.75]], np.ones((8, 8)))
    (sample,) = electrode.sample(1, 256, profile=field)
    assert sample.mask(0).reshape(2, 128, 2, 128).mean((1, 3)) == pytest.approx(field[::8, ::8], abs=0.025)


def test_a_profile_that_is_missed_gives_a_warning(electrode):
    known = np.full((64, 64), 9)
    known[:, :32] = 1
    with pytest.warns(recon.ReconWarning, match="misses its profile"):
        electrode.sample(1, profile={"x": [0.7, 0.6]}, known=known)


@pytest.mark.slow
def test_a_run_keeps_the_images_trend_and_reports_it(cli):
    image = np.hstack([blobs((96, 64), (0.6,), 2), blobs((96, 64), (0.3,), 2, seed=1)])
    assert image_profile(TrainingSet.read(image)).shape == (1, 128, 2)
    recon.write("layers.tif", image)
    words = [*tiny_words("pyramid"), "method.levels=2", "n=1", "shape=[120,200]", "profile=keep", "out=o"]
    assert cli("run", "layers.tif", *words)[0] == 0
    sample = recon.read("o/samples/sample_000.tif").mask(0)
    assert [sample[:, :100].mean(), sample[:, 100:].mean()] == pytest.approx([0.6, 0.3], abs=0.03)
    reported = np.array(json.loads(Path("o/metrics.json").read_text())["profile"]["x"]["samples"])[:, 0]
    assert reported == pytest.approx(sample.reshape(120, 8, 25).mean((0, 2)))
    assert cli("run", "o/config.yaml", "out=again")[0] == 0
    assert np.array_equal(recon.read("again/samples/sample_000.tif").mask(0), sample)


def test_power_laws_give_back_their_exponents():
    fractions = [0.1, 0.2, 0.4]
    assert Law.through("tortuosity", "z", [(f, f**-0.5) for f in fractions]).to_dict()[
        "exponent"
    ] == pytest.approx(1.5)
    law = Law.through("permeability", "z", [(f, 7 * f**3) for f in fractions]).to_dict()
    assert (law["exponent"], law["factor"], law["largest_miss"]) == pytest.approx((3, 7, 0), abs=1e-9)


def test_a_sweep_over_the_fraction_fits_archies_exponent(rock, cli):
    rock.save("m.safetensors")
    words = ["-m", "fraction=0.35,0.5", "n=1", "shape=24", "properties=[tortuosity]", "axes=[z]", "out=o"]
    assert cli("sample", "m.safetensors", *words)[0] == 0
    masks = [recon.read(f"o/{job}/samples/sample_000.tif").mask(0) for job in (0, 1)]
    each = sorted(-np.log(transport.formation_factor(mask, "z")["z"]) / np.log(mask.mean()) for mask in masks)
    (law,) = json.loads(Path("o/run.json").read_text())["laws"]
    assert each[0] <= law["exponent"] <= each[1]
    assert "Against the fraction" in Path("o/summary.html").read_text()
