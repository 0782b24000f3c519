"""Archie's and Kozeny and Carman's laws, through the windows of an image."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from recon.evaluation.phases import of_phase
from recon.reporting import plots
from recon.reporting.page import Picture, Section, Table
from recon.reporting.results import Row

LEAST_WINDOWS = 3
NAMES = {"formation_factor": "Archie", "permeability": "Kozeny-Carman"}


class WindowLaw(NamedTuple):
    """F = φ^−m or k = C φ³ / (1 − φ)², by least squares in the logarithms. Each has one `coefficient`."""

    quantity: str
    phase: float
    axis: str
    unit: str
    points: list[tuple[float, float]]  # Each window's fraction and value.

    @property
    def coefficient(self) -> float:
        fractions, values = np.transpose(self.points)
        x, y = np.log(fractions), np.log(values)
        if self.quantity == "formation_factor":
            return float(-(x @ y) / (x @ x))
        return float(np.exp(np.mean(y - 3 * x + 2 * np.log1p(-fractions))))

    def at(self, fractions: np.ndarray) -> np.ndarray:
        if self.quantity == "formation_factor":
            return fractions**-self.coefficient
        return self.coefficient * fractions**3 / (1 - fractions) ** 2

    def to_dict(self) -> dict[str, Any]:
        fractions, values = np.transpose(self.points)
        facts = {"law": NAMES[self.quantity], "phase": self.phase, "axis": self.axis}
        scatter = 100 * np.log(values / self.at(fractions)).std(ddof=1)
        return facts | {"coefficient": self.coefficient, "unit": self.unit, "scatter": scatter}

    def picture(self, title: str) -> Picture:
        along = np.linspace(min(self.points)[0], max(self.points)[0])
        unit, lines = self.unit * (self.unit != "1"), {NAMES[self.quantity]: (along, self.at(along))}
        return Picture(plots.scatter(title, "porosity", unit, {"windows": self.points}, lines))


def laws_of(rows: Sequence[Row]) -> list[WindowLaw]:
    """A window that conducts nothing is left out."""
    rows, points = [row for row in rows if row.window is not None and row.value], defaultdict(list)
    fractions = {row[:4]: row.value for row in rows if row.quantity == "fraction" and row.value != 1}
    for row in rows:
        if row.quantity in NAMES and row[:4] in fractions:
            points[row.quantity, row.phase, row.axis, row.unit].append((fractions[row[:4]], row.value))
    return [WindowLaw._make([*key, pairs]) for key, pairs in points.items() if len(pairs) >= LEAST_WINDOWS]


def sections(laws: Sequence[WindowLaw]) -> list[Section]:
    has_phases = len({law.phase for law in laws}) > 1
    titles = [
        of_phase(
            f"{law.quantity.replace('_', ' ').capitalize()} along {law.axis}",
            law.phase if has_phases else None,
        )
        for law in laws
    ]
    fits = [law.to_dict() for law in laws]
    rows = [
        [title, *(fit[key] for key in ("law", "coefficient", "unit", "scatter"))]
        for title, fit in zip(titles, fits, strict=True)
    ]
    note = (
        "Archie's F = φ^−m, and Kozeny and Carman's k = C φ³ / (1 − φ)², through the windows that conduct. "
        "For spheres of diameter d, C is d² / 180. The closed sides of a small window lower its transport."
    )
    table = Table(["", "law", "m or C", "unit", "scatter (%)"], rows)
    pictures = [law.picture(title) for title, law in zip(titles, laws, strict=True)]
    return [Section("Against the porosity", note, table, [pictures])] if laws else []
