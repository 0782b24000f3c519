"""`descriptors=[s2,c2,…]`. They share a phase's mask, and a pass over a lazy image, so are one measure."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np

from recon import descriptors, progress
from recon.config import flatten
from recon.evaluation import catalogue, curve_sections, large
from recon.evaluation.catalogue import S2_ALONG_AXES, Entries, Scope
from recon.evaluation.measures.base import Measure, Measurement, Request
from recon.evaluation.measures.geometry import figures_of
from recon.evaluation.measures.labels import Figures
from recon.evaluation.pieces import Pieces
from recon.evaluation.pooling import pooled
from recon.image import Microstructure
from recon.image.microstructure import axis_names, number
from recon.kernels.cuda import to_device
from recon.reporting import plots
from recon.reporting.page import Picture, Section, Table
from recon.resources import using_device

MAX_PLOTTED_PHASES = 8
# The descriptors that give figures, and the part of each that is needed for those.
IN_WINDOWS = {"s2": S2_ALONG_AXES, "c2": "c2", "chords": "chords", "minkowski": "minkowski"}


class Curves(Measure):
    """Its content has the entries of all `phases`, and the `cross_correlation` of each pair."""

    name, key, is_per_phase = "curves", "descriptors", False

    def __init__(self, request: Request, chosen: list[str]) -> None:
        super().__init__(request, None)
        self.chosen, self.scope, self.phases = chosen, cast(Scope, request.scope), request.phases
        self.values, self.axes = [*map(number, request.phases.values)], axis_names(request.ndim)
        self.is_crossed = "s2" in chosen and len(self.values) <= MAX_PLOTTED_PHASES

    @classmethod
    def names(cls) -> tuple[str, ...]:
        return tuple(catalogue.DESCRIPTORS)

    @classmethod
    def asked_for(cls, request: Request, names: Sequence[str]) -> list[Self]:
        """Always one, since the fractions are taken whatever is named."""
        return [cls(request, [name for name in cls.names() if name in (names or request.default)])]

    def of(self, image: Microstructure) -> Measurement:
        phases = {}
        with progress.track("describe", len(self.values)) as advance:
            for value in self.values:
                phases[value] = catalogue.measure_phase(image, value, self.chosen, self.scope)
                advance(len(phases))
        if not self.is_crossed:
            return Measurement({"phases": phases}, {})
        with self.scope.seconds.stage("cross_correlation"), using_device(self.scope.device):
            pairs = itertools.combinations(self.values, 2)
            crossed = {f"{a},{b}": self._cross_correlation(image, a, b) for a, b in pairs}
        return Measurement({"phases": phases, "cross_correlation": crossed}, {})

    def _cross_correlation(self, image: Microstructure, *pair: float) -> Any:
        scope = replace(self.scope, inside=image.inside)
        first, second = (to_device(image.where(value), scope.device) for value in pair)
        found = descriptors.cross_correlation(first, second, scope.max_lag, scope.periodic)
        return catalogue.per_pair_inside(catalogue.on_host(found), scope)

    def of_all(self, pieces: Pieces, seconds: progress.Stopwatch) -> Measurement:
        if image := pieces.large:
            phases, pairs = large.measure_lazily(image, self.values, self.chosen, self.scope, self.is_crossed)
            return Measurement(
                {"phases": phases} | ({"cross_correlation": pairs} if self.is_crossed else {}), {}
            )
        first, *others = parts = [self.of(piece) for piece in pieces]
        if not others:
            return first
        content = pooled([part.content for part in parts])
        for value, entries in content["phases"].items():
            entries["fraction"] = self.phases.fraction_of(value)  # The images may differ in size.
        return Measurement(content, {}, parts=parts)

    def for_windows(self, shape: Sequence[int]) -> Self:
        measure, lag = super().for_windows(shape), min(self.scope.max_lag, min(shape) - 1)
        measure.scope = replace(self.scope, max_lag=lag, periodic=False, seconds=progress.Stopwatch())
        measure.chosen = [IN_WINDOWS[name] for name in self.chosen if name in IN_WINDOWS]
        measure.is_crossed, measure.is_side_by_side = False, self.scope.device == "cpu"
        return measure

    def figures(self, found: Measurement) -> Figures:
        return figures_of(found.content["phases"], self.scope, len(self.axes))

    def entries(self, found: Measurement) -> dict[str, Any]:
        scope, lags = self.scope, np.arange(self.scope.max_lag + 1)
        facts = {"unit": scope.unit, "periodic": scope.periodic, "connectivity": scope.connectivity}
        return facts | {"distance": {d: lags * scope.step(d) for d in (*self.axes, "radial")}} | found.content

    def table(self, found: Measurement) -> Table:
        """The descriptors that are one number, with a column for each phase."""
        columns = {value: dict(_scalars(entries)) for value, entries in found.content["phases"].items()}
        names = dict.fromkeys(name for column in columns.values() for name in column)
        rows = [[name, *(column.get(name) for column in columns.values())] for name in names]
        return Table([f"lengths in {self.scope.unit}", *(f"phase {value}" for value in columns)], rows)

    def points(self, found: Measurement) -> Iterator[list[Any]]:
        """The rows of descriptors.csv."""
        for value, entries in found.content["phases"].items():
            for name, scalar in _scalars(entries):
                descriptor, _, part = name.partition(".")
                yield [value, descriptor, part, None, None, scalar]
            for panel, series in catalogue.curves(entries, self.scope):
                yield from self._points(value, panel, series)
        for pair, series in self._crossed(found).items():
            yield from self._points(pair, catalogue.Panel("cross_correlation", ""), series)

    def _points(self, phase: object, panel: catalogue.Panel, series: plots.Series) -> Iterator[list[Any]]:
        label = panel.x_label.format(unit=self.scope.unit).replace("µ", "u")
        for name, curve in series.items():
            yield from ([phase, panel.path, name, x, label, y] for x, y in zip(*curve, strict=True))

    def sections(self, found: Measurement) -> list[Section]:
        phases, label = found.content["phases"], f"distance ({self.scope.unit})"
        plotted = sorted(phases, key=lambda value: value != self.phases.of_interest)[:MAX_PLOTTED_PHASES]
        parts = [curve_sections.curves(f"Phase {value}", self.scope, [phases[value]]) for value in plotted]
        drawn = [
            Picture(plots.plot(f"Phases {pair}", label, [s])) for pair, s in self._crossed(found).items()
        ]
        return [*parts, Section("Cross-correlations", rows=[drawn])] if drawn else parts

    def _crossed(self, found: Measurement) -> dict[str, plots.Series]:
        return {
            pair: {axis: (np.arange(len(y)) * self.scope.step(axis), y) for axis, y in curves.items()}
            for pair, curves in found.content.get("cross_correlation", {}).items()
        }


def _scalars(entries: Entries) -> Iterator[tuple[str, Any]]:
    return ((name, value) for name, value in flatten(entries) if np.ndim(value) == 0)
