"""The report: one HTML file with everything inside it."""

import base64
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import numpy as np

from recon.reporting.pictures import png
from recon.storage import PathLike, write_text


class Picture(NamedTuple):
    data: bytes
    caption: str = ""
    width: int = 350  # CSS pixels
    is_pixelated: bool = False

    @classmethod
    def of(cls, pixels: np.ndarray, caption: str, zoom: float) -> "Picture":
        return cls(png(pixels), caption, round(pixels.shape[1] * zoom), zoom >= 1)


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def __str__(self) -> str:
        cells = [[shown(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join(
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
        )


@dataclass
class Section:
    title: str
    note: str = ""
    table: Table | None = None
    rows: list[list[Picture]] = field(default_factory=list)
    warnings: Sequence[str] = ()


def shown(value: Any) -> str:
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "–"
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if 1000 <= abs(float(value)) < 1e9 else f"{value:.4g}"
    return str(value)


def percent(error: float | None) -> str:
    return shown(None) if error is None else f"{error:.1f} %"


def write_report(
    path: PathLike, title: str, summary: str, sections: Sequence[Section], command: str | None = None
) -> None:
    pages = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    pages.filters |= {"shown": shown, "base64": lambda data: base64.b64encode(data).decode()}
    source = resources.files("recon.reporting").joinpath("templates/report.html").read_text("utf-8")
    page = pages.from_string(source)
    write_text(path, page.render(title=title, summary=summary, sections=sections, command=command))
