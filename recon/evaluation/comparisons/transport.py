"""Comparing transport: the samples' values beside those of same-sized windows of the original."""

from collections import defaultdict
from typing import Any

import numpy as np

from recon import transport
from recon.errors import by
from recon.evaluation.properties import TransportProblem
from recon.image import Microstructure
from recon.progress import Stopwatch
from recon.reporting import pictures, plots
from recon.reporting.page import Picture, Section, Table, percent, shown
from recon.reporting.sections import PICTURE_WIDTH

SIDES = ("samples", "reference")
UNITS = {"permeability": "permeability (voxel²)", "permeability_md": "permeability (mD)"}


class TransportComparison:
    def __init__(self, problem: TransportProblem, phase: float, seconds: Stopwatch) -> None:
        self.problem, self.phase, self.seconds = problem, phase, seconds
        self.results: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self.fields: dict[str, dict[str, np.ndarray]] = {}
        self.shape: tuple[int, ...] = ()  # Of what was solved of the first sample.

    def add(self, side: str, image: Microstructure) -> None:
        self.shape = self.shape or image.shape
        wanted = not self.fields.get(side)
        found, fields = self.problem.run(image, self.phase, self.seconds, wanted)
        self.results[side].append(found)
        self.fields[side] = self.fields.get(side) or fields

    def to_dict(self) -> dict[str, Any]:
        """For each property and axis: both sides' values, their means, and the error."""
        names = [n for n in self.results["samples"][0] if n.removesuffix("_md") in self.problem.properties]
        summary = {name: {a: self._compare(name, a) for a in self.problem.axes} for name in names}
        velocities = [self.fields.get(side, {}).get("velocity") for side in SIDES]
        if velocities[0] is not None and velocities[1] is not None:
            return summary | {"speed_ks": transport.compare_speeds(velocities[0], velocities[1])._asdict()}
        return summary

    def _compare(self, name: str, axis: str) -> dict[str, Any]:
        values = {side: [r.get(name, {}).get(axis) for r in self.results[side]] for side in SIDES}
        found, wanted = (_mean(name, values[side]) for side in SIDES)
        error = 100 * abs(found / wanted - 1) if found is not None and wanted else None
        known = {side: [value for value in values[side] if value is not None] for side in SIDES}
        spreads = {side: float(np.std(own, ddof=1)) if len(own) > 1 else None for side, own in known.items()}
        return {"samples": found, "reference": wanted, "error": error, "std": spreads, "each": values}

    def table(self) -> Table:
        rows = [
            [
                f"{UNITS.get(name, name)} along {axis}",
                *(_with_spread(row[side], row["std"][side], row["each"][side]) for side in SIDES),
                percent(row["error"]),
            ]
            for name, by_axis in self.to_dict().items()
            if name != "speed_ks"
            for axis, row in by_axis.items()
        ]
        if not self.results["reference"]:
            return Table(["", "samples"], [row[:2] for row in rows])
        return Table(["", "samples", "real windows", "error"], rows)

    def section(self) -> Section:
        shots, speeds = [], {}
        for side, label in (("reference", "original"), ("samples", "sample")):
            for name, field in self.fields.get(side, {}).items():
                if name == "velocity":
                    histogram = transport.speed_histogram(field)
                    speeds[side] = [{"speed": (histogram["speed"], histogram["density"])}]
                pixels = pictures.heat(np.linalg.norm(field, axis=0) if name == "velocity" else field)
                shots.append(Picture.of(pixels, f"{label}: {name}", PICTURE_WIDTH / max(pixels.shape)))
        note = (
            f"Solved on {by(self.shape)} voxels. Means ± standard deviations, with the range in brackets. "
            "A blocked image counts as conducting nothing. "
            "The pictures are of the first open axis, summed through y in 3D."
        )
        if len(speeds) == 2:
            distance = self.to_dict()["speed_ks"]["statistic"]
            note += f" The speeds' Kolmogorov-Smirnov distance is {distance:.3f}."
            lines = speeds["reference"], speeds["samples"]
            shots.append(Picture(plots.plot("Speeds", "speed over its mean", *lines, {"xscale": "log"})))
        return Section("Transport", note, self.table(), [shots])


def _mean(name: str, values: list[float | None]) -> float | None:
    """Tortuosities are averaged as conductances, so that a blocked image has a place."""
    if name == "tortuosity":
        conductance = sum(1 / value for value in values if value)
        return len(values) / conductance if conductance else None
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def _with_spread(mean: float | None, spread: float | None, values: list[float | None]) -> str:
    known = [value for value in values if value is not None]
    text = shown(mean) + (
        "" if spread is None else f" ± {spread:.2g} ({shown(min(known))} to {shown(max(known))})"
    )
    return text + (f", {blocked} blocked" if (blocked := len(values) - len(known)) else "")
