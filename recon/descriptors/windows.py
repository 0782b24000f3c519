"""Counts in windows, and how the fraction scatters with a window's size."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from recon.image.masks import as_mask
from recon.kernels.cuda import namespace, on_its_gpu


def block_sums(counts: Any, ndim: int, halvings: int) -> Any:
    """Sums over blocks of side two along the first `ndim` axes. An odd last layer is left out.

    The type is the smallest that holds a count of voxels after so many `halvings`.
    """
    counts = counts.astype(np.min_scalar_type(2 ** (halvings * ndim)), copy=False)
    for axis in range(ndim):
        before, end = (slice(None),) * axis, counts.shape[axis] // 2 * 2
        counts = counts[(*before, slice(0, end, 2))] + counts[(*before, slice(1, end, 2))]
    return counts


@on_its_gpu
def representative_volume(mask: Any) -> dict[str, Sequence[float]]:
    """How much the fraction scatters between tiles of side 2, 4, 8, … voxels.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.

    Returns
    -------
    dict of str to list
        Each `side`, and the standard deviation `std` of the fraction between its tiles.

    Examples
    --------
    >>> representative_volume(np.ones((8, 8)))
    {'side': [2, 4], 'std': [0.0, 0.0]}
    """
    mask = as_mask(mask)
    sides: list[int] = []
    counts, spreads = mask.view(np.uint8), []
    while min(counts.shape) >= 4:
        sides.append(2 ** (len(sides) + 1))
        counts = block_sums(counts, mask.ndim, len(sides))
        spreads.append(float(counts.std(ddof=1)) / sides[-1] ** mask.ndim)
    return {"side": sides, "std": spreads}


def running_totals(mask: Any) -> Any:
    """The summed-area table, one longer than `mask` along each axis."""
    xp = namespace(mask)
    totals = xp.pad(mask, (1, 0)).astype(np.int32 if mask.size < 2**31 else np.int64)
    for axis in range(mask.ndim):
        totals = totals.cumsum(axis, totals.dtype)
    return totals


def window_sums(totals: Any, sides: int | Sequence[int]) -> Any:
    """The count in each window of `sides`, from `running_totals`."""
    for axis, side in enumerate(np.broadcast_to(sides, totals.ndim).tolist()):
        before = (slice(None),) * axis
        totals = totals[(*before, slice(side, None))] - totals[(*before, slice(-side))]
    return totals
