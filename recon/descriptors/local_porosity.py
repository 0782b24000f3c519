"""Hilfer's local porosity theory: how porosity and percolation vary between cubic cells."""

import itertools
from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np

from recon.descriptors.lags import Curves, Floats
from recon.errors import ReconError, by
from recon.image.masks import as_mask
from recon.image.microstructure import axis_names
from recon.kernels.cuda import to_host
from recon.kernels.descriptors.labelling import label, spanning
from recon.resources import in_threads

BINS = 40
MAX_CELLS = 1000
MAX_VOXELS = 1 << 25  # Labelled for each side.


class LocalPorosity(TypedDict):
    side: list[int]
    porosity: Floats
    distribution: Curves
    percolation_probability: dict[str, list[float | None]]
    percolating: Curves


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
    mask = to_host(as_mask(mask))
    shortest = min(mask.shape)
    sides = sides or sorted({max(shortest // part, 1) for part in (16, 8, 4, 3, 2)})
    if not all(1 <= side <= shortest for side in sides):
        raise ReconError(f"A cell in an image of {by(mask.shape)} has a side from 1 to {shortest}.")
    distributions, probabilities, shares = {}, {}, []
    for side in sides:
        cells = _cells(mask, side, periodic)
        found = np.array(in_threads(lambda cell: _measure(cell, connectivity), cells))
        bins = np.minimum(found[:, 0] * BINS, BINS - 1).astype(int)
        spans = found[:, 1:].astype(bool)
        counts = np.bincount(bins, minlength=BINS)
        open_ = np.bincount(bins, spans.all(axis=1), BINS)
        distributions[str(side)] = counts * BINS / len(cells)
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


def _cells(mask: np.ndarray, side: int, periodic: bool) -> list[np.ndarray]:
    mask = np.pad(mask, (0, side - 1), "wrap") if periodic else mask
    count = max(2, int(min(MAX_CELLS, MAX_VOXELS / side**mask.ndim) ** (1 / mask.ndim) + 1e-6))
    starts = [np.unique(np.linspace(0, n - side, count).round().astype(int)) for n in mask.shape]
    return [mask[tuple(slice(s, s + side) for s in at)] for at in itertools.product(*starts)]


def _measure(cell: np.ndarray, connectivity: str) -> list[float]:
    labels, count = label(cell, connectivity=connectivity)
    spans = [spanning(labels, count, axis).any() for axis in range(cell.ndim)]
    return [np.count_nonzero(cell) / cell.size, *map(float, spans)]
