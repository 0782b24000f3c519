"""Each panel, driven in a real viewer. test_plugin.py runs this on a virtual screen."""

import json
import shlex
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import tifffile
from qtpy.QtWidgets import QApplication

import recon
from recon import config
from recon.napari import layers
from recon.napari.viewer import opened
from recon.output.record import Record
from tests.image.test_strokes import scan_of, strokes_on
from tests.shapes import blobs

pytestmark = [
    pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning"),
    pytest.mark.usefixtures("blank_plots"),
]
TRUTH = blobs((32, 48, 40), (0.33,), 2.5)


def until(is_done):
    deadline = time.monotonic() + 300
    while not is_done():
        assert time.monotonic() < deadline
        QApplication.processEvents()
        time.sleep(0.01)


def run(panel):
    panel.button.click()
    assert panel.button.text() == "Cancel", panel.status.text()
    until(lambda: panel.button.text() != "Cancel")


def rows_of(table):
    return {
        table.item(row, 0).text(): [table.item(row, k).text() for k in range(1, table.columnCount())]
        for row in range(table.rowCount())
    }


@pytest.fixture
def viewer(cli, monkeypatch):
    monkeypatch.setattr("sys.excepthook", lambda *error: errors.append(error))  # Qt would only print them.
    errors = []
    recon.write("my scan.tif", recon.Microstructure(scan_of(TRUTH, 5), (3, 2, 2)))
    viewer = opened(["my scan.tif"], config.compose({}).read)
    yield viewer
    viewer.close()
    assert errors == []


def panel_of(viewer, name):
    return viewer.window.dock_widgets[f"{name} (microrecon)"]


def test_napari_opens_a_file_with_the_plugin(viewer):
    recon.write("a.nrrd", recon.Microstructure(TRUTH, (3, 2, 0.5)))
    (layer,) = viewer.open("a.nrrd", plugin="microrecon")
    assert (layer.scale.tolist(), str(layer.units[0]), layer.contrast_limits) == (
        [3, 2, 0.5],
        "micrometer",
        [0, 1],
    )


def test_paint_correct_and_apply(viewer, cli):
    panel, strokes = panel_of(viewer, "Segment"), strokes_on(TRUTH, depth=1)
    viewer.dims.set_current_step(0, 16)
    panel.paint.click()
    panel.strokes.data_setitem(np.nonzero(strokes == 1), 1)
    until(lambda: "only one class" in panel.status.text())
    panel.strokes.data_setitem(np.nonzero(strokes == 2), 2)
    until(lambda: panel.preview.data.any())
    assert np.mean(panel.preview.data[16] == TRUTH[16] + 1) > 0.93
    panel.strokes.undo()
    until(lambda: not panel.preview.data.any())
    panel.strokes.redo()
    viewer.dims.order = (1, 0, 2)
    viewer.dims.set_current_step(1, 5)
    until(lambda: panel.preview.data[:, 5].all())

    run(panel)
    found = viewer.layers["segmented"]
    assert np.mean(found.data[:, 5] == panel.preview.data[:, 5]) > 0.995
    assert (found.scale.tolist(), panel_of(viewer, "Measure").layer) == ([3, 2, 2], found)
    program, *words = shlex.split(panel.command.toPlainText())
    assert (program, cli(*words, "out=again")[0]) == ("recon", 0)
    assert np.mean(tifffile.imread("again/segmented.tif") == found.data) > 0.999
    assert layers.origin_of(found)
    found.paint((3, 3, 3), 5)
    assert not layers.origin_of(found)


@pytest.mark.parametrize(
    ("what", "field"),
    [("tortuosity", "concentration"), ("permeability", "speed"), ("drainage", "saturation")],
)
def test_measure(viewer, what, field):
    panel = panel_of(viewer, "Measure")
    viewer.add_labels(TRUTH, name="=mine", scale=(2, 2, 2), units="um")  # No file holds it.
    panel.source.setCurrentText("=mine")
    panel.what.setCurrentText(what)
    run(panel)
    rows, shown = rows_of(panel.table), viewer.layers[f"{field}_x"]
    assert float(rows["fraction"][0]) == pytest.approx(np.mean(TRUTH == 0), abs=1e-4)
    assert (rows["surface"][3], shown.data[TRUTH == 1].any(), shown.data[TRUTH == 0].any()) == (
        "1/m",
        False,
        True,
    )
    assert panel.source.findText(shown.name) == -1
    if what == "tortuosity":
        assert float(rows[what][0]) == pytest.approx(
            recon.transport.tortuosity(TRUTH == 0, "x")["x"], rel=1e-3
        )


def test_saved_strokes_are_taken_up_again(viewer):
    viewer.open(recon.write("strokes.tif", strokes_on(TRUTH, depth=1)), plugin="microrecon")
    (panel := panel_of(viewer, "Segment")).paint.click()
    until(lambda: panel.preview.data.any())
    z = round(viewer.dims.point[0] / 3)
    assert np.mean(panel.preview.data[z] == TRUTH[z] + 1) > 0.93


def test_a_colour_layer_is_saved_as_it_is_previewed(viewer, rng):
    colours = rng.integers(256, size=(40, 50, 3), dtype=np.uint8)
    layers.save(viewer.add_image(colours, rgb=True, scale=(500, 250), units="nm"), Path("colours.tif"))
    (layer,) = viewer.open("colours.tif", plugin="microrecon")
    np.testing.assert_array_equal(layer.data, colours)
    assert (layer.rgb, layer.scale.tolist()) == (True, [0.5, 0.25])


def test_a_mistake_is_shown(viewer):
    panel = panel_of(viewer, "Measure")
    panel.keys.setText("windws=3")
    run(panel)
    assert ("Did you mean 'windows'" in panel.status.text(), len(viewer.layers)) == (True, 1)


def test_generate(viewer):
    panel = panel_of(viewer, "Generate")
    panel.method.setCurrentText("grf")
    panel.count.setValue(2)
    panel.shape.setText("24")
    viewer.dims.set_current_step(0, 30)
    assert panel.command.toPlainText() == "recon run 'my scan.tif' method=grf n=2 shape=24"
    run(panel)
    original, first, second = (layer.extent.world for layer in viewer.layers)
    assert original[1, -1] < first[0, -1] < first[1, -1] < second[0, -1]
    assert viewer.dims.point[0] <= first[1, 0]
    verdict = json.loads((panel.out / "metrics.json").read_text())["verdict"]
    assert rows_of(panel.table)["fraction"] == [verdict["fraction"]["verdict"], "fitted: no evidence"]


def test_a_fit_is_cancelled_and_leaves_nothing_half_written(viewer):
    panel = panel_of(viewer, "Generate")
    panel.method.setCurrentText("flow")
    panel.button.click()
    until(lambda: panel.progress.value() > 0)
    workers = psutil.Process().children(recursive=True)
    panel.button.click()
    assert panel.status.text() == "Stopping…"
    until(lambda: panel.status.text() == "Cancelled.")
    assert "Interrupted" in panel.log.toPlainText()
    until(lambda: not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in workers))
    record = Record.read(panel.out)
    assert (all(map(record.owns, record.files)), [*Path().rglob(".partial*")], len(viewer.layers)) == (
        True,
        [],
        1,
    )
