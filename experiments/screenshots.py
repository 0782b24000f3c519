"""The pictures of the napari guide. It needs a screen: xvfb-run -s '-screen 0 1600x1000x24' gives one."""

import contextlib
import tempfile
import time
from collections.abc import Callable

import numpy as np
from harness import ROOT
from PIL import Image
from qtpy.QtWidgets import QApplication
from scipy import ndimage
from segmenting import painted

from recon import config
from recon.napari.viewer import opened


def until(is_done: Callable[[], object]) -> None:
    settled = time.monotonic() + 1
    while not is_done() or time.monotonic() < settled:
        QApplication.processEvents()
        time.sleep(0.01)


def screenshots() -> None:
    viewer = opened(["example:scan"], config.compose({}).read)
    viewer.window.resize(1400, 820)
    segment, measure, generate = viewer.window.dock_widgets.values()

    def save(name: str) -> None:
        viewer.reset_view()
        until(lambda: True)
        pixels = viewer.screenshot(canvas_only=False, flash=False)
        Image.fromarray(pixels).convert("RGB").quantize(256).save(
            ROOT / f"docs/pictures/napari_{name}.png", optimize=True
        )

    def run(panel) -> None:
        panel.button.click()
        until(lambda: not panel.job.is_running)

    segment.paint.click()
    z = viewer.dims.current_step[0]
    phases = (ndimage.gaussian_filter(viewer.layers[0].data[z], 1) > 120).astype(np.uint8) + 1
    strokes = painted(phases, np.random.default_rng(0)) * (np.arange(96) < 60)
    for value in (1, 2):
        y, x = np.nonzero(strokes == value)
        segment.strokes.data_setitem((np.full_like(y, z), y, x), value)
    until(segment.preview.data.any)
    save("segment")
    run(segment)
    measure.parent().raise_()
    run(measure)
    viewer.layers["segmented"].visible = False
    save("measure")
    viewer.layers["concentration_x"].visible = False
    generate.parent().raise_()
    generate.method.setCurrentText("pyramid")
    generate.count.setValue(2)
    run(generate)
    save("generate")
    viewer.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        screenshots()
