"""`method=objects`, and what `patterns` takes from it."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import recon
from recon.methods.objects.fit import Match, ObjectFit
from recon.objects.keys import medium_of
from tests.methods.tiny import tiny, tiny_words
from tests.shapes import blobs

pytestmark = [
    pytest.mark.filterwarnings("ignore::recon.ReconWarning"),
    pytest.mark.usefixtures("blank_plots"),
]
FIBRES = ["method=objects", "method.kind=fibres", "method.radius=3", "fraction=0.2", "shape=40", "n=2"]


def metrics_in(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def cylinders(side, radius, count, stretch, seed=0):
    """Straight fibres by a distance transform, which shares nothing with the library.

    An axis of voxels is thicker than a line. Counting the voxels of lone fibres gives 0.12 for that.
    """
    rng, is_off_axis = np.random.default_rng(seed), np.ones((side + 20,) * 3, bool)
    courses = rng.normal(size=(count, 1, 3)) * stretch
    courses /= np.linalg.norm(courses, axis=2, keepdims=True)
    points = (
        rng.uniform(-side / 2, 1.5 * side, (count, 1, 3))
        + np.arange(-3 * side, 3 * side, 0.4)[:, None] * courses
    )
    is_off_axis[tuple(points[((points >= 0) & (points < side + 20)).all(axis=2)].astype(int).T)] = False
    return (ndimage.distance_transform_edt(is_off_axis) < radius - 0.12)[10:-10, 10:-10, 10:-10].astype(
        np.uint8
    )


def test_from_numbers_alone(cli):
    status, said = cli("run", *FIBRES, "read.voxel_size=0.5", "phase=0", "properties=[tortuosity]", "out=a")
    assert status == 0, said
    sample, found = recon.read("a/samples/sample_001.tif"), metrics_in("a")
    assert (sample.counts.tolist(), sample.voxel_size) == ([51200, 12800], (0.5,) * 3)
    assert (found["objects"]["kind"], found["objects"]["diameter"]) == ("fibres", pytest.approx(3))
    assert 1.1 < found["transport"]["tortuosity"]["z"]["samples"] < 1.4
    assert cli("run", "a/config.yaml", "out=b")[0] == 0
    np.testing.assert_array_equal(recon.read("b/samples/sample_001.tif"), sample)
    assert cli("sample", "a/model.safetensors", "fraction=0.3", "phase=0", "n=1", "out=c")[0] == 0
    assert recon.read("c/samples/sample_000.tif").mask(1).mean() == 0.3
    words = re.search(
        r"recon run (method=objects[^<]*)", Path("a/report.html").read_text("utf-8").split("draws them")[1]
    )
    assert cli("run", *words[1].split(), "shape=40", "n=2", "out=d")[0] == 0
    np.testing.assert_array_equal(recon.read("d/samples/sample_001.tif"), sample)


def test_python_needs_no_image_either():
    found = recon.run(method="objects", fraction=0.5, binder=0.1, radius=4, n=1, shape=20)
    assert found.samples[0].fractions.tolist() == [0.4, 0.5, 0.1]
    assert recon.fit(method="objects", kind="foam", fraction=0.1).sample(1, (30, 40))[0].shape == (30, 40)


def test_a_model_keeps_its_shape_and_its_limits():
    model = recon.fit(method="objects", fraction=0.5, radius=3, shape=(8, 20, 30))
    assert model.sample(1)[0].shape == (8, 20, 30)
    with pytest.raises(recon.ReconError, match="no room"):
        model.sample(1, fraction=0.9)


def test_a_sweep_is_a_design_study(cli):
    words = [
        *FIBRES[:3],
        "fraction=0.1,0.4",
        "shape=32",
        "n=1",
        "phase=0",
        "properties=[tortuosity]",
        "axes=z",
    ]
    assert cli("run", "-m", *words, "out=a")[0] == 0
    rows = pd.read_csv("a/results.csv")
    assert rows[rows.quantity == "fraction"].value.tolist() == pytest.approx([0.9, 0.6], abs=1e-4)
    open_, dense = rows[rows.quantity == "tortuosity"].value
    assert open_ < dense


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("method=objects", "fraction=0.2"),
        ("fraction=0.2", "Give an image"),
        ("method=objects fraction=0.8", "from 0 to 0.6"),
        ("method=objects fraction=0.5 method.binder=0.5", "no pores"),
        ("method=objects fraction=0.2 method.orientation=[-1,1,1]", "eigenvalue"),
        ("method=objects fraction=0.2 method.kind=fibers", "fibres"),
        ("method=objects fraction=0.2 refine=anneal", "curves"),
        ("example:section method=objects method.binder=0.1", "no image"),
        ("example:section method=objects method.kind=foam method.spread=0.1", "does not go with"),
    ],
)
def test_a_mistake_is_refused_and_nothing_is_written(cli, words, cause):
    status, said = cli("run", *words.split(), "out=a")
    assert (status, cause in said, Path("a").exists()) == (2, True, False), said


def test_the_orientation_of_fibres_in_a_volume_is_their_own():
    volume = cylinders(64, 2.27, 150, (0.2, 1, 2))
    fibres = recon.fit(
        volume, "objects", kind="fibres", search_steps=1, search_side=8
    ).fit.best.medium.objects
    courses = np.random.default_rng(0).normal(size=(150, 3)) * (0.2, 1, 2)
    courses /= np.linalg.norm(courses, axis=1, keepdims=True)
    np.testing.assert_allclose(fibres.orientation, courses.T @ courses / 150, atol=0.1)


def test_given_numbers_are_held():
    keys = tiny("objects") | {
        "kind": "fibres",
        "radius": 2.5,
        "aspect": 9,
        "roughness": 0.05,
        "search_steps": 3,
    }
    medium = recon.fit(blobs((64, 64)), "objects", **keys).fit.best.medium
    assert (medium.objects.kind, medium.radius, medium.objects.aspect) == ("fibres", (2.5,) * 3, 9)
    assert medium.roughness == (0, 0.05, 0)


@pytest.mark.slow
def test_fibres_are_found_in_three_slices_and_conduct_as_they_should():
    volume = cylinders(200, 3.27, 1100, (1, 0.15, 1))
    model = recon.fit([volume.take(90, k) for k in range(3)], normals=["z", "y", "x"], search_side=24)
    medium = model.fit.best.medium
    assert (medium.objects.kind, model.fit.rivals, model.fit.fits) == ("fibres", [], True)
    assert medium.radius[0] == pytest.approx(3.27, rel=0.05)
    assert np.diagonal(medium.objects.orientation) == pytest.approx((0.48, 0.04, 0.48), abs=0.12)
    ours, real = (
        np.mean([*recon.transport.tortuosity(image[:128, :128, :128] == 1, "zx").values()])
        for image in (np.asarray(model.sample(1, 128)[0]), volume)
    )
    assert ours == pytest.approx(real, rel=0.25)


def with_fit(method, matches, chance):
    """The file of a model of one slice that has found these."""
    model = recon.fit(blobs((64, 64), (0.7,)), method, phase=1, normals=["z"], **tiny(method))
    kept = {name: array for name, array in model.all_arrays().items() if not name.startswith("objects/")}
    fit = replace(
        model.fit, matches=[Match(medium_of(keys), True, misfit) for keys, misfit in matches], chance=chance
    )
    type(model)(method, model.settings, model.material, kept | fit.to_arrays()).save("model.safetensors")
    assert ObjectFit.from_arrays(recon.load_model("model.safetensors").arrays).matches == fit.matches
    return "model.safetensors"


@pytest.mark.parametrize("method", ["objects", "patterns"])
def test_kinds_that_fit_equally_are_both_reported(cli, method):
    kinds = [{"kind": "foam", "radius": 7}, {"radius": 3, "packed": False}, {"kind": "fibres"}]
    file = with_fit(method, zip(kinds, (0.02, 0.022, 0.04), strict=True), 0.02)
    status, said = cli("sample", file, "n=1", "shape=40", "properties=[tortuosity]", "out=a")
    assert (status, "fit foam and grains equally" in said) == (0, True), said
    found = metrics_in("a")["objects"]["tortuosity_by_kind"]
    assert [*found] == ["foam", "grains"]
    assert found["foam"]["1"]["z"] < (found["grains"]["1"]["z"] or np.inf)


def test_no_transport_is_stated_where_no_kind_fits(cli):
    y, x = np.indices((96, 96))
    recon.write("rings.tif", (np.abs(np.hypot(y % 16 - 8, x % 16 - 8) - 5) < 1.2).astype(np.uint8))
    recon.write("volume.tif", blobs((24, 24, 24)))
    words = ["rings.tif", "shape=[24,24,24]", "n=1", *tiny_words("patterns")]
    status, said = cli("run", *words, "out=a")
    assert (status, "No kind of object fits" in said) == (0, True), said
    assert cli("sample", "a/model.safetensors", "shape=24x24x24", "properties=[tortuosity]", "out=b")[0] == 0
    for folder in "ab":
        assert "transport" not in metrics_in(folder)
        assert "misfit" in metrics_in(folder)["withheld"]
        assert "tortuosity" not in Path(folder, "results.csv").read_text("utf-8-sig")
    assert cli("run", *words, "truth=volume.tif", "out=c")[0] == 0
    assert "transport" in metrics_in("c")
