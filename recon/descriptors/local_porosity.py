"""Hilfer's local porosity theory: how porosity and percolation vary between cubic cells."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from recon.errors import ReconError, by
from recon.image.masks import as_mask
from recon.image.microstructure import axis_names
from recon.kernels.cuda import to_host
from recon.kernels.labelling import label, spanning
from recon.resources import in_threads

BINS = 40
MAX_CELLS = 1000
MAX_VOXELS = 1 << 25  # Labelled for each side.


def local_porosity(
    mask: Any, sides: Sequence[int] | None = None, periodic: bool = False, connectivity: str = "faces"
) -> dict[str, Any]:
    """For cells of each `side`, on an even grid of at most 1000 that may overlap:

    - `distribution`: the density of a cell's porosity, over the bins of `porosity`;
    - `percolation_probability`: the share of the cells in each bin that percolate along every
      axis, or None for an empty bin;
    - `percolating`: the share of all cells that percolate along each axis, `all` and `any`.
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
