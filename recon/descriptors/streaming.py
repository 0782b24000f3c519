"""The counts behind S2, the lineal path, the chords and the Minkowski functionals, block by block.

They are the same whole numbers as those of the image in memory.
"""

import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from recon.descriptors import lags
from recon.descriptors.lags import Curves
from recon.descriptors.lineal import segments_of_runs
from recon.descriptors.minkowski import flat_areas, functionals_of, pattern_counts, patterns_on_edge
from recon.descriptors.two_point import count_pairs
from recon.descriptors.within import ratio
from recon.image import blocks
from recon.image.blocks import Window
from recon.image.lazy import LazyMicrostructure
from recon.image.masks import VoxelSize
from recon.kernels.descriptors.flat_walls import BEYOND, MARGIN
from recon.kernels.descriptors.runs import run_lengths

STREAMED = ("s2", "lineal_path", "chords", "minkowski")
INSIDE = np.inf


class Runs(NamedTuple):
    """Of one block along one axis."""

    whole: np.ndarray  # The histogram of those that have both ends in the block.
    leading: np.ndarray  # For each line, the length of the run at its start, and of that at its end.
    trailing: np.ndarray


class RunJoiner:
    """Joins the runs of the blocks along one axis. They must come in order."""

    def __init__(self, shape: tuple[int, ...], axis: int, periodic: bool) -> None:
        self.axis, self.side, self.periodic = axis, shape[axis], periodic
        self.counts = np.zeros((2, self.side + 1), np.int64)  # As from `run_lengths`.
        self.lines: dict[
            tuple[int, ...], tuple[np.ndarray, np.ndarray]
        ] = {}  # Their first and their open run.

    def add(self, window: Window, runs: Runs) -> None:
        along, place = window[self.axis], tuple(np.delete(blocks.corner_of(window), self.axis).tolist())
        first, unfinished = self.lines.pop(place, np.zeros((2, *runs.leading.shape), np.int32))
        joined, goes_on = unfinished + runs.leading, runs.leading == along.stop - along.start
        is_first = unfinished == along.start
        self.counts[0, : len(runs.whole)] += runs.whole
        self._count(0, joined[~goes_on & ~is_first])
        first, unfinished = np.where(is_first, joined, first), np.where(goes_on, joined, runs.trailing)
        if along.stop < self.side:
            self.lines[place] = first, unfinished
            return
        is_full = first == self.side
        self._count(1, first[is_full])
        if self.periodic:
            self._count(0, (first + unfinished)[~is_full])
        else:
            self._count(1, np.concatenate([first[~is_full], unfinished[~is_full]]))

    def _count(self, row: int, lengths: np.ndarray) -> None:
        self.counts[row] += np.bincount(lengths[lengths > 0], minlength=self.side + 1)


