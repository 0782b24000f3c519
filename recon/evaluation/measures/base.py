"""What the measures share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from recon import cluster
from recon.evaluation.pooling import pooled
from recon.image import Microstructure
from recon.image.lazy import LazyMicrostructure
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

    @abstractmethod
    def of(self, image: Microstructure, is_pictured: bool = True) -> Measurement: ...

    def of_any(self, image: Microstructure) -> Measurement:
        """A lazy image is measured in evenly spread windows."""
        if not isinstance(image, LazyMicrostructure):
            return self.of(image)
        return self.pooled(list(cluster.mapped(self.of, image.windows(), side_by_side=False)), image)

    def pooled(self, found: Sequence[Measurement], image: LazyMicrostructure) -> Measurement:
        """The mean of the windows of `image`, with the first one's picture."""
        curves = {}
        for name in found[0].curves:
            x, ys = plots.stacked([each.curves[name] for each in found])
            curves[name] = x, ys.mean(axis=0)
        content, numbers = (
            pooled([getattr(each, part) for each in found]) for part in ("content", "numbers")
        )
        return Measurement(content, numbers, curves, found[0].pixels)

    def check(self, shape: Sequence[int], originals: Sequence[Microstructure]) -> None:  # noqa: B027
        """Refuse, before the long work, what cannot be measured."""

    def plot(self, lines: Sequence[Measurement], samples: Sequence[Measurement] = ()) -> list[Picture]:
        drawn, dashed = ([each.curves for each in side if each.curves] for side in (lines, samples))
        drawn, dashed = (drawn, dashed) if drawn else (dashed, [])
        return [Picture(plots.plot(*self.plot_labels, drawn, dashed))] if drawn else []

    def table(self, found: Measurement) -> Table:
        return Table([self.name, ""], list(found.numbers.items()))

    def section(self, found: Measurement) -> Section:
        pictures = [*self.plot([found]), *found.pictures(self.caption)]
        return Section(self.title, self.note, self.table(found), [pictures])
