"""The panel of `recon run`."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from napari import Viewer
from qtpy.QtWidgets import QLineEdit, QSpinBox

from recon import config
from recon.napari.panel import Panel, choice, keyed
from recon.napari.reader import results_in

UPSCALERS = ("lssr",)


class Generate(Panel):
    verb, action, example_keys = "run", "Fit and sample", "method.quality=draft seed=1"

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(
            napari_viewer,
            "New images of the material, beside the original. The default fit takes minutes, and that of "
            "grf seconds.",
        )

    def add_fields(self) -> None:
        methods = (name for name in config.choices("method") if name not in UPSCALERS)
        self.method = self.row("method", choice("default", *methods))
        self.count = self.row("samples", QSpinBox(minimum=1, maximum=1000, value=4))
        self.shape = self.row("shape", QLineEdit(placeholderText="the image's; or 128, or 64x128x96"))
        self.phase = self.row("phase", QLineEdit(placeholderText="the pores, if the image tells them"))

    def words(self, out: Path) -> list[str]:
        return keyed(
            method=self.method.currentText(),
            n=self.count.text(),
            shape=self.shape.text(),
            phase=self.phase.text(),
        )

    def show_result(self, layer: Any) -> None:
        verdict = json.loads((self.out / "metrics.json").read_text("utf-8")).get("verdict", {})
        rows = [
            [name.replace("_", " "), found["verdict"], "fitted: no evidence" * found["fitted"]]
            for name, found in verdict.items()
        ]
        self.fill_table(["samples and original", "verdict", ""], rows)
        self.add(results_in(self.out, layer.scale[-1] * (layer.extent.data[1, -1] + 1)), layer)
        dims, (first, last) = self.viewer.dims, self.viewer.layers[-1].extent.world
        # A slice beyond the samples would show nothing of them.
        dims.set_point(
            range(dims.ndim - len(last), dims.ndim), np.clip(dims.point[-len(last) :], first, last).tolist()
        )
        self.viewer.reset_view()
