"""Comparing a measure: the samples' values beside those of same-sized windows of the original."""

from collections.abc import Collection, Hashable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from recon import cluster
from recon.errors import by, warn
from recon.evaluation import subvolumes
from recon.evaluation.comparisons.comparison import Part
from recon.evaluation.fitted import marked
from recon.evaluation.measures.base import Measure, Measurement, Sides, Summaries
from recon.evaluation.measures.geometry import fractions_of
from recon.evaluation.measures.labels import Label
from recon.evaluation.phases import filed, of_phase
from recon.evaluation.significance import Group, Place, overlaps
from recon.evaluation.verdict import Contrast, Finding, Quantity
from recon.image import Microstructure
from recon.mechanics.stiffness import NotRigidError
from recon.progress import Stopwatch, shown_by
from recon.reporting.page import Section, Table, percent, shown
from recon.reporting.results import Results, Source
from recon.resources import single_threaded_blas

MOST_WAITING = 16  # Windows that are kept, to be measured side by side.


class Piece(NamedTuple):
    image: Microstructure
    source: Source

    @classmethod
    def of(cls, whole: Microstructure, group: str, window: Microstructure, place: Hashable) -> "Piece":
        """Two measures have the same window if its `place` and its shape are."""
        key = None if window.shape == whole.shape else (place, window.shape)
        return cls(window, Source(whole.name, group, key, window.voxel_size))


def _of_sample(sample: Microstructure, windows: Sequence[Microstructure]) -> list[Piece]:
    return [Piece.of(sample, "samples", window, (k, len(windows))) for k, window in enumerate(windows)]


