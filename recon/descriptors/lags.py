"""Directions and lags, and how many pairs of voxels each has."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from recon.errors import ReconError, by
from recon.image.microstructure import axis_names

Floats = NDArray[np.float64]  # Or CuPy's like of it, for a mask on a GPU.
Curves = dict[str, Floats]  # By the name of the direction, with one value for each lag.
Directions = dict[str, np.ndarray]

LONGEST_DEFAULT = 128


def checked_lag(max_lag: int | None, shape: Sequence[int]) -> int:
    """`max_lag`, by default half the shortest side and at most 128."""
    if max_lag is None:
        return min(min(shape) // 2, LONGEST_DEFAULT)
    if not 0 <= max_lag < min(shape):
        raise ReconError(
            f"max_lag={max_lag} does not fit an image of {by(shape)}. Choose one from 1 to {min(shape) - 1}."
        )
    return int(max_lag)


def axes(ndim: int) -> Directions:
    return dict(zip(axis_names(ndim), np.eye(ndim, dtype=np.int64), strict=True))


def diagonals(ndim: int) -> Directions:
    """The diagonals of faces and of the cube, named like `y+x` and `z-y+x`."""
    steps = [s for s in itertools.product((1, 0, -1), repeat=ndim) if s > (0,) * ndim]
    return {
        "".join("+-"[d < 0] + a for d, a in zip(step, axis_names(ndim), strict=True) if d)[1:]:
        np.array(step)
        for step in sorted(steps, key=np.count_nonzero)
        if np.count_nonzero(step) > 1
    }  # fmt: skip


def positions(shape: Sequence[int], shifts: np.ndarray, periodic: bool) -> np.ndarray:
    """How many pairs of voxels lie `shifts` (…, ndim) apart."""
    if periodic:
        return np.full(shifts.shape[:-1], math.prod(shape))
    return np.prod(np.array(shape) - np.abs(shifts), axis=-1)


def along(step: np.ndarray, max_lag: int) -> np.ndarray:
    return np.arange(max_lag + 1)[:, None] * step
