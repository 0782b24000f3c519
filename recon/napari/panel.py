"""What the panels share: a layer and some fields make a command, which is shown and can be run."""

import itertools
import shlex
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from napari import Viewer
from napari.layers import Image, Labels
from qtpy import QtWidgets as widgets
from qtpy.QtCore import Qt, QUrl
from qtpy.QtGui import QDesktopServices

from recon.errors import ReconError
from recon.napari import layers
from recon.napari.command import Command
from recon.reporting.page import shown

NO_INPUT = "recon_shows_only"  # In the metadata of a layer that is no material.


class Panel(widgets.QWidget):
    """A subclass adds its fields with `row`, and has `words` and `show_result`."""

    verb: str
    action: str  # On the button.
    example_keys: str

    def __init__(self, napari_viewer: Viewer, hint: str) -> None:
        super().__init__()
        self.viewer, self.job, self.out = napari_viewer, Command(self), Path()
        self._form, self._is_cancelled = widgets.QFormLayout(), False
        self.source, self.keys = widgets.QComboBox(), widgets.QLineEdit(placeholderText=self.example_keys)
        self.source.setSizeAdjustPolicy(
            widgets.QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self.folder, self.button = widgets.QLineEdit("outputs"), widgets.QPushButton(self.action)
        self.command = widgets.QPlainTextEdit(
            readOnly=True, maximumHeight=64, toolTip="This repeats the work."
        )
        self.progress = widgets.QProgressBar(visible=False)
        self.status = widgets.QLabel(wordWrap=True, textFormat=Qt.TextFormat.PlainText)
        self.table, self.log = widgets.QTableWidget(visible=False), widgets.QPlainTextEdit(readOnly=True)
        self.report = widgets.QPushButton("Open the report", visible=False)
        self.table.setEditTriggers(widgets.QAbstractItemView.EditTrigger.NoEditTriggers)
        self.table.verticalHeader().hide()
        self.table.verticalHeader().setDefaultSectionSize(22)
        self.log.setLineWrapMode(widgets.QPlainTextEdit.LineWrapMode.NoWrap)
        self.log.setStyleSheet("font-family: monospace; font-size: 8pt")
        self.setMinimumWidth(430)
        column = widgets.QVBoxLayout(self)
        column.addWidget(widgets.QLabel(hint, wordWrap=True))
        column.addLayout(self._form)
        for each in (self.button, self.progress, self.status):
            column.addWidget(each)
        column.addWidget(self.table, 4)
        column.addWidget(self.report)
        column.addWidget(self.log, 1)
        self.row("image", self.source)
        self.add_fields()
        self.row("more keys", self.keys)
        self.row("results in", self.folder)
        self._form.addRow("command", self.command)
        self.button.clicked.connect(self._start_or_cancel)
        self.report.clicked.connect(self._open_report)
        self.job.said.connect(self.log.appendPlainText)
        self.job.advanced.connect(self._advance)
        self.job.ended.connect(self._end)
        for name in ("inserted", "removed", "renamed"):
            getattr(self.viewer.layers.events, name).connect(self._list_layers)
        self.viewer.layers.events.inserted.connect(self.notice)
        self._list_layers()

    def notice(self, event: Any) -> None:
        """A new segmentation is what the user will go on with."""
        if event.value.name.startswith("segmented"):
            self.source.setCurrentText(event.value.name)

    def add_fields(self) -> None:
        raise NotImplementedError

    def words(self, out: Path) -> list[str]:
        """Those of the fields, for a command that writes into `out`."""
        raise NotImplementedError

    def show_result(self, layer: Any) -> None:
        """That in `out`, of the command on `layer`."""
        raise NotImplementedError

    def save_inputs(self) -> None:
        """Those that no file holds go beside the results, so that the command can be repeated."""
        if not self._source_words():
            layers.save(self.layer, self.out / "image.tif")

    def row(self, label: str, field: Any) -> Any:
        self._form.addRow(label, field)
        signals = (getattr(field, name, None) for name in ("currentTextChanged", "textChanged", "toggled"))
        next(filter(None, signals)).connect(self.show_command)
        return field

    @property
    def layer(self) -> Any:
        return self.source.currentData()

    def add(self, found: Iterable[layers.LayerData], over: Any) -> None:
        """At the place of the layer `over`."""
        for data, attributes, kind in found:
            shift = attributes.get("translate", [0])[-1]
            place = [0] * 3 + [*over.translate[:-1], over.translate[-1] + shift]
            attributes["metadata"][NO_INPUT] = attributes["name"].startswith(tuple(layers.FIELDS))
            getattr(self.viewer, f"add_{kind}")(
                data, **attributes | {"translate": place[-len(attributes["scale"]) :]}
            )

    def fill_table(self, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        self.table.setColumnCount(len(header))
        self.table.setHorizontalHeaderLabels(header)
        self.table.setRowCount(len(rows))
        for (at, row), column in itertools.product(enumerate(rows), range(len(header))):
            self.table.setItem(at, column, widgets.QTableWidgetItem(shown(row[column])))
        self.table.resizeColumnsToContents()
        self.table.show()

    def show_command(self, *_: object) -> None:
        if self.job.is_running:
            return
        self.button.setEnabled(self.layer is not None)
        try:
            words = [] if self.layer is None else ["recon", *self._all_words(self._next_folder())]
            self.command.setPlainText(shlex.join(words) or "Open an image first.")
        except ValueError as error:  # A quote that is not closed yet.
            self.command.setPlainText(str(error))

    def _source_words(self) -> Sequence[str]:
        origin = layers.origin_of(self.layer)
        return origin.words if origin else ()

    def _all_words(self, out: Path) -> list[str]:
        source = self._source_words() or [str(out / "image.tif")]
        return [self.verb, *source, *self.words(out), *shlex.split(self.keys.text())]

    def _next_folder(self) -> Path:
        folders = (Path(self.folder.text()).expanduser() / f"{self.verb}-{k}" for k in itertools.count(1))
        return next(folder for folder in folders if not folder.exists())

    def _list_layers(self, *_: object) -> None:
        listed = [
            each
            for each in self.viewer.layers
            if isinstance(each, Image | Labels) and not each.metadata.get(NO_INPUT)
        ]
        chosen = self.layer
        self.source.blockSignals(True)
        self.source.clear()
        for each in listed:
            self.source.addItem(each.name, each)
        self.source.setCurrentIndex(next((k for k, each in enumerate(listed) if each is chosen), 0))
        self.source.blockSignals(False)
        if self.layer is not chosen or chosen is None:
            self.source.currentTextChanged.emit(self.source.currentText())

    def _start_or_cancel(self) -> None:
        self._is_cancelled = self.job.is_running
        if self._is_cancelled:
            self.status.setText("Stopping…")
            self.job.cancel()
            return
        self.show_command()
        self.out, self._worked_on = self._next_folder(), self.layer
        try:
            words = self._all_words(self.out)
            self.save_inputs()
        except (ValueError, OSError) as error:
            self.status.setText(str(error))
            return
        for each in (self.table, self.report):
            each.hide()
        self.log.clear()
        self.status.setText("Working…")
        self.button.setText("Cancel")
        self.progress.setRange(0, 0)
        self.progress.show()
        self.job.start([*words, f"out={self.out}"])

    def _advance(self, percent: int, task: str) -> None:
        self.progress.setRange(0, 100)
        self.progress.setValue(percent)
        if not self._is_cancelled:
            self.status.setText(task)

    def _end(self, has_succeeded: bool) -> None:
        self.button.setText(self.action)
        self.progress.hide()
        if not has_succeeded:
            last = self.log.toPlainText().rstrip().rpartition("\n")[2].removeprefix("recon: ")
            self.status.setText("Cancelled." if self._is_cancelled else last)
            return
        self.status.setText(f"The results are in {self.out}.")
        self.report.show()
        try:
            self.show_result(self._worked_on)
        except ReconError as error:
            self.status.setText(f"The results are in {self.out}, and cannot be shown. {error}")

    def _open_report(self) -> None:
        QDesktopServices.openUrl(QUrl.fromLocalFile(str(self.out.absolute() / "report.html")))


def choice(*options: str) -> Any:
    box = widgets.QComboBox()
    box.addItems(options)
    return box


def keyed(**fields: str) -> list[str]:
    """The words of the fields that are filled in."""
    return [
        f"{key}={''.join(value.split())}"
        for key, value in fields.items()
        if value.strip() not in ("", "default")
    ]
