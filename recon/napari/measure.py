"""The panel of `recon properties` and `recon describe`."""

from pathlib import Path
from typing import Any

import pandas
from napari import Viewer
from qtpy.QtWidgets import QLineEdit

from recon.napari.panel import Panel, choice, keyed
from recon.napari.reader import results_in
from recon.reporting import results

FIELD_KEYS = {"tortuosity": "fields", "permeability": "fields", "drainage": "saturation_field"}
DESCRIPTORS = "descriptors"
COLUMNS = ["quantity", "value", "low", "high", "unit", "axis", "phase"]


class Measure(Panel):
    action, example_keys = "Measure", "read.voxel_size=2.5 windows=0"

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(
            napari_viewer,
            "Figures with their 95 % intervals. The concentration, the speed of the flow or the order of "
            "drainage becomes a layer.",
        )

    def add_fields(self) -> None:
        self.what = self.row("measure", choice(*FIELD_KEYS, DESCRIPTORS))
        self.axis = self.row("along", choice("x", "y", "z"))
        self.phase = self.row("phase", QLineEdit(placeholderText="the pores, if the image tells them"))

    @property
    def verb(self) -> str:  # type: ignore[override]
        return "describe" if self.what.currentText() == DESCRIPTORS else "properties"

    def words(self, out: Path) -> list[str]:
        what = self.what.currentText()
        self.axis.setEnabled(what != DESCRIPTORS)
        solved = (
            {"properties": what, "axes": self.axis.currentText(), FIELD_KEYS[what]: "true"}
            if what in FIELD_KEYS
            else {}
        )
        return keyed(phase=self.phase.text(), **solved)

    def show_result(self, layer: Any) -> None:
        table = pandas.read_csv(self.out / results.FILE, dtype={"phase": str, "unit": str})
        whole = table[table.window.isna()].fillna({"axis": "", "phase": ""}).replace({"unit": {"1": ""}})
        whole["quantity"] = whole.quantity.str.replace("_", " ")
        self.fill_table(COLUMNS, whole[COLUMNS].to_numpy().tolist())
        self.add(results_in(self.out), layer)
