"""`properties=[tortuosity,conductivity,permeability]`. They share their solves, so they are one measure."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from recon.evaluation.equivalence import Margin
from recon.evaluation.measures import speeds
from recon.evaluation.measures.base import Measure, Measurement, Request, Sides, Summaries, Tested
from recon.evaluation.measures.labels import Figures, Label, Numbers, identifier
from recon.evaluation.measures.transport_problem import TRANSPORT, TransportProblem
from recon.evaluation.phases import of_phase
from recon.evaluation.pieces import Pieces
from recon.evaluation.pooling import RESISTANCES, pooled_transport, transport_intervals, with_interval
from recon.image import Microstructure, blocks
from recon.progress import Stopwatch, log
from recon.reporting import plots, sections
from recon.reporting.page import Picture, Table

UNITS = dict.fromkeys(TRANSPORT, "") | {"permeability": "voxel²", "permeability_md": "mD"}
# By default a comparison bounds its cost: in conducting voxels of one solve, and of all those of one side.
WINDOW_NODES, SIDE_NODES = 420_000, 3 << 20
LARGEST_WINDOW, MOST_WINDOWS = 200**3, 16
LOOSE_TOLERANCE = 0.02  # The tortuosity is then right to about 0.1 %, far within its scatter.


class Transport(Measure):
    name, lacking = "transport", "blocked"
    needs_connections = True
    note = "The pictures are of the first open axis, summed through y in 3D."
    caption = "{}"  # The name of the field goes there.
    follows_from = {name: name for name in TRANSPORT}  # noqa: RUF012

    def __init__(self, request: Request, problem: TransportProblem) -> None:
        super().__init__(request, problem.phase)
        self.problem = replace(problem, with_speeds=request.window is not None)
        # The axes that no path crosses in a large image, whatever its windows say.
        self.shut: Sequence[str] = ()
        self.has_pictures, self.keeps_fields = True, False
        self.places = {
            Label(name.removesuffix("_md"), axis, unit): (name, axis)
            for (name, unit), axis in itertools.product(UNITS.items(), problem.axes)
            if name.removesuffix("_md") in problem.properties
        }
        if request.window and request.options.properties is None and request.options.conductivities is None:
            fraction = max(sum(map(request.phases.fraction_of, problem.conducting)), 1e-9)
            self.most_voxels = min(WINDOW_NODES / fraction, LARGEST_WINDOW)
            nodes = max(fraction * math.prod(blocks.bounded(request.window, self.most_voxels)), 1)
            self.most_windows = int(np.clip(SIDE_NODES // nodes, self.most_windows, MOST_WINDOWS))
            self.problem = replace(problem, tolerance=LOOSE_TOLERANCE, periodic=False)
            self.is_side_by_side = problem.device == "cpu"

    @classmethod
    def names(cls) -> tuple[str, ...]:
        return TRANSPORT

    @classmethod
    def asked_for(cls, request: Request, names: Sequence[str]) -> list[Self]:
        values, size = request.phases.values, request.voxel_size
        problem = TransportProblem.of(
            request.options, values, request.ndim, size, request.default, request.periodic
        )
        return [cls(request, part) for part in problem.for_each(request.phases)]

    def of(self, image: Microstructure, fields: bool = False) -> Measurement:
        results, flows = replace(self.problem, keeps_fields=fields and self.keeps_fields).run(image, fields)
        arrays: dict[str, Any] = {"flows": flows} | {
            name: results.pop(name, {}) for name in ("speeds", "fields")
        }
        arrays["fraction"] = image.fractions[image.values == self.phase].sum()
        for (name, row), axis in itertools.product(results.items(), self.shut):
            row[axis] = None if name in RESISTANCES else 0.0
        return Measurement(results, self._numbers(results), arrays=arrays)

    def pictured(self, image: Microstructure) -> Measurement:
        return self.of(image, self.has_pictures)

    def _numbers(self, results: dict[str, Any]) -> Numbers:
        return {label: results[name][axis] for label, (name, axis) in self.places.items() if name in results}

    def of_all(self, pieces: Pieces, seconds: Stopwatch) -> Measurement:
        found = super().of_all(pieces, seconds)
        if not pieces.are_whole:
            found.content["percolates"] = {axis: axis not in self.shut for axis in self.problem.axes}
        for axis in (axis for axis, percolates in found.content["percolates"].items() if not percolates):
            through = "" if self.phase is None else f" through phase {self.phase}"
            log.info("No path%s crosses the image along %s, so it conducts nothing.", through, axis)
        if np.inf in found.content.get("permeability", {}).values():
            log.info("The image has no wall to hold the fluid back, so its permeability has no bound.")
        return found

    def pooled(self, found: Sequence[Measurement], pieces: Pieces) -> Measurement:
        means = pooled_transport(each := [measurement.content for measurement in found])
        return Measurement(
            means, self._numbers(means), arrays=found[0].arrays, intervals=transport_intervals(each)
        )

    def for_windows(self, shape: Sequence[int]) -> Self:
        measure = super().for_windows(shape)
        measure.problem = replace(self.problem, tolerance=LOOSE_TOLERANCE, periodic=False)
        measure.is_side_by_side, measure.keeps_fields = self.problem.device == "cpu", False
        return measure

    def figures(self, found: Measurement) -> Figures:
        return self.problem.figures(found.content)

    def entries(self, found: Measurement) -> dict[str, Any]:
        return found.content | ({"intervals": found.intervals} if found.intervals else {})

    def column(self, label: Label) -> str:
        return identifier(of_phase("_".join(self.places[label]), self.tag))

    def logged(self, found: Measurement) -> dict[str, Any]:
        return {f"{name}_{axis}": value for name, row in found.content.items() for axis, value in row.items()}

    def table(self, found: Measurement) -> Table:
        rows = [
            [
                of_phase(name, self.tag),
                *(
                    with_interval(value, found.intervals.get(name, {}).get(axis))
                    for axis, value in row.items()
                ),
            ]
            for name, row in found.content.items()
        ]
        return Table(["", *self.problem.axes], rows)

    def plot(self, lines: Sequence[Measurement], samples: Sequence[Measurement] = ()) -> list[Picture]:
        """Samples should lie among the real windows, whatever their fractions."""
        drawn = []
        for label, (name, axis) in self.places.items() if samples and self.phase is not None else ():
            points: dict[str, Any] = {
                side: [
                    (each.arrays["fraction"], each.numbers[label])
                    for each in found
                    if each.numbers.get(label)
                ]
                for side, found in (("real windows", lines), ("samples", samples))
            }
            if name in TRANSPORT and any(points.values()):
                title = f"{name.capitalize()} along {axis}"
                drawn.append(Picture(plots.scatter(title, "fraction", Label(name, unit=label.unit), points)))
        return drawn + speeds.pictures(_histograms(samples, lines))

    def pictures(self, found: Measurement, caption: str) -> list[Picture]:
        return sections.flows(
            found.arrays["flows"], caption if caption == self.caption else f"{caption}: {{}}"
        )

    def quantities(self, summaries: Summaries) -> Iterator[Tested]:
        for name in self.problem.properties:
            parts = {axis: label for label, (of_property, axis) in self.places.items() if of_property == name}
            yield Tested(name, parts, Margin(0.2, root=3) if name == "permeability" else Margin(self.margin))

    def compared(self, summaries: Summaries, sides: Sides) -> dict[str, Any]:
        content: dict[str, Any] = {}
        for label, summary in summaries.items():
            name, axis = self.places[label]
            content.setdefault(name, {})[axis] = summary
        if test := speeds.kolmogorov_smirnov(_histograms(*sides)):
            content["speed_ks"] = test
        return {self.name: content}

    def remarks(self, sides: Sides) -> str:
        said = "A blocked image counts as conducting nothing."
        if test := speeds.kolmogorov_smirnov(_histograms(*sides)):
            distances = ", ".join(f"{d:.3f} along {axis}" for axis, d in test["by_axis"].items())
            said += f" The Kolmogorov-Smirnov distance of the speeds' mean histograms is {distances}."
        return said


def _histograms(*sides: Sequence[Measurement]) -> speeds.Histograms:
    return [[found.arrays["speeds"] for found in side] for side in sides]
