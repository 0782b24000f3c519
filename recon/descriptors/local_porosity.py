"""Hilfer's local porosity theory: how porosity and percolation vary between cubic cells."""

import itertools
from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np

from recon.descriptors.lags import Curves, Floats
from recon.errors import ReconError, by
from recon.image.masks import as_mask
from recon.image.microstructure import axis_names
from recon.kernels.cuda import namespace, on_device, on_its_gpu, to_host
from recon.kernels.descriptors.labelling import label, spanning
from recon.resources import in_threads

BINS = 40
MAX_CELLS = 1000
MAX_VOXELS = 1 << 25  # Labelled for each side.
SMALL_CELL = 4096  # Voxels. Up to here, a call for each cell would cost more than its labelling.


class LocalPorosity(TypedDict):
    side: list[int]
    porosity: Floats
    distribution: Curves
    percolation_probability: dict[str, list[float | None]]
    percolating: Curves


@on_its_gpu
def local_porosity(
    mask: Any, sides: Sequence[int] | None = None, periodic: bool = False, connectivity: str = "faces"
) -> LocalPorosity:
    """Hilfer's local porosity theory: how porosity and percolation vary between cubic cells.

    The cells of each side lie on an even grid of at most 1000, and may overlap.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    sides : sequence of int, optional
        In voxels. By default five, from a sixteenth to a half of the shortest side.
    periodic : bool
        Whether opposite faces join.
    connectivity : {"faces", "corners"}
        Clusters join across faces, or across edges and corners too.

    Returns
    -------
    dict
        `side` has the sides, and `porosity` the centres of 40 bins. `distribution` has, by side, the density
        of the cells' porosity over those. `percolation_probability` has, by side, the share of each bin's
        cells that percolate along every axis, or None for an empty bin. `percolating` has, for each axis
        and for `all` and `any`, the share of the cells of each side that percolate.

    Examples
    --------
    >>> local_porosity([[1, 1, 1, 1], [0, 0, 0, 0]] * 2, sides=[2])["percolating"]["x"]
    array([1.])
    """
    mask = as_mask(mask)
    shortest = min(mask.shape)
    sides = sides or sorted({max(shortest // part, 1) for part in (16, 8, 4, 3, 2)})
    if not all(1 <= side <= shortest for side in sides):
        raise ReconError(f"A cell in an image of {by(mask.shape)} has a side from 1 to {shortest}.")
    distributions, probabilities, shares = {}, {}, []
    for side in sides:
        padded = namespace(mask).pad(mask, (0, side - 1), "wrap") if periodic else mask
        at_once = on_device(mask) or side**mask.ndim <= SMALL_CELL
        found = (_measure_at_once if at_once else _measure_each)(padded, side, connectivity)
        bins = np.minimum(found[:, 0] * BINS, BINS - 1).astype(int)
        spans = found[:, 1:].astype(bool)
        counts = np.bincount(bins, minlength=BINS)
        open_ = np.bincount(bins, spans.all(axis=1), BINS)
        distributions[str(side)] = counts * BINS / len(found)
        probabilities[str(side)] = [a / n if n else None for a, n in zip(open_, counts, strict=True)]
        shares.append([*spans.mean(axis=0), spans.all(axis=1).mean(), spans.any(axis=1).mean()])
    names = [*axis_names(mask.ndim), "all", "any"]
    return {
        "side": list(sides),
        "porosity": (np.arange(BINS) + 0.5) / BINS,
        "distribution": distributions,
        "percolation_probability": probabilities,
        "percolating": dict(zip(names, np.transpose(shares), strict=True)),
    }


def _starts(shape: tuple[int, ...], side: int) -> list[np.ndarray]:
    """Of the cells, along each axis."""
    count = max(2, int(min(MAX_CELLS, MAX_VOXELS / side ** len(shape)) ** (1 / len(shape)) + 1e-6))
    return [np.unique(np.linspace(0, n - side, count).round().astype(int)) for n in shape]


def _measure_each(mask: np.ndarray, side: int, connectivity: str) -> np.ndarray:
    """Each cell's porosity, and whether it percolates along each axis: (cells, 1 + ndim)."""

    def measure(corner: tuple[int, ...]) -> list[float]:
        cell = mask[tuple(slice(start, start + side) for start in corner)]
        labels, count = label(cell, connectivity=connectivity)
        spans = [spanning(labels, count, axis).any() for axis in range(cell.ndim)]
        return [np.count_nonzero(cell) / cell.size, *map(float, spans)]

    return np.array(in_threads(measure, list(itertools.product(*_starts(mask.shape, side)))))


def _measure_at_once(mask: Any, side: int, connectivity: str) -> np.ndarray:
    """As `_measure_each`. The cells are stacked with an empty layer after each, and labelled together."""
    xp, ndim, cells = namespace(mask), mask.ndim, mask
    for axis, starts in enumerate(_starts(mask.shape, side)):
        cells = cells.take(xp.asarray(starts[:, None] + np.arange(side)), 2 * axis)
    cells = cells.transpose(*range(0, 2 * ndim, 2), *range(1, 2 * ndim, 2)).reshape(-1, *[side] * ndim)
    stacked = xp.pad(cells, [(0, int(axis == 1)) for axis in range(ndim + 1)])
    labels, count = label(stacked.reshape(-1, *stacked.shape[2:]), connectivity=connectivity)
    labels, within = labels.reshape(stacked.shape), tuple(range(1, ndim))
    columns = [cells.sum(axis=(*within, ndim)) / side**ndim]
    for axis in range(1, ndim + 1):
        is_at_start = xp.zeros(count + 1, bool)
        is_at_start[labels.take(0, axis)] = True
        is_at_start[0] = False
        columns.append(is_at_start[labels.take(side - 1, axis)].any(axis=within).astype(float))
    return to_host(xp.stack(columns, axis=1))
