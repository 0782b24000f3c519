"""A measure of one's own goes wherever the built-in ones go."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import recon
from recon.evaluation.metrics import MeasureError
from tests.shapes import blobs

pytestmark = pytest.mark.usefixtures("no_plugins", "blank_plots")
MODULE = """
import recon

class Rows(recon.Measure):
    name, unit = "fullest_row", "voxels"

    def of(self, image):
        return image.where(self.phase).sum(axis=-1).max()
"""


class Share(recon.Measure):
    name, margin, shapes = "share", 0.2, []

    def of(self, image):
        self.shapes.append(image.shape)
        return {"in": image.where(self.phase).mean(), "out": 1 - image.where(self.phase).mean()}


def test_a_module_in_the_working_folder_reaches_every_result(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("my_measures.py").write_text(MODULE)
    recon.write("rock.tif", rock := blobs((64, 64), (0.7,), 2))
    own = "properties=[my_measures:Rows]"
    assert cli("properties", "rock.tif", own, "out=p")[0] == 0
    found = json.loads(Path("p/properties.json").read_text())["fullest_row"]
    assert found == {"value": (rock == 1).sum(axis=1).max(), "unit": "voxels"}

    assert cli("run", "rock.tif", "-m", "seed=0,1", "method=grf", "n=3", "shape=24", own, "out=s")[0] == 0
    mean = np.mean(
        [(np.asarray(recon.read(f)) == 1).sum(axis=1).max() for f in Path("s/1/samples").iterdir()]
    )
    assert json.loads(Path("s/1/metrics.json").read_text())["verdict"]["fullest_row"]["samples"] == mean
    assert "fullest_row (voxels)" in Path("s/1/report.html").read_text("utf-8")
    with Path("s/summary.csv").open(encoding="utf-8") as file:
        assert float(list(csv.DictReader(file))[1]["fullest_row_samples"]) == pytest.approx(mean)


@pytest.mark.parametrize(("level", "verdict"), [(0.7, "same"), (0.4, "differs")])
def test_the_verdict_tests_it_within_its_margin(level, verdict, rng):
    recon.register_measure(Share)
    real, *samples = (rng.random((side, side)) > own for side, own in [(128, 0.7), *[(32, level)] * 8])
    found = recon.compare(real, samples, properties="share", phase=1).verdict["share"]
    assert found["verdict"] == verdict
    assert found["margin"] == pytest.approx(0.2 * found["reference"])


def test_its_cost_bounds_the_windows_and_its_needs_are_checked(monkeypatch, rng):
    monkeypatch.setattr(recon.register_measure(Share), "shapes", [])
    monkeypatch.setattr(Share, "most_voxels", 400)
    recon.compare(rng.random((128, 128)) > 0.7, [rng.random((64, 64)) > 0.7], properties="share")
    assert set(Share.shapes) == {(20, 20)}
    monkeypatch.setattr(Share, "dimensions", (3,))
    with pytest.raises(recon.ReconError, match="not defined for a 2D image"):
        recon.properties(blobs((16, 16)), "share")


@pytest.mark.parametrize("name", ["tortuosity", "transport", "s2", "fraction", "two words"])
def test_a_name_that_results_have_already_is_refused(name):
    with pytest.raises(recon.ReconError, match="taken, or is no plain word"):
        recon.register_measure(type("Own", (Share,), {"name": name}))


def test_no_key_of_a_result_is_free_to_be_taken():
    rock = blobs((48, 48), (0.7,), 2)
    results = (
        recon.compare(rock, rock.T),
        recon.describe(rock),
        recon.properties(rock, ["tortuosity", "permeability"]),
    )
    for name in {key for own in results for key in own.to_dict()} | results[0].verdict.keys():
        with pytest.raises(recon.ReconError, match="taken"):
            recon.register_measure(type("Own", (Share,), {"name": name}))


def test_any_property_is_a_torchmetric():
    recon.register_measure(Share)
    half, quarter = (torch.arange(4).expand(1, 4, 4) < columns for columns in (2, 1))
    metric = MeasureError("share")
    metric.update(half, quarter)
    metric.update(preds=quarter)
    assert {name: float(error) for name, error in metric.compute().items()} == pytest.approx(
        {"share_in": 50, "share_out": 100 / 6}
    )
    blocked = torch.cat([half, half.mT])  # It counts as conducting nothing, so the mean tortuosity is 2.
    assert float(
        MeasureError("tortuosity", keys={"axes": "y"})(blocked, half)["tortuosity_y"]
    ) == pytest.approx(100)
