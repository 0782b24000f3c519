"""How far the fraction and the tortuosity move between a plausible low and high segmentation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from recon import transport
from recon.errors import by
from recon.evaluation.measures.geometry import FRACTION
from recon.evaluation.measures.labels import Figure, Figures, Label
from recon.evaluation.measures.transport import LOOSE_TOLERANCE
from recon.image import Microstructure, blocks
from recon.image.lazy import LazyMicrostructure
from recon.progress import shown_by
from recon.reporting.page import Section, Table
from recon.reporting.results import Results, Source
from recon.resources import in_threads

SOLVED_VOXELS = 1 << 20


class Range(NamedTuple):
    """A tortuosity is None where no path crosses."""

    value: float | None
    low: float | None
    high: float | None


@dataclass(frozen=True)
class SegmentationRange:
    name: str  # Of the image.
    ranges: Mapping[Figure, Range]
    solved: tuple[int, ...]  # The shape of the window of the tortuosity.

    @classmethod
    def of(
        cls, image: Microstructure, phases: Sequence[float], axes: Sequence[str], whole: Figures
    ) -> "SegmentationRange":
        """Of an image with a doubt. A figure that was measured on the `whole` moves as its window's does."""
        assert image.provenance.doubt
        rival, ranges = image.provenance.doubt.rival(), {}
        windows = image.places if isinstance(image, LazyMicrostructure) else [None]
        pairs = ((image.loaded(window), rival.loaded(window)) for window in windows)
        counts = sum(np.array([[*map(np.count_nonzero, _masks(*pair, v))] for v in phases]) for pair in pairs)
        sides = blocks.sides_of(image.box).tolist()
        window = blocks.shifted(
            blocks.middle(sides, blocks.bounded(sides, SOLVED_VOXELS)), blocks.corner_of(image.box)
        )
        pair = image.loaded(window), rival.loaded(window)
        for phase, own in zip(phases, np.asarray(counts), strict=True):
            fraction = float(image.fractions[image.values == phase].sum())
            ranges[Figure(phase, FRACTION)] = _scaled(own.tolist(), fraction)
            masks = _masks(*pair, phase)
            for axis in axes:
                figure = Figure(phase, Label("tortuosity", axis))
                as_it_is, thinner, thicker = _tortuosities(masks, axis, image.voxel_size)
                if thicker:
                    ranges[figure] = _scaled([as_it_is, thicker, thinner], whole.get(figure))
        return cls(image.name, ranges, pair[0].shape)

    def add_to(self, results: Results, source: Source) -> None:
        for (phase, label), (value, *ends) in self.ranges.items():
            figure = Figure(phase, Label(f"{label.quantity} by segmentation", label.axis))
            results.add(source, {figure: value}, {figure: ends})  # type: ignore[dict-item]

    def to_dicts(self) -> list[dict[str, Any]]:
        return [
            {"image": self.name, "phase": phase, "quantity": label.quantity, "axis": label.axis}
            | each._asdict()
            for (phase, label), each in self.ranges.items()
        ]


def table_of(found: Sequence[SegmentationRange]) -> Table:
    rows = [
        [f"{each.name}: " * (len(found) > 1) + f"{label} of phase {phase}", *figures]
        for each in found
        for (phase, label), figures in each.ranges.items()
    ]
    return Table(["the segmentation's doubt", "value", "low", "high"], rows)


def section_of(found: Sequence[SegmentationRange]) -> Section:
    note = (
        "The phase is taken without all of its doubtful voxels, and then with all that might belong to it. "
        f"The tortuosity's change is that in the middle {by(found[0].solved)} voxels, and a dash is no path. "
        "This error comes on top of the error bars, and does not shrink in a larger image."
    )
    return Section("The doubt of the segmentation", note, table_of(found))


def _masks(image: Microstructure, rival: Microstructure, phase: float) -> list[np.ndarray]:
    """The phase as it is, at its least and at its most."""
    own, other = image.where(phase), rival.where(phase)
    return [own, own & other, own | other]


def _tortuosities(
    masks: Sequence[np.ndarray], axis: str, voxel_size: Sequence[float] | None
) -> list[float | None]:
    def solved(mask: np.ndarray) -> float | None:
        return transport.diffuse(mask, axis, voxel_size=voxel_size, tolerance=LOOSE_TOLERANCE).tortuosity

    with shown_by(None):
        return in_threads(solved, masks)


def _scaled(found: Sequence[Any], whole: float | None) -> Range:
    """`found` has the value and its two ends. More of a phase does not always lower its tortuosity."""
    factor = whole / found[0] if whole and found[0] else 1
    scaled = [None if each is None else factor * each for each in found]
    known = [each for each in scaled if each is not None]
    return Range(scaled[0], min(known), max(known) if len(known) == len(scaled) else None)
