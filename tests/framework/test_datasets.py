"""Tables of images, and models of their conditions."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import recon
from recon.data import Conditions, PatchDataModule, TrainingSet
from recon.data.table import is_table, read_table
from recon.methods import Capability
from recon.modules import DCGANModule, to_model
from tests.methods.tiny import tiny, tiny_words
from tests.shapes import blobs

pytestmark = pytest.mark.usefixtures("blank_plots")
CLEAN = "path,heat,recipe,split\na.tif,1.5,wet,train\nb.tif,2,dry,train\nsub/c d.tif,-3,wet,test\n"


@pytest.fixture
def table(cli):
    """Writes a table beside three images, and reads it from another folder."""
    for name in ("a.tif", "b.tif", "sub/c d.tif"):
        recon.write(f"data/{name}", blobs((8, 8)))

    def read(content):
        Path("data/images.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        assert is_table("data/images.csv")
        names, rows = read_table("data/images.csv")
        return names, [(Path(path).name, *rest) for path, *rest in rows]

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        "sep=;\n" + CLEAN.replace(",", ";").replace("1.5", "1,5"),
        "The path of each image, 2026\n,,,\n" + CLEAN + ",,,\n\n# checked\n",
        CLEAN.replace(",", " , ").replace("path", "PATH").replace("wet , test", "Wet , Val"),
        CLEAN.replace("heat", "Heat (°C)").encode("cp1252"),
        CLEAN.replace("1.5", "1.5 K").replace(",2,", ",2K,").replace("-3", "\u22123 K").replace("/", "\\"),
        "".join(f"{k - 1 if k else ''},{line},\n" for k, line in enumerate(CLEAN.splitlines())),
        CLEAN.replace("sub/c d.tif", '"sub/c d.tif"').replace(",", "  "),
        CLEAN.replace("b.tif", "path,heat,recipe,split\nb.tif"),
    ],
)
def test_a_table_as_people_save_it(table, content):
    rows = [("a.tif", (1.5, "wet"), False), ("b.tif", (2, "dry"), False), ("c d.tif", (-3, "wet"), True)]
    assert table(content) == (("heat", "recipe"), rows)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("b.tif", "x.tif", "Row 3 names x.tif, and there is no such file"),
        ("b.tif", "./a.tif", "Rows 2 and 3 both name"),
        (",2,", ",,", "Row 3 has no heat"),
        (",2,", ",#N/A,", "Row 3 has no heat"),
        (",2,", ",2O,", "Row 3 has '2O' as its heat"),
        (",2,", ",inf,", "Row 3 has 'inf' as its heat"),
        (",dry,train", "", "Row 3 has no recipe"),
        ("1.5", "1,5", "Row 2 has a cell under no heading"),
        ("test", "later", "Row 4 has the split 'later'"),
        ("recipe", "Heat", "Two columns are named heat"),
        ("path", "file", "No column is named path"),
    ],
)
def test_a_faulty_table_is_refused_with_the_row_and_the_cause(table, old, new, cause):
    with pytest.raises(recon.ReconError, match=cause):
        table(CLEAN.replace(old, new))


def test_fractions_are_exact_at_measured_conditions_and_follow_a_line_between(rng):
    depths, rocks = rng.uniform(1, 9, 12), ["sand", "chalk"] * 6

    def truth(depth, rock):
        return 0.1 + 0.03 * depth + 0.2 * (rock == "sand")

    measured = tuple(zip(depths.tolist(), rocks, strict=True))
    shares = np.array([truth(*each) for each in measured])
    conditions = Conditions(("depth", "rock"), measured, 1e4 * np.column_stack([shares, 1 - shares]))
    for each in [*measured, (5.0, "sand"), (3.3, "chalk")]:
        assert conditions.fractions_at(each)[0] == pytest.approx(truth(*each), abs=1e-4)


def series(folder="series", fractions=(0.2, 0.3, 0.4), copies=2, side=64):
    """Its `heat` is the percentage of phase 1, and the middle one is held out."""
    rows = [
        (f"{folder}/{k}_{copy}.tif", round(100 * share), "test" if k == len(fractions) // 2 else "train")
        for k, share in enumerate(fractions)
        for copy in range(copies)
    ]
    for seed, (path, heat, _) in enumerate(rows):
        recon.write(path, blobs((side, side + 8 * (seed % 2)), (1 - heat / 100,), seed=seed))
    frame = pd.DataFrame(rows, columns=["path", "heat", "split"])
    frame.to_csv(f"{folder}.csv", index=False)
    return frame


def test_each_patch_carries_the_condition_of_its_image(cli):
    data = PatchDataModule(series(fractions=(0.1, 0.5, 0.9)), patch=48, batch_size=40)
    batch = data.training_batch(np.random.default_rng(0))
    is_rich = batch.patches[0][:, 1].mean((1, 2)) > 0
    assert batch.conditions[0][:, 0].tolist() == (2 * is_rich - 1).tolist()
    assert 5 < is_rich.sum() < 35


def test_flow_draws_between_conditions_and_each_is_judged_by_its_own_images(cli):
    series()
    status, said = cli("run", "series.csv", *tiny_words("flow")[1:], "phase=1", "n=8", "shape=128", "out=a")
    assert status == 0, said
    (judged,) = json.loads(Path("a/metrics.json").read_text())["conditions"]
    assert (judged["condition"], judged["images"]) == ({"heat": 30}, "2 image(s), held out")
    assert judged["errors"]["fraction"] < 3
    model = recon.load_model("a/model.safetensors")
    assert model.material.conditions.measured == ((20,), (40,))
    exact = model.sample(1, 40, fraction="exact", condition={"Heat": 25})[0]
    assert exact.mask(1).mean() == pytest.approx(0.25, abs=0.002)
    with pytest.warns(recon.ReconWarning, match="outside the range that was learnt, from 20 to 40"):
        model.sample(1, 40, condition={"heat": 45})

    assert cli("sample", "a/model.safetensors", "n=8", "shape=128", "out=b")[0] == 0
    for samples in (sorted(map(str, Path("b/samples").iterdir())), model.sample(8, 128)):
        found = recon.compare("series.csv", samples, phase=1)
        assert [*found.conditions] == ["heat=20", "heat=40"]
        assert found.errors["fraction"] == max(c.errors["fraction"] for c in found.conditions.values()) < 6
    wrong = recon.compare("series.csv", samples[:1], phase=1, condition={"heat": 40})
    assert wrong.errors["fraction"] > 30
    assert cli("sample", "a/model.safetensors", "-m", "condition.heat=22,38", "n=1", "out=c")[0] == 0
    assert [recon.read(f"c/{k}/samples/sample_000.tif").mask(1).mean() > 0.3 for k in (0, 1)] == [False, True]
    for words, cause in [
        ("condition.heet=30", "Did you mean 'heat'"),
        ("condition.heat=30,40", "should be a number"),
        ("fraction=exact", "one condition"),
    ]:
        status, said = cli("sample", "a/model.safetensors", words)
        assert (status, cause in said) == (2, True), said


@pytest.mark.slow
def test_conditions_are_learnt_and_drawn_on_a_gpu(gpu, cli):
    model = recon.fit(series(), "flow", **tiny("flow"), phase=1, device=gpu)
    for heat in (25, 35):
        samples = model.sample(4, 128, condition={"heat": heat}, device=gpu)
        assert np.mean([sample.mask(1) for sample in samples]) == pytest.approx(heat / 100, abs=0.02)


def test_what_is_held_out_is_not_learnt_and_other_methods_say_that_they_pool(cli):
    frame = series()
    with pytest.warns(recon.ReconWarning, match="learns no conditions"):
        pooled = recon.run(frame, "grf", phase=1, n=1)
    listed = recon.fit([*frame.path[frame.split == "train"]], "grf", phase=1)
    assert all(np.array_equal(pooled.model.arrays[key], array) for key, array in listed.arrays.items())
    assert pooled.comparison.original.name == "1_0.tif"
    untrained = DCGANModule(PatchDataModule(frame), width=4, validation_side=64)
    for model in (listed, to_model(untrained)):
        with pytest.raises(recon.ReconError, match="has no conditions"):
            model.sample(condition={"heat": 30})


def test_a_run_is_not_resumed_once_a_listed_image_has_changed(cli):
    series()
    words = ("run", "series.csv", "method=grf", "n=1", "out=a", "resume=true")
    assert cli(*words)[0] == 0
    recon.write("series/1_0.tif", blobs((64, 64), seed=99))
    assert "content of image differs" in cli(*words)[1]


class Census(recon.Model):
    capabilities, streams_images = frozenset({Capability.SEVERAL_IMAGES, Capability.CONDITIONS}), True

    @classmethod
    def learn(cls, data, settings, context):
        return {"sums": np.array([image.sum() for image in data.images]), "codes": data.codes}

    def draw(self, spec, index):
        raise NotImplementedError


def test_of_a_large_dataset_an_excerpt_is_held_and_the_rest_is_streamed(cli, monkeypatch, no_plugins):
    monkeypatch.setattr("recon.data.dataset.HELD_VOXELS", {2: 6 * 32**2})
    monkeypatch.setattr("recon.data.dataset.LEAST_VOXELS", {2: 32**2})
    frame = series(copies=10, side=48).drop(columns="split")
    data = TrainingSet.read(frame)
    assert [image.shape for image in data.images] == [(32, 32)] * 6
    assert data.conditions == [(20,), (20,), (30,), (30,), (40,), (40,)]
    model = recon.fit(frame, Census)
    assert model.arrays["sums"].tolist() == [np.asarray(recon.read(path)).sum() for path in frame.path]
    assert model.arrays["codes"].ravel().tolist() == [-1] * 10 + [0] * 10 + [1] * 10
    folder = os.path.dirname(frame.path[0])
    assert "from 6 of its 30 images" in cli("fit", folder, "read.stack=false", "method=grf")[1]
    assert recon.fit(frame, tiny("flow") | {"name": "flow"}).sample(1, 32)[0].shape == (32, 32)
