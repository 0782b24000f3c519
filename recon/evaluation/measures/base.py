"""What the measures share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from recon import cluster
from recon.evaluation.phases import of_phase
from recon.evaluation.pieces import Pieces
from recon.evaluation.pooling import Interval, interval_of_mean, pooled, with_interval
from recon.image import Microstructure
from recon.progress import Stopwatch
from recon.reporting import plots
from recon.reporting.page import Picture, Section, Table
from recon.reporting.sections import PICTURE_WIDTH


@dataclass
class Measurement:
    """Of one image."""

    content: dict[str, Any]  # For the JSON file.
    numbers: dict[str, float | None]  # For tables, by label.
    curves: plots.Series = field(default_factory=dict)
    pixels: np.ndarray | None = None
    arrays: dict[str, np.ndarray] = field(default_factory=dict)  # For files of their own.
    intervals: dict[str, Interval] = field(default_factory=dict)  # Of the `numbers` that are means.

    def to_dict(self) -> dict[str, Any]:
        return self.content | ({"intervals": self.intervals} if self.intervals else {})

    def pictures(self, caption: str) -> list[Picture]:
        if self.pixels is None:
            return []
        return [Picture.of(self.pixels, caption, PICTURE_WIDTH / max(self.pixels.shape[:2]))]


class Measure(ABC):
    """Building one checks its keys."""

    name: ClassVar[str]  # In the config, and in the JSON files.
    title: ClassVar[str]
    note: ClassVar[str]
    caption: ClassVar[str] = ""  # Of the picture.
    plot_labels: ClassVar[tuple[str, str]] = ("", "")  # The title of the curves' plot, and its abscissa.
    tested: ClassVar[dict[str, str]]  # From a quantity of the verdict to how the labels of its parts begin.
    follows_from: ClassVar[dict[str, str]] = {}  # Likewise for the numbers that a fitted quantity settles.
    phase: float | None = None  # The one that it measures, unless it is of all together.

    @abstractmethod
    def of(self, image: Microstructure, is_pictured: bool = True) -> Measurement: ...

    def of_all(self, pieces: Pieces, seconds: Stopwatch) -> Measurement:
        with seconds.stage(self.name):
            if pieces.count == 1:
                return self.of(next(iter(pieces)))
            return self.pooled(list(cluster.mapped(self.of, pieces, side_by_side=False)), pieces)

    def pooled(self, found: Sequence[Measurement], pieces: Pieces) -> Measurement:
        """The mean of `pieces`, with the first one's picture."""
        curves = {}
        for name in found[0].curves:
            x, ys = plots.stacked([each.curves[name] for each in found])
            curves[name] = x, ys.mean(axis=0)
        content, numbers = (
            pooled([getattr(each, part) for each in found]) for part in ("content", "numbers")
        )
        intervals = {
            label: interval_of_mean([each.numbers.get(label) for each in found]) for label in numbers
        }
        return Measurement(content, numbers, curves, found[0].pixels, intervals=intervals)

    def check(self, shape: Sequence[int], originals: Sequence[Microstructure]) -> None:  # noqa: B027
        """Refuse, before the long work, what cannot be measured."""

    def plot(self, lines: Sequence[Measurement], samples: Sequence[Measurement] = ()) -> list[Picture]:
        drawn, dashed = ([each.curves for each in side if each.curves] for side in (lines, samples))
        drawn, dashed = (drawn, dashed) if drawn else (dashed, [])
        return [Picture(plots.plot(*self.plot_labels, drawn, dashed))] if drawn else []

    def table(self, found: Measurement, tag: float | None = None) -> Table:
        rows = [
            [label, with_interval(value, found.intervals.get(label))]
            for label, value in found.numbers.items()
        ]
        return Table([of_phase(self.name, tag), ""], rows)

    def section(self, found: Measurement, tag: float | None = None) -> Section:
        pictures = [*self.plot([found]), *found.pictures(self.caption)]
        return Section(of_phase(self.title, tag), self.note, self.table(found), [pictures])
