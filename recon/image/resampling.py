"""Making images coarser and finer."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import ndimage


def block_means(image: np.ndarray, factor: int) -> np.ndarray:
    """Means over blocks of side `factor`, as float32. Layers that fill no block are left out."""
    for axis in range(image.ndim):
        end, before = image.shape[axis] // factor * factor, (slice(None),) * axis
        total = image[(*before, slice(0, end, factor))].astype(np.float32)
        for k in range(1, factor):
            total += image[(*before, slice(k, end, factor))]
        image = total
    return image / np.float32(factor**image.ndim)


@functools.lru_cache(32)
def spline_matrix(side: int, ratio: float, count: int) -> np.ndarray:
    """(count, side): cubic-spline values at the centres of cells `ratio` times smaller than the voxels."""
    centres = (np.arange(count) + 0.5) / ratio - 0.5
    columns = [ndimage.map_coordinates(unit, [centres], order=3, mode="reflect") for unit in np.eye(side)]
    return np.where(np.abs(columns) > 1e-9, columns, 0).T.astype(np.float32)


def cubic(
    image: np.ndarray, ratio: float, shape: Sequence[int] | None = None, rows: slice = slice(None)
) -> np.ndarray:
    """`image` enlarged `ratio` times by cubic splines, or only the `rows` of that."""
    shape = shape or [round(side * ratio) for side in image.shape]
    for axis, count in enumerate(shape):
        matrix = spline_matrix(image.shape[0], ratio, count)
        image = np.tensordot(image, matrix if axis else matrix[rows], (0, 1))
    return image


def dyadic_cell(factor: int) -> int:
    """The largest power of two up to `factor`."""
    return 1 << factor.bit_length() - 1


def on_dyadic_cells(low: np.ndarray, factor: int) -> np.ndarray:
    """A scan whose voxels are `factor` fine ones wide, on cells of `dyadic_cell(factor)`."""
    if (cell := dyadic_cell(factor)) == factor:
        return low
    return cubic(low, factor / cell, [-(-side * factor // cell) for side in low.shape])
