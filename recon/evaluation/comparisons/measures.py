"""Comparing a measure: the samples' values beside those of same-sized windows of the original."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from recon import cluster
from recon.errors import by, warn
from recon.evaluation import subvolumes
from recon.evaluation.comparisons.transport import LEAST_WINDOWS, SIDES, sides_table, summary_of
from recon.evaluation.fitted import marked
from recon.evaluation.measures.base import Measure, Measurement
from recon.evaluation.phases import Phases, of_phase
from recon.evaluation.significance import Place, overlaps
from recon.evaluation.verdict import Contrast, contrasts
from recon.image import Microstructure
from recon.mechanics.stiffness import NotRigidError
from recon.progress import Stopwatch, shown_by
from recon.reporting.page import Section, Table


class MeasureComparison:
    def __init__(self, measure: Measure, phases: Phases, seconds: Stopwatch) -> None:
        self.measure, self.seconds = measure, seconds
        self.name, self.phase, self.tag = measure.name, measure.phase, phases.tag(measure.phase)
        self.found: dict[str, list[Measurement]] = {side: [] for side in SIDES}
        self.shape: tuple[int, ...] = ()
        self.places: list[Place] = []  # Of the real windows.
        self.doubts: list[str] = []

    def add_sample(self, sample: Microstructure, count: int) -> None:
        pieces = subvolumes.pieces(sample, count)
        self.shape = self.shape or pieces[0].shape
        self._add("samples", pieces, sample.name)

    def add_references(self, volumes: Sequence[Microstructure]) -> None:
        self.places, windows = subvolumes.spread_over(volumes, self.shape, max(LEAST_WINDOWS, len(volumes)))
        self._add("reference", windows, "a window of the original")

    def _add(self, side: str, images: Sequence[Microstructure], name: str) -> None:
        work = partial(_measured, self.measure, not self.found[side])
        with self.seconds.stage(self.measure.name):
            found = list(cluster.mapped(work, enumerate(images), side_by_side=False))
        self.found[side] += found
        if not all(each.content for each in found):
            self.doubts.append(
                f"The solid of {name} does not hold together, so it has no moduli. The verdict counts 0."
            )
            warn(self.doubts[-1])

    @property
    def labels(self) -> list[str]:
        return list(
            dict.fromkeys(label for side in SIDES for each in self.found[side] for label in each.numbers)
        )

    def contrasts(self) -> dict[str, dict[str, Contrast]]:
        found = {}
        for quantity, start in self.measure.tested.items() if self.places else ():
            if parts := [label for label in self.labels if label.startswith(start)]:
                ours, theirs = (
                    [{part: each.numbers.get(part) or 0.0 for part in parts} for each in self.found[side]]
                    for side in SIDES
                )
                found[quantity] = contrasts(ours, theirs, overlaps(self.places))
        return found

    def to_dict(self) -> dict[str, Any]:
        """`summary` is as for transport. `each` has every image's entry, and null for a solid that broke."""
        each = {side: [own.content or None for own in self.found[side]] for side in SIDES}
        return {"summary": {label: self._compare(label) for label in self.labels}, "each": each}

    def _compare(self, label: str) -> dict[str, Any]:
        values = {side: [each.numbers.get(label) for each in self.found[side]] for side in SIDES}
        known = ([value for value in values[side] if value is not None] for side in SIDES)
        return summary_of(values, *(float(np.mean(own)) if own else None for own in known))

    def table(self, fitted: Collection[str] = ()) -> Table:
        settled = tuple(start for name, start in self.measure.follows_from.items() if name in fitted)
        rows = {
            marked(of_phase(label, self.tag), label.startswith(settled)): self._compare(label)
            for label in self.labels
        }
        return sides_table(rows, bool(self.places), "without")

    def section(self, fitted: Collection[str] = ()) -> Section:
        pictures = self.measure.plot(self.found["reference"], self.found["samples"])
        for side, name in (("reference", "original"), ("samples", "sample")):
            pictures += [picture for each in self.found[side] for picture in each.pictures(name)]
        note = (
            f"{self.measure.note} Measured in {len(self.found['samples'])} sample(s) and {len(self.places)} "
            f"piece(s) of the original, of {by(self.shape)} voxels. Means ± standard deviations, with the "
            "range in brackets."
        )
        note += f" The pictures show {self.measure.caption}." if self.measure.caption else ""
        return Section(
            of_phase(self.measure.title, self.tag), note, self.table(fitted), [pictures], self.doubts
        )


def _measured(measure: Measure, is_first_pictured: bool, task: tuple[int, Microstructure]) -> Measurement:
    place, image = task
    try:
        with shown_by(None):
            return replace(measure.of(image, is_first_pictured and not place), arrays={})
    except NotRigidError:  # That is a finding, and no reason to lose the others.
        return Measurement({}, {})
