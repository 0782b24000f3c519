"""Orders of drawing. A front is a batch of cells that do not see each other."""

from collections.abc import Sequence

import numpy as np


def precedes(displacements: np.ndarray) -> np.ndarray:
    """Which of `displacements` a raster scan has passed already."""
    first = np.argmax(displacements != 0, axis=1)
    return displacements[np.arange(len(displacements)), first] < 0


def wavefront_times(cells: Sequence[np.ndarray], neighbours: np.ndarray) -> np.ndarray:
    """Skewed planes, in an order that gives every cell the neighbours that a raster scan would.

    The skew is the least for which each earlier one of `neighbours` lies on an earlier plane.
    """
    earlier = neighbours[precedes(neighbours)]
    first = np.argmax(earlier != 0, axis=1)
    skew = np.zeros(len(cells), np.int64)
    for axis in reversed(range(len(cells))):
        leading = earlier[first == axis]
        skew[axis] = np.max(leading @ skew // -leading[:, axis] + 1, initial=0)
    return np.asarray(sum(index * step for index, step in zip(cells, skew, strict=True)))


def colour_ranks(period: int, ndim: int) -> np.ndarray:
    """When each cell of a repeating tile is drawn: always the farthest from those before it."""
    cells = np.indices((period,) * ndim).reshape(ndim, -1).T
    apart = np.abs(cells[:, None] - cells)
    crowding = 1 / (0.1 + (np.minimum(apart, period - apart) ** 2).sum(axis=-1))
    order = [0]
    while len(order) < len(cells):
        order.append(int(np.argmin(crowding[order].sum(axis=0).round(9))))
    return np.argsort(order).reshape((period,) * ndim)


def colour_times(cells: Sequence[np.ndarray], period: int, torus: Sequence[int] | None = None) -> np.ndarray:
    """A few large fronts with no direction, each a sublattice of spacing `period`.

    On a `torus` whose sides are no multiple of the period, the leftover layers come last.
    """
    ranks = colour_ranks(period, len(cells))
    times = ranks[tuple(index % period for index in cells)]
    for axis, side in enumerate(torus or ()):
        times += (cells[axis] >= side - side % period) * (ranks.size << axis)
    return times


def split(times: np.ndarray) -> tuple[np.ndarray, list[slice]]:
    """The order that sorts cells by time, and each front as a slice of that order."""
    small = times.astype(np.uint16) if times.max(initial=0) < 2**16 else times  # A radix sort.
    ends = np.unique(np.cumsum(np.bincount(times, minlength=1)))
    fronts = [slice(a, b) for a, b in zip([0, *ends[:-1]], ends, strict=True) if b > a]
    return np.argsort(small, kind="stable"), fronts
