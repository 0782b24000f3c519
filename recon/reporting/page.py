"""The report: one HTML file with everything inside it."""

import base64
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import numpy as np

from recon.reporting.pictures import png
from recon.storage import PathLike, write_text


class ScaleBar(NamedTuple):
    width: float  # CSS pixels
    label: str

    @classmethod
    def of(cls, pixels: int, zoom: float, pixel_size: float | None) -> "ScaleBar":
        """A round length of about a quarter of a picture `pixels` wide. `pixel_size` is in µm."""
        size = pixel_size or 1.0
        most = max(0.4 * pixels, 1) * size
        decade = 10.0 ** math.floor(math.log10(most))
        length = decade * max(digit for digit in (1, 2, 5) if digit * decade <= most * (1 + 1e-9))
        per_micrometre, unit = (1e-3, "mm") if length >= 1000 else (1e3, "nm") if length < 1 else (1, "µm")
        label = (
            f"{length * per_micrometre:g} {unit}" if pixel_size else f"{length:g} voxel{'s' * (length > 1)}"
        )
        return cls(round(length / size * zoom, 1), label)


class Picture(NamedTuple):
    data: bytes
    caption: str = ""
    width: int = 350  # CSS pixels
    is_pixelated: bool = False
    bar: ScaleBar | None = None
    frames: Sequence[tuple[str, bytes]] = ()  # With their labels. A slider shows them in place of `data`.

    @classmethod
    def of(cls, pixels: np.ndarray, caption: str, zoom: float) -> "Picture":
        return cls(png(pixels), caption, round(pixels.shape[1] * zoom), zoom >= 1)

    @classmethod
    def to_scale(cls, pixels: np.ndarray, caption: str, zoom: float, pixel_size: float | None) -> "Picture":
        """With a scale bar. `pixel_size` is a pixel's width in µm."""
        return cls.of(pixels, caption, zoom)._replace(bar=ScaleBar.of(pixels.shape[1], zoom, pixel_size))


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def cut(self, columns: int) -> "Table":
        """With so many beside the first."""
        return Table(self.header[: 1 + columns], [row[: 1 + columns] for row in self.rows])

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
    lead: str = ""  # Stands out, above the table. The note then goes below it.
    row_kinds: Sequence[str] = ()  # For each row of the table: `differs`, `fitted` or nothing.
    is_folded: bool = False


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
    script = _template("slider.js")
    # The page allows this one script alone, by its hash.
    code = {"script": script, "script_hash": hashlib.sha256(script.encode()).digest()}
    page = rendered("report.html", title=title, summary=summary, sections=sections, command=command, **code)
    write_text(path, page)


def rendered(template: str, **content: Any) -> str:
    pages = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    pages.filters |= {"shown": shown, "base64": lambda data: base64.b64encode(data).decode()}
    return pages.from_string(_template(template)).render(content)


def _template(name: str) -> str:
    return resources.files("recon.reporting").joinpath("templates", name).read_text("utf-8")
