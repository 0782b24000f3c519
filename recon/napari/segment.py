"""The panel of `recon segment`, with a preview that follows the brush."""

from pathlib import Path
from typing import Any

import numpy as np
from napari import Viewer
from napari.qt.threading import create_worker
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QPushButton, QSpinBox

from recon.errors import ReconError
from recon.image import Microstructure, write
from recon.image.blocks import Window
from recon.napari import layers
from recon.napari.layers import STROKES
from recon.napari.panel import NO_INPUT, Panel
from recon.napari.reader import results_in
from recon.workflow.segment import Preview

SETTLING_MS = 60  # A slider that is dragged asks for one preview, and not one for each slice.


class Segment(Panel):
    verb, action, example_keys = "segment", "Apply to the whole image", "seed=1"

    def __init__(self, napari_viewer: Viewer) -> None:
        self.strokes: Any = None
        self.preview: Any = None
        self._painted_on: Any = None
        self._is_busy = self._is_stale = False
        super().__init__(
            napari_viewer,
            "Paint each phase with a label of its own, and paint again where the preview is wrong. Without "
            "strokes, the image is cut at thresholds.",
        )
        self._timer = QTimer(self, singleShot=True, interval=SETTLING_MS)
        self._timer.timeout.connect(self._start_preview)
        self.viewer.dims.events.point.connect(self._ask_for_preview)
        self.viewer.dims.events.order.connect(self._ask_for_preview)

    def notice(self, event: Any) -> None:
        """This panel stays with the scan."""

    def add_fields(self) -> None:
        self.paint = self.row("", QPushButton("Paint"))
        self.outside = self.row(
            "outside",
            QSpinBox(
                maximum=255,
                specialValueText="no label",
                toolTip="The label of a holder, or of burnt-in text.",
            ),
        )
        self.paint.clicked.connect(self._begin)
        self.outside.valueChanged.connect(self._ask_for_preview)

    @property
    def _has_strokes(self) -> bool:
        return self.layer is self._painted_on and self.strokes in self.viewer.layers

    def words(self, out: Path) -> list[str]:
        if not self._has_strokes:
            return []
        return [f"labels={out / STROKES}", *[f"outside={self.outside.value()}"] * bool(self.outside.value())]

    def save_inputs(self) -> None:
        super().save_inputs()
        if self._has_strokes:
            write(self.out / STROKES, Microstructure(self.strokes.data, self._engine.image.voxel_size))

    def show_result(self, layer: Any) -> None:
        for each in (self.preview, self.strokes):  # They would cover the result. Paint shows them again.
            if each in self.viewer.layers:
                each.visible = False
        self.add(results_in(self.out), layer)

    def _begin(self) -> None:
        """Or go back to the strokes that this image has."""
        if self.layer is None:
            return
        if not self._has_strokes:
            try:
                self._engine = Preview(layers.image_of(self.layer))
            except ReconError as error:
                self.status.setText(str(error))
                return
            saved = [
                each
                for each in self.viewer.layers
                if each.name == STROKES and each.data.shape == self._engine.image.shape
            ]
            data = np.array(saved[0].data) if saved else np.zeros(self._engine.image.shape, np.uint8)
            for each in saved:  # Its file may have no scale, and would then spoil the slider's steps.
                each.visible, each.scale, each.units = False, self.layer.scale, self.layer.units
            self._painted_on, self.preview = self.layer, self._labels("preview", 0.35, np.zeros_like(data))
            self.strokes = self._labels("strokes", 1, data)
            self.preview.editable, self.strokes.brush_size = False, 3
            for event in (self.strokes.events.paint, self.strokes.events.data, self.preview.events.visible):
                event.connect(self._ask_for_preview)
            # Undo and redo send no event of their own, and this one comes with every change of slice too.
            self.strokes.events.set_data.connect(self._ask_for_preview)
        for each in (self.preview, self.strokes):
            if each in self.viewer.layers:
                self.viewer.layers.move(self.viewer.layers.index(each), len(self.viewer.layers))
                each.visible = True
        self.viewer.layers.selection.active, self.strokes.mode = self.strokes, "paint"
        self.status.setText("Choose the label at the left, or with the keys - and =.")
        self.show_command()
        self._ask_for_preview()

    def _labels(self, name: str, opacity: float, data: np.ndarray) -> Any:
        over = self.layer
        place = {key: getattr(over, key) for key in ("scale", "translate", "units", "axis_labels")}
        return self.viewer.add_labels(data, name=name, opacity=opacity, metadata={NO_INPUT: True}, **place)

    def _ask_for_preview(self, *_: object) -> None:
        if self._has_strokes and self.preview.visible and self.viewer.dims.ndisplay == 2:
            self._timer.start()

    def _start_preview(self) -> None:
        self._is_stale = self._is_busy
        if self._is_busy or not self._has_strokes or self.preview not in self.viewer.layers:
            return
        self._is_busy, window = True, self._slice()
        worker = create_worker(
            self._attempt,
            self._engine,
            Microstructure(self.strokes.data),
            window,
            self.outside.value() or None,
        )
        worker.returned.connect(self._show_preview)
        worker.finished.connect(self._go_on)
        worker.start()

    @staticmethod
    def _attempt(engine: Preview, labels: Microstructure, window: Window, outside: int | None) -> Any:
        try:
            return engine, window, engine.of(labels, window, outside)
        except ReconError as error:
            return engine, window, error

    def _show_preview(self, answer: tuple[Preview, Window, Any]) -> None:
        engine, window, found = answer
        if engine is not self._engine:
            return
        is_shown = not isinstance(found, ReconError)
        self.preview.data[window] = found if is_shown else 0
        self.preview.refresh()
        if self.preview.visible and not self.job.is_running:
            self.status.setText("The preview is of this slice." if is_shown else str(found))

    def _go_on(self) -> None:
        self._is_busy = False
        if self._is_stale:
            self._start_preview()

    def _slice(self) -> Window:
        dims, shape = self.viewer.dims, self._engine.image.shape
        point = np.round(self.strokes.world_to_data(dims.point)).clip(0, np.subtract(shape, 1)).astype(int)
        shown = [axis - (dims.ndim - len(shape)) for axis in dims.displayed]
        return tuple(
            slice(0, side) if axis in shown else slice(at, at + 1)
            for axis, (at, side) in enumerate(zip(point.tolist(), shape, strict=True))
        )
