"""The two-point probability function S2 along lattice directions."""

import itertools
from typing import Any

import numpy as np

from recon.descriptors import lags
from recon.descriptors.lags import Curves, Directions
from recon.errors import ReconError, by
from recon.image.masks import as_mask
from recon.kernels.cuda import namespace, on_its_gpu, to_host
from recon.kernels.descriptors.pairs import pair_counts


@on_its_gpu
def fraction(mask: Any) -> float:
    """The volume fraction φ: the share of the voxels that are in the phase.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.

    Returns
    -------
    float

    Examples
    --------
    >>> fraction([[1, 0], [0, 0]])
    0.25
    """
    mask = as_mask(mask)
    return int(namespace(mask).count_nonzero(mask)) / mask.size


@on_its_gpu
def s2(mask: Any, max_lag: int | None = None, periodic: bool = False) -> Curves:
    """The two-point probability function along each axis.

    S2(d) is the chance that two voxels d apart are both in the phase. So S2(0) = φ, and it tends to φ².

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    max_lag : int, optional
        In voxels. By default half the shortest side, at most 128.
    periodic : bool
        Whether opposite faces join.

    Returns
    -------
    dict of str to ndarray, (max_lag + 1,)
        By axis.

    Examples
    --------
    >>> s2([[1, 1, 0, 0], [1, 1, 0, 0]], max_lag=1)
    {'y': array([0.5, 0.5]), 'x': array([0.5       , 0.33333333])}
    """
    mask = as_mask(mask)
    return correlate(mask, mask, lags.axes(mask.ndim), max_lag, periodic)


@on_its_gpu
def s2_diagonal(mask: Any, max_lag: int | None = None, periodic: bool = False) -> Curves:
    """S2 along the diagonals of the faces and of the cube.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    max_lag : int, optional
        In voxels. By default half the shortest side, at most 128.
    periodic : bool
        Whether opposite faces join.

    Returns
    -------
    dict of str to ndarray, (max_lag + 1,)
        By direction. Lag d of `y-x` is d voxels up y and d down x.

    Examples
    --------
    >>> s2_diagonal([[1, 0], [0, 1]])
    {'y+x': array([0.5, 1. ]), 'y-x': array([0.5, 0. ])}
    """
    mask = as_mask(mask)
    return correlate(mask, mask, lags.diagonals(mask.ndim), max_lag, periodic)


@on_its_gpu
def cross_correlation(first: Any, second: Any, max_lag: int | None = None, periodic: bool = False) -> Curves:
    """The chance that a voxel is in `first`, and the one d further along an axis is in `second`.

    Parameters
    ----------
    first, second : array, (y, x) or (z, y, x)
        Masks of one shape.
    max_lag : int, optional
        In voxels. By default half the shortest side, at most 128.
    periodic : bool
        Whether opposite faces join.

    Returns
    -------
    dict of str to ndarray, (max_lag + 1,)
        By axis.

    Examples
    --------
    >>> cross_correlation([[1, 0], [1, 0]], [[0, 1], [0, 1]])["x"]
    array([0., 1.])
    """
    first, second = as_mask(first), as_mask(second)
    if first.shape != second.shape:
        raise ReconError(f"The masks are {by(first.shape)} and {by(second.shape)}. Give one shape.")
    return correlate(first, second, lags.axes(first.ndim), max_lag, periodic)


def correlation_length(curve: Any, level: float = float(np.exp(-1))) -> float | None:
    """The lag at which (S2 − φ²) / (φ − φ²) first falls to `level`, interpolated between lags.

    Parameters
    ----------
    curve : array, (lags,)
        S2 from lag 0 on.
    level : float
        By default 1/e.

    Returns
    -------
    float or None
        In lags. None if it never does.

    Examples
    --------
    >>> correlation_length([0.5, 0.375, 0.25], level=0.25)
    1.5
    """
    values = to_host(curve)
    phi = values[0]
    if not 0 < phi < 1:
        return None
    known = np.flatnonzero(np.isfinite(values))
    decay = (values[known] - phi**2) / (phi - phi**2)
    if not (decay <= level).any():
        return None
    end = int(np.argmax(decay <= level))
    return float(np.interp(level, decay[[end, end - 1]], known[[end, end - 1]]))


def correlate(first: Any, second: Any, directions: Directions, max_lag: int | None, periodic: bool) -> Curves:
    max_lag = lags.checked_lag(max_lag, first.shape)
    shifts = np.concatenate([lags.along(step, max_lag) for step in directions.values()])
    totals = namespace(first).asarray(lags.positions(first.shape, shifts, periodic))
    shares = count_pairs(first, second, shifts, periodic) / totals
    return dict(zip(directions, shares.reshape(len(directions), -1), strict=True))


def count_pairs(first: Any, second: Any, shifts: np.ndarray, periodic: bool) -> Any:
    """Exact counts of p with `first[p]` and `second[p + shift]`, for shifts (count, ndim)."""
    count, shape = len(shifts), np.array(first.shape)
    if periodic:
        # Pairs that wrap around an axis are plain pairs at the shift less that side.
        laps = np.array(list(itertools.product((0, 1), repeat=len(shape))))[:, None] * shape
        shifts = (shifts % shape - laps).reshape(-1, len(shape))
    possible = (np.abs(shifts) < shape).all(axis=1)
    if first.ndim == 2:
        same, shifts = second is first, np.pad(shifts, ((0, 0), (1, 0)))
        first = first[None]
        second = first if same else second[None]
    xp = namespace(first)
    counts = xp.zeros(len(shifts), np.int64)
    counts[xp.asarray(possible)] = pair_counts(first, second, shifts[possible])
    return counts.reshape(-1, count).sum(axis=0)