@dataclass(frozen=True)
class BlockCounter:
    """The task for one block. It reads what lies beyond the block's last faces too."""

    load: Callable[[Window], np.ndarray]
    shape: tuple[int, ...]
    has_outside: bool  # If so, `load` gives NaN there, and the value `INSIDE` stands for all the rest.
    values: Sequence[float]
    pairs: Sequence[tuple[float, float]]
    names: Collection[str]
    max_lag: int
    periodic: bool
    voxel_size: VoxelSize

    def __call__(self, window: Window) -> dict[tuple[Any, ...], Any]:
        corner, sides = blocks.corner_of(window), blocks.sides_of(window)
        margin = MARGIN * ("minkowski" in self.names)
        before = np.full_like(corner, margin) if self.periodic else np.minimum(corner, margin)
        around, found = self._read(corner - before, before + sides + margin), dict[tuple[Any, ...], Any]()
        data, wider = (around[blocks.at_corner(before, sides + more)] for more in (0, 1))
        masks = {value: _where(data, value) for value in self.values}
        for value, mask in masks.items():
            if "minkowski" in self.names and value != INSIDE:
                found["patterns", value] = self._patterns(wider == value, corner, sides)
                labels = np.where(_where(around, INSIDE), around == value, np.int8(BEYOND))
                lacking = np.column_stack([margin - before, before + sides + margin - around.shape])
                found["walls", value] = flat_areas(
                    np.pad(labels, lacking, constant_values=BEYOND), self.voxel_size
                )[:, 1]
                if self.has_outside:
                    found["patterns", value] += np.outer(
                        [-1, 1], patterns_on_edge(wider == value, _where(wider, INSIDE))
                    )
            for axis in range(len(sides)) if {"lineal_path", "chords"} & {*self.names} else ():
                found["runs", value, axis] = Runs(run_lengths(mask, axis, False)[0], *_end_runs(mask, axis))
        for axis in range(len(sides)) if self.pairs else ():
            found |= self._pairs(masks, corner, sides, axis)
        return found

    def _pairs(
        self, masks: dict[float, np.ndarray], corner: np.ndarray, sides: np.ndarray, axis: int
    ) -> dict[tuple[Any, ...], np.ndarray]:
        """Those whose first voxel is in the block. The second is there too, or in a block that follows."""
        step = np.eye(len(sides), dtype=int)[axis]
        shifts = lags.along(step, self.max_lag)
        counts = {(a, b): count_pairs(masks[a], masks[b], shifts, False) for a, b in self.pairs}
        for offset in range(sides[axis], sides[axis] + self.max_lag, sides[axis]):
            if not self.periodic and corner[axis] + offset >= self.shape[axis]:
                break
            depth = min(sides[axis], sides[axis] + self.max_lag - offset)
            data = self._read(corner + offset * step, np.where(step, depth, sides))
            for b in {b for _, b in self.pairs}:
                beyond = np.pad(_where(data, b), [(0, lack) for lack in sides - data.shape])
                for a in (a for a, second in self.pairs if second == b):
                    counts[a, b] += count_pairs(masks[a], beyond, shifts - offset * step, False)
        return {("pairs", pair, axis): count for pair, count in counts.items()}

    def _patterns(self, mask: np.ndarray, corner: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """The cells that begin in the block: those inside the image, and those that its border cuts."""
        inner = pattern_counts(mask)
        if self.periodic:
            return np.stack([inner, 0 * inner])
        outside = np.column_stack([corner == 0, corner + sides == self.shape]).astype(int)
        return np.stack([inner, (pattern_counts(np.pad(mask, outside)) if outside.any() else inner) - inner])

    def _read(self, corner: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """A window that the image's end cuts short, or that goes on from its start if it is periodic."""
        corner = corner % self.shape
        here = np.minimum(sides, self.shape - corner)
        if not self.periodic or (here == sides).all():
            return self.load(blocks.at_corner(corner, here))
        step = np.arange(len(sides)) == (axis := int(np.argmax(here < sides)))
        near = self._read(corner, np.where(step, here, sides))
        return np.concatenate([near, self._read(corner * ~step, sides - here * step)], axis)


class StreamedCounts:
    """Of the phases `values` of one image, from one pass over it. `names` are among `STREAMED`."""

    def __init__(
        self,
        image: LazyMicrostructure,
        values: Sequence[float],
        names: Collection[str],
        max_lag: int,
        periodic: bool,
        crossed: bool = False,
        voxel_size: VoxelSize = None,
    ) -> None:
        self.image, self.max_lag, self.periodic = image, max_lag, periodic
        self.voxel_size = voxel_size
        pairs = [*zip(values, values, strict=True), *(itertools.combinations(values, 2) if crossed else ())]
        load = image.load
        if image.outline:
            load, values, pairs = partial(_load_inside, image), [*values, INSIDE], [*pairs, (INSIDE, INSIDE)]
        counter = BlockCounter(
            load,
            image.shape,
            bool(image.outline),
            values,
            pairs * ("s2" in names),
            names,
            max_lag,
            periodic,
            voxel_size,
        )
        self.totals: dict[tuple[Any, ...], Any] = {}
        for window, found in image.streamed(counter, "stream"):
            for key, part in found.items():
                if isinstance(part, Runs):
                    self.totals.setdefault(key, RunJoiner(image.shape, key[-1], periodic)).add(window, part)
                else:
                    self.totals[key] = self.totals.get(key, 0) + part

    def fraction(self, value: float) -> float:
        return float(self.image.fractions[self.image.values == value].sum())

    def correlation(self, first: float, second: float) -> Curves:
        return self._per_position(lambda axis, *pair: self.totals["pairs", pair, axis], first, second)

    def lineal_path(self, value: float) -> Curves:
        return self._per_position(
            lambda axis, phase: segments_of_runs(
                self.totals["runs", phase, axis].counts, self.max_lag, self.periodic
            ),
            value,
        )

    def chords(self, value: float) -> Curves:
        counts = [self.totals["runs", value, axis].counts[0] for axis in range(self.image.ndim)]
        return {
            name: n / max(int(n.sum()), 1) for name, n in zip(lags.axes(len(counts)), counts, strict=True)
        }

    def minkowski(self, value: float, connectivity: str) -> dict[str, float]:
        inner, border = self.totals["patterns", value]
        return functionals_of(
            inner,
            border,
            self.totals["walls", value],
            self.fraction(value),
            int(self.image.counts.sum()),
            self.voxel_size,
            connectivity,
        )

    def _per_position(self, counts: Callable[..., np.ndarray], *values: float) -> Curves:
        if self.image.outline:
            names = enumerate(lags.axes(self.image.ndim))
            return {
                name: ratio(counts(axis, *values), counts(axis, *[INSIDE] * len(values)))
                for axis, name in names
            }
        return {
            name: counts(axis, *values)
            / lags.positions(self.image.shape, lags.along(step, self.max_lag), self.periodic)
            for axis, (name, step) in enumerate(lags.axes(self.image.ndim).items())
        }


def _where(data: np.ndarray, value: float) -> np.ndarray:
    return np.asarray(data == data if value == INSIDE else data == value)


def _load_inside(image: LazyMicrostructure, window: Window) -> np.ndarray:
    part = image.loaded(window)
    data = np.asarray(part, np.promote_types(part.dtype, np.float32))
    return data if part.inside is None else np.where(part.inside, data, np.nan)


def _end_runs(mask: np.ndarray, axis: int) -> list[np.ndarray]:
    found, layers = [], np.moveaxis(mask, axis, 0)
    for ordered in (layers, layers[::-1]):
        lengths = np.zeros(layers.shape[1:], np.int32)
        lines = np.nonzero(ordered[0])
        for layer in ordered:  # Ever fewer lines are still in their run.
            is_in_run = layer[lines]
            if not is_in_run.any():
                break
            lines = tuple(index[is_in_run] for index in lines)
            lengths[lines] += 1
        found.append(lengths)
    return found
