"""Cutting a large shape into windows."""

import bisect
import itertools
import math
from collections.abc import Sequence

import numpy as np

Window = tuple[slice, ...]

BLOCK_VOXELS = 1 << 24  # What one task reads at a time.
# Eighths of each side: Sobol's first points. No two share an eighth of any axis, or an octant.
SPREAD = ((0, 0, 0), (4, 4, 4), (6, 2, 2), (2, 6, 6), (3, 3, 5), (7, 7, 1), (5, 1, 7), (1, 5, 3))


def tiling(shape: Sequence[int], tile: Sequence[int]) -> list[Window]:
    """In raster order. The last along each axis may be cut short."""
    ranges = (
        [slice(at, min(at + step, side)) for at in range(0, side, step)]
        for side, step in zip(shape, tile, strict=True)
    )
    return list(itertools.product(*ranges))


def blocks(shape: Sequence[int], chunk: Sequence[int], most: int = BLOCK_VOXELS) -> list[Window]:
    """A tiling by whole chunks, as near to cubes as they allow, of up to `most` voxels."""
    sides = np.minimum(chunk, shape)
    while (short := np.flatnonzero(sides < shape)).size and 2 * math.prod(sides.tolist()) <= most:
        axis = short[sides[short].argmin()]
        sides[axis] = min(2 * sides[axis], shape[axis])
    return tiling(shape, sides.tolist())


def spread(shape: Sequence[int], window: Sequence[int]) -> list[Window]:
    """Up to eight windows that cover every axis evenly."""
    sides = np.minimum(window, shape)
    centres = (np.array(SPREAD)[:, : len(shape)] + 0.5) / 8 * shape
    corners = (centres - sides / 2).clip(0, shape - sides).astype(int).tolist()
    return [at_corner(corner, sides) for corner in dict.fromkeys(map(tuple, corners))]


def middle(shape: Sequence[int], window: Sequence[int]) -> Window:
    sides = np.minimum(window, shape)
    return at_corner((shape - sides) // 2, sides)


def at_corner(corner: Sequence[int] | np.ndarray, sides: Sequence[int] | np.ndarray) -> Window:
    return tuple(slice(int(at), int(at + side)) for at, side in zip(corner, sides, strict=True))


def shifted(window: Window, origin: np.ndarray) -> Window:
    return at_corner(corner_of(window) + origin, sides_of(window))


def holds(window: Window, points: np.ndarray) -> np.ndarray:
    """Which of the `points` (count, ndim) lie in it."""
    offsets = points - corner_of(window)
    return np.asarray(((offsets >= 0) & (offsets < sides_of(window))).all(axis=1))


def corner_of(window: Window) -> np.ndarray:
    return np.array([part.start for part in window])


def sides_of(window: Window) -> np.ndarray:
    return np.array([part.stop - part.start for part in window])


def bounded(shape: Sequence[int] | np.ndarray, most_voxels: float) -> tuple[int, ...]:
    """The largest shape within `shape` that has at most so many voxels. The longest sides are cut first."""
    sides = [int(side) for side in shape]
    longest = bisect.bisect_right(
        range(3, max(sides) + 1), most_voxels, key=lambda cap: math.prod(min(side, cap) for side in sides)
    )
    return tuple(min(side, longest + 2) for side in sides)


def with_margin(window: Window, margin: int, shape: Sequence[int]) -> tuple[Window, Window]:
    """`window` grown as far as `shape` allows, and its own place in that."""
    corner, sides = corner_of(window), sides_of(window)
    first, end = np.maximum(corner - margin, 0), np.minimum(corner + sides + margin, shape)
    return at_corner(first, end - first), at_corner(corner - first, sides)
