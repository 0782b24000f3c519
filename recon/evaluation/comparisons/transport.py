"""Comparing transport: the samples' values beside those of same-sized windows of the original."""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from recon.errors import by
from recon.evaluation import subvolumes
from recon.evaluation.comparisons.speeds import SpeedComparison
from recon.evaluation.fitted import marked
from recon.evaluation.phases import Phases, of_phase
from recon.evaluation.pooling import harmonic_mean
from recon.evaluation.properties import TransportProblem
from recon.evaluation.significance import Group, Place, overlaps
from recon.evaluation.verdict import Contrast
from recon.image import Microstructure, blocks
from recon.progress import Stopwatch
from recon.reporting import plots, sections
from recon.reporting.page import Picture, Section, Table, percent, shown
from recon.resources import single_threaded_blas

SIDES = ("samples", "reference")
UNITS = {"permeability": "permeability (voxel²)", "permeability_md": "permeability (mD)"}
# Unasked, a solve has at most so many conducting voxels, and each side gets windows up to so many in all.
WINDOW_NODES, SIDE_NODES = 420_000, 3 << 20
LEAST_WINDOWS, MOST_WINDOWS = 8, 16
LARGEST_WINDOW = 200**3
LOOSE_TOLERANCE = 0.02  # The tortuosity is then right to about 0.1 %, far within its scatter.


class TransportComparison:
    name = "transport"

    def __init__(self, problem: TransportProblem, phases: Phases, seconds: Stopwatch) -> None:
        self.problem, self.seconds = replace(problem, with_speeds=True), seconds
        self.phase, self.tag = problem.phase, phases.tag(problem.phase)
        self.speeds = SpeedComparison()
        self.results: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self.fields: dict[str, dict[str, np.ndarray]] = {}
        self.shape: tuple[int, ...] = ()  # Of what is solved: the first sample, or a window.
        self.places: list[Place] = []  # Of the real windows.
        self.most = LEAST_WINDOWS

    def add_sample(self, sample: Microstructure, count: int) -> None:
        """One of `count` samples."""
        pieces = subvolumes.pieces(sample, count)
        self.shape = self.shape or pieces[0].shape
        self._solve("samples", pieces)

    def add_references(self, volumes: Sequence[Microstructure]) -> None:
        self.places, windows = subvolumes.spread_over(volumes, self.shape, max(self.most, len(volumes)))
        self._solve("reference", windows)

    def _solve(self, side: str, images: Sequence[Microstructure]) -> None:
        solved = self.problem.run_all(images, self.seconds, not self.fields.get(side))
        for image, (found, fields) in zip(images, solved, strict=True):
            self._keep(side, image, found, fields)

    def _keep(
        self, side: str, image: Microstructure, found: dict[str, Any], fields: dict[str, np.ndarray]
    ) -> None:
        self.speeds.add(side, found.pop("speeds", {}))
        self.results[side].append(found | {"fraction": image.fractions[image.values == self.phase].sum()})
        self.fields[side] = self.fields.get(side) or fields

    def contrasts(self) -> dict[str, dict[str, Contrast]]:
        """For the verdict. It has nothing to test without real windows, or where a flow has no bound."""
        found: dict[str, dict[str, Contrast]] = defaultdict(dict)
        for name, axis in itertools.product(
            self.problem.properties if self.places else (), self.problem.axes
        ):
            row = self._compare(name, axis)
            ours, theirs = (_nearly_normal(name, row["each"][side]) for side in SIDES)
            if np.isfinite([*ours, *theirs]).all():
                groups = Group.of(ours), Group.of(theirs, overlaps(self.places))
                found[name][axis] = Contrast(*groups, (row["samples"], row["reference"]))
        return found

    def to_dict(self) -> dict[str, Any]:
        """For each property and axis: both sides' values, their means, and the error."""
        names = [n for n in self.results["samples"][0] if n.removesuffix("_md") in self.problem.properties]
        summary = {name: {a: self._compare(name, a) for a in self.problem.axes} for name in names}
        return summary | ({"speed_ks": self.speeds.to_dict()} if self.speeds.axes else {})

    def _compare(self, name: str, axis: str) -> dict[str, Any]:
        values = {side: [r.get(name, {}).get(axis) for r in self.results[side]] for side in SIDES}
        return summary_of(values, *(_mean(name, values[side]) for side in SIDES))

    def table(self, fitted: Collection[str] = ()) -> Table:
        rows = {
            marked(f"{of_phase(UNITS.get(name, name), self.tag)} along {axis}", name in fitted): row
            for name, by_axis in self.to_dict().items()
            if name != "speed_ks"
            for axis, row in by_axis.items()
        }
        return sides_table(rows, bool(self.results["reference"]), "blocked")

    def section(self, fitted: Collection[str] = ()) -> Section:
        shots = []
        for side, label in (("reference", "original"), ("samples", "sample")):
            shots += sections.flows(self.fields.get(side, {}), f"{label}: {{}}")
        note = (
            f"Solved in {len(self.results['samples'])} piece(s) of the samples and {len(self.places)} of the "
            f"original, of {by(self.shape)} voxels. Means ± standard deviations, with the range in brackets. "
            "A blocked image counts as conducting nothing. "
            "The pictures are of the first open axis, summed through y in 3D."
        )
        if self.speeds.axes:
            distances = ", ".join(
                f"{d:.3f} along {axis}" for axis, d in self.speeds.to_dict()["by_axis"].items()
            )
            note += f" The Kolmogorov-Smirnov distance of the speeds' mean histograms is {distances}."
            shots.append(self.speeds.picture())
        return Section(
            of_phase("Transport", self.tag), note, self.table(fitted), [self._against_the_fraction(), shots]
        )

    def _against_the_fraction(self) -> list[Picture]:
        """Samples should lie among the real windows, whatever their fractions."""
        drawn = []
        for name, axis in itertools.product(
            self.problem.properties if self.phase is not None else (), self.problem.axes
        ):
            points = {
                label: [(r["fraction"], r[name][axis]) for r in self.results[side] if r[name][axis]]
                for side, label in (("reference", "real windows"), ("samples", "samples"))
            }
            if any(points.values()):
                title = f"{name.capitalize()} along {axis}"
                drawn.append(Picture(plots.scatter(title, "fraction", UNITS.get(name, name), points)))
        return drawn


