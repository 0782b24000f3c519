"""What a measure's numbers are called."""

import re
from typing import NamedTuple, Self


class Label(str):
    """As reports have it: `critical radius along z (voxels)`. Its parts are the columns of results.csv."""

    quantity: str
    axis: str | None
    unit: str
    is_total: bool  # It grows with the image, so windows give it no error bar.

    def __new__(cls, name: str, axis: str | None = None, unit: str = "", is_total: bool = False) -> Self:
        unit = "voxels" if unit == "voxel" else unit
        self = super().__new__(cls, name + f" along {axis}" * bool(axis) + f" ({unit})" * bool(unit))
        self.quantity = re.sub(r"\W+", "_", name.replace("'", "")).lower()
        self.axis, self.unit, self.is_total = axis, unit, is_total
        return self


class Figure(NamedTuple):
    phase: float | None  # None if it is of all together.
    label: Label


Numbers = dict[Label, float | None]
Figures = dict[Figure, float | None]


def length_unit(voxel_size: object) -> str:
    """Of the descriptors' lengths."""
    return "µm" if voxel_size else "voxel"


def identifier(label: str) -> str:
    """Some loggers take no brackets or apostrophes."""
    return label.partition(" (")[0].replace("'", "").replace(" ", "_")