class MeasuredSides:
    """Add the samples, and then call `finish`. A costly measure takes windows no larger than `window`."""

    def __init__(
        self, measure: Measure, window: Sequence[int], seconds: Stopwatch, results: Results | None = None
    ) -> None:
        """What is measured goes into `results` too."""
        self.measure, self.seconds, self.sides, self.results = measure, seconds, Sides([], []), results
        self.shape = measure.window(window)
        self.is_bounded = bool(self.shape)
        self.places: list[Place] = []  # Of the real windows.
        self.doubts: list[str] = []
        self._waiting: list[Piece] = []

    def add_sample(self, sample: Microstructure, count: int) -> None:
        """One of `count` samples."""
        if self.is_bounded:
            most = self.measure.most_windows
            room = min(most - len(self._waiting) - len(self.sides.samples), -(-most // count))
            # Copies, so that the samples need not stay in memory until their windows can share the cores.
            windows = subvolumes.tiles(sample.largest_box(), self.shape, max(room, 1))
            self._waiting += _of_sample(sample, [window.changed(np.array(window)) for window in windows])
            if len(self._waiting) >= MOST_WAITING:
                self._add_waiting()
        else:
            pieces = subvolumes.pieces(sample, count)
            self.shape = self.shape or pieces[0].shape
            self._add(self.sides.samples, _of_sample(sample, pieces), sample.name)

    def finish(self, volumes: Sequence[Microstructure] = ()) -> None:
        """`volumes` are the real images, if there are any."""
        self._add_waiting()
        most = max(self.measure.most_windows, len(volumes))
        self.places, windows = subvolumes.spread_over(volumes, self.shape, most, self.measure.may_overlap)
        pairs = zip(self.places, windows, strict=True)
        pieces = [Piece.of(volumes[place.image], "reference", window, place) for place, window in pairs]
        self._add(self.sides.reference, pieces, "a window of the original")

    def _add_waiting(self) -> None:
        self._add(self.sides.samples, self._waiting, "a window of a sample")
        self._waiting = []

    def _add(self, side: list[Measurement], pieces: Sequence[Piece], name: str) -> None:
        images = [piece.image for piece in pieces]
        measure, work = self.measure, partial(_measured, self.measure, not side)
        with self.seconds.stage(measure.name), single_threaded_blas() if self.is_bounded else nullcontext():
            found = list(cluster.mapped(work, enumerate(images), measure.is_side_by_side))
        side += [each or Measurement({}, {}) for each in found]
        for (image, source), each in zip(pieces, found, strict=True):
            if self.results and each:
                phases = [measure.phase] * (measure.phase is not None)
                self.results.add(source, fractions_of(image, phases) | measure.figures(each))
                measure.add_points(self.results, source, each)
        if not all(found):
            self.doubts.append(
                f"The solid of {name} does not hold together, so it has no moduli. The verdict counts 0."
            )
            warn(self.doubts[-1])

    @property
    def summaries(self) -> Summaries:
        labels = dict.fromkeys(label for side in self.sides for each in side for label in each.numbers)
        return {label: self._summary(label) for label in labels}

    def _summary(self, label: Label) -> dict[str, Any]:
        each = {
            name: [found.numbers.get(label) for found in side] for name, side in self.sides._asdict().items()
        }
        found, wanted = (self.measure.mean(label, values) for values in each.values())
        error = 100 * abs(found / wanted - 1) if found is not None and wanted else None
        known = {side: [value for value in values if value is not None] for side, values in each.items()}
        spreads = {
            side: float(np.std(values, ddof=1)) if len(values) > 1 else None for side, values in known.items()
        }
        return {"samples": found, "reference": wanted, "error": error, "std": spreads, "each": each}

    def findings(self) -> dict[Quantity, Finding]:
        """The verdict has nothing to test without real windows."""
        if not self.places:
            return {}
        measure, summaries, correlations = self.measure, self.summaries, overlaps(self.places)
        with self.seconds.stage(measure.name):
            found = measure.classified(self.sides, self.places)
        for name, labels, margin in measure.quantities(summaries):
            parts = {
                part: self._contrast(label, summaries[label], correlations) for part, label in labels.items()
            }
            if tested := {part: contrast for part, contrast in parts.items() if contrast}:
                found[name] = Finding.of_contrasts(tested, margin)
        return {Quantity(name, measure.tag): finding for name, finding in found.items()}

    def _contrast(self, label: Label, summary: dict[str, Any], correlations: np.ndarray) -> Contrast | None:
        """None if a side has no value, or one that has no bound."""
        ours, theirs = (self.measure.nearly_normal(label, values) for values in summary["each"].values())
        ours, is_known = ours[~np.isnan(ours)], ~np.isnan(theirs)
        if not (ours.size and is_known.any()) or np.isinf([*ours, *theirs]).any():
            return None
        real = Group.of(theirs[is_known], correlations[np.ix_(is_known, is_known)])
        return Contrast(Group.of(ours), real, (summary["samples"], summary["reference"]))

    def part(self, fitted: Collection[str] = ()) -> Part:
        measure, summaries = self.measure, self.summaries
        columns = {
            f"{measure.column(label)}_{key}": row[key]
            for label, row in summaries.items()
            for key in ("samples", "error")
        }
        content = filed(measure.compared(summaries, self.sides), measure.tag)
        return Part(content, partial(self.sections, fitted), str(self.table(fitted)), columns=columns)

    def table(self, fitted: Collection[str]) -> Table:
        settled = tuple(start for name, start in self.measure.follows_from.items() if name in fitted)
        rows = [
            [
                marked(of_phase(label, self.measure.tag), label.startswith(settled)),
                *(self._with_spread(row, side) for side in Sides._fields),
                percent(row["error"]),
            ]
            for label, row in self.summaries.items()
        ]
        if not self.places:
            return Table(["", "samples"], [row[:2] for row in rows])
        return Table(["", "samples", "real windows", "error"], rows)

    def _with_spread(self, summary: dict[str, Any], side: str) -> str:
        text, spread, values = shown(summary[side]), summary["std"][side], summary["each"][side]
        known = [value for value in values if value is not None]
        text += "" if spread is None else f" ± {spread:.2g} ({shown(min(known))} to {shown(max(known))})"
        return text + (f", {count} {self.measure.lacking}" if (count := len(values) - len(known)) else "")

    def sections(self, fitted: Collection[str]) -> list[Section]:
        measure, (samples, reference) = self.measure, self.sides
        note = (
            f"{measure.note} Measured in {len(samples)} piece(s) of the samples and {len(reference)} of the "
            f"original, of {by(self.shape)} voxels. Means ± standard deviations, with the range in brackets. "
            f"{measure.remarks(self.sides)}"
        )
        rows = [row for row in measure.rows(self.sides) if row]
        return [Section(measure.title, note.strip(), self.table(fitted), rows, self.doubts)]


def _measured(
    measure: Measure, is_first_pictured: bool, task: tuple[int, Microstructure]
) -> Measurement | None:
    place, image = task
    try:
        # Threads would each add their own time to the job's stages.
        with shown_by(None), Stopwatch().stage("") if measure.is_side_by_side else nullcontext():
            return measure.measurement(image, is_first_pictured and not place)
    except NotRigidError:  # That is a finding, and no reason to lose the others.
        return None