class UnaskedTransport(TransportComparison):
    """The tortuosity that every comparison of volumes gets: in windows, so that its cost is bounded."""

    def __init__(
        self, problem: TransportProblem, phases: Phases, seconds: Stopwatch, shape: Sequence[int]
    ) -> None:
        super().__init__(replace(problem, tolerance=LOOSE_TOLERANCE), phases, seconds)
        fraction = sum(map(phases.fraction_of, problem.conducting))
        self.shape = blocks.bounded(shape, min(WINDOW_NODES / max(fraction, 1e-9), LARGEST_WINDOW))
        nodes = max(fraction * math.prod(self.shape), 1)
        self.most = int(np.clip(SIDE_NODES // nodes, LEAST_WINDOWS, MOST_WINDOWS))
        self.waiting: list[Microstructure] = []

    def add_sample(self, sample: Microstructure, count: int) -> None:
        windows = subvolumes.tiles(sample.largest_box(), self.shape, -(-self.most // count))
        # Copies, so that the samples need not stay in memory.
        self.waiting += [w.changed(np.array(w)) for w in windows[: max(self.most - len(self.waiting), 1)]]

    def add_references(self, volumes: Sequence[Microstructure]) -> None:
        self._solve("samples", self.waiting)
        self.waiting = []
        super().add_references(volumes)

    def _solve(self, side: str, images: Sequence[Microstructure]) -> None:
        """Small solves are faster with one core each."""
        solved = self.problem.run_all(images, Stopwatch(), True, self.problem.device == "cpu")
        with self.seconds.stage("tortuosity"), single_threaded_blas():
            for image, (found, fields) in zip(images, solved, strict=True):
                self._keep(side, image, found, fields)


def _nearly_normal(name: str, values: list[float | None]) -> np.ndarray:
    """Tortuosity and permeability have long tails. Their inverse and their cube root have not."""
    if name == "tortuosity":
        return np.array([1 / value if value else 0.0 for value in values])
    known = np.array([value or 0.0 for value in values])
    return np.cbrt(known) if name == "permeability" else known


def _mean(name: str, values: list[float | None]) -> float | None:
    """Tortuosities are averaged as conductances, so that a blocked image has a place."""
    if name == "tortuosity":
        return harmonic_mean(values)
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def summary_of(
    values: dict[str, list[float | None]], found: float | None, wanted: float | None
) -> dict[str, Any]:
    """One quantity as metrics.json has it, from each side's values and from their two means."""
    error = 100 * abs(found / wanted - 1) if found is not None and wanted else None
    known = {side: [value for value in values[side] if value is not None] for side in SIDES}
    spreads = {side: float(np.std(own, ddof=1)) if len(own) > 1 else None for side, own in known.items()}
    return {"samples": found, "reference": wanted, "error": error, "std": spreads, "each": values}


def sides_table(summaries: dict[str, dict[str, Any]], has_reference: bool, lacking: str) -> Table:
    """`lacking` is the word for the images that have no value."""
    rows = [
        [
            label,
            *(_with_spread(row[side], row["std"][side], row["each"][side], lacking) for side in SIDES),
            percent(row["error"]),
        ]
        for label, row in summaries.items()
    ]
    if not has_reference:
        return Table(["", "samples"], [row[:2] for row in rows])
    return Table(["", "samples", "real windows", "error"], rows)


def _with_spread(mean: float | None, spread: float | None, values: list[float | None], lacking: str) -> str:
    known = [value for value in values if value is not None]
    text = shown(mean) + (
        "" if spread is None else f" ± {spread:.2g} ({shown(min(known))} to {shown(max(known))})"
    )
    return text + (f", {count} {lacking}" if (count := len(values) - len(known)) else "")
