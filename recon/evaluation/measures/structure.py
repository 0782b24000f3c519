"""What every verdict tests of a phase: its fraction, surface and topology, and its curves at a few lags."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

from recon.evaluation import large
from recon.evaluation.catalogue import S2_ALONG_AXES, Scope
from recon.evaluation.equivalence import MARGINS
from recon.evaluation.measures.base import Measure, Measurement, Request, Sides, Summaries, Tested
from recon.evaluation.measures.labels import Label
from recon.evaluation.subvolumes import most_windows
from recon.image import Microstructure
from recon.progress import Stopwatch

MEASURED = (S2_ALONG_AXES, "c2", "lineal_path", "chords", "minkowski")
LAGS = (1, 2, 4, 8, 16, 32)
# A share that is nearer than 0.05 to an end rests on a few features, and is too skewed for the tests.
TESTED_BETWEEN = {"c2": (0.05, math.inf), "lineal_path": (0.05, math.inf), "chords": (0.05, 0.95)}


class Structure(Measure):
    name, key = "structure", "verdict"

    def __init__(self, request: Request, phase: float) -> None:
        super().__init__(request, phase)
        window = request.window or ()
        self.most_voxels, self.most_windows = math.prod(window), most_windows(window)
        self.max_lag = min(LAGS[-1], min(window) // 2)
        self.scope = replace(cast(Scope, request.scope), max_lag=self.max_lag, periodic=False)
        self.is_side_by_side = self.scope.device == "cpu"

    def of(self, image: Microstructure) -> Measurement:
        """Curves are freed of the fraction, whose scatter would hide any difference in their shape."""
        scope = replace(self.scope, seconds=Stopwatch())  # Windows that run side by side have one stage.
        entries = large.measure_phases(image, [self.phase], MEASURED, scope)[self.phase]
        fraction, lags = entries["fraction"], [lag for lag in LAGS if lag <= self.max_lag]
        numbers = {
            "fraction": fraction,
            "surface": entries["minkowski"]["surface_density"],
            "euler": entries["minkowski"]["euler"],
            "connected_fraction": entries["connected_fraction"],
        }
        scales = {
            "s2": (fraction**2, fraction * (1 - fraction)),
            "c2": (0, fraction),
            "lineal_path": (0, fraction),
        }
        for name, (offset, scale) in scales.items():
            numbers |= {
                f"{name}: {axis}, lag {lag}": (curve[lag] - offset) / scale if scale else 0.0
                for axis, curve in entries[name].items()
                for lag in lags[1:]  # At a lag of 1, the curves only repeat the surface.
            }
        numbers |= {
            f"chords: {axis}, up to {lag}": shares[: lag + 1].sum()
            for axis, shares in entries["chords"].items()
            for lag in lags
        }
        return Measurement({}, {Label(label): float(value or 0) for label, value in numbers.items()})

    def quantities(self, summaries: Summaries) -> Iterator[Tested]:
        parts: dict[str, dict[str, Label]] = {}
        for label, summary in summaries.items():
            name, _, part = label.partition(": ")
            low, high = TESTED_BETWEEN.get(name, (-math.inf, math.inf))
            if low < summary["reference"] < high:
                parts.setdefault(name, {})[part] = label
        return (Tested(name, labels, MARGINS[name]) for name, labels in parts.items())

    def compared(self, summaries: Summaries, sides: Sides) -> dict[str, object]:
        return {}  # The verdict says all of it.
