"""Coarse cells as classes of phase fractions.

Classes 0 … phases − 1 are the pure phases. A mixed cell never gets one of them, because that would
erase the throats that are thinner than a cell.
"""

import itertools
import warnings

import numpy as np
from scipy.cluster.vq import kmeans2, vq
from scipy.linalg import helmert

from recon.descriptors.windows import block_sums
from recon.image import Microstructure

MAX_CELLS = 50_000  # Enough to place the classes.


def cell_counts(labels: np.ndarray, phases: int, depth: int) -> np.ndarray:
    """Voxels of each phase in cells of side 2**depth: (*cells, phases)."""
    columns = []
    for phase in range(phases):
        counts = (labels == phase).view(np.uint8)
        for halved in range(1, depth + 1):
            counts = block_sums(counts, labels.ndim, halved)
        columns.append(counts)
    return np.stack(columns, axis=-1)


def learn_codebook(counts: np.ndarray, classes: int, rng: np.random.Generator) -> np.ndarray:
    """The pure phases, then up to `classes` typical mixtures: (codes, phases).

    Each mixture is the mean of its cells, so quantising leaves the overall fractions as they are.
    """
    phases = counts.shape[-1]
    counts = counts.reshape(-1, phases)
    mixed = counts[_is_mixed(counts)]
    if not len(mixed):
        return np.vstack([np.eye(phases), np.full(phases, 1 / phases)])
    mixed = mixed[rng.permutation(len(mixed))[:MAX_CELLS]] / counts[0].sum()
    mixtures = np.unique(mixed, axis=0)
    if len(mixtures) > classes:
        with warnings.catch_warnings(action="ignore"):  # An empty class is dropped below.
            # Square roots spread out the nearly pure cells, where throats are.
            _, members = kmeans2(np.sqrt(mixed), classes, 15, minit="++", seed=rng)
        mixtures = np.unique([mixed[members == k].mean(axis=0) for k in np.unique(members)], axis=0)
    return np.vstack([np.eye(phases), mixtures])


def encode(counts: np.ndarray, codebook: np.ndarray) -> np.ndarray:
    """The class of each cell of `counts`."""
    phases = counts.shape[-1]
    codes = np.zeros(counts.shape[:-1], np.uint8)
    for phase in range(1, phases):
        np.maximum(codes, (counts[..., phase] > 0) * np.uint8(phase), out=codes)
    mixed = _is_mixed(counts)
    if mixed.any():
        shares = np.compress(mixed.ravel(), counts.reshape(-1, phases), axis=0).astype(float)
        shares /= shares @ np.ones((phases, 1))
        codes[mixed] = phases + vq(np.sqrt(shares), np.sqrt(codebook[phases:]))[0]
    return codes


def _is_mixed(counts: np.ndarray) -> np.ndarray:
    present = sum((counts[..., phase] > 0).view(np.uint8) for phase in range(counts.shape[-1]))
    return np.asarray(present > 1)


def embed(fractions: np.ndarray) -> np.ndarray:
    """Fractions as points of a regular simplex whose corners, the pure phases, have length 1."""
    phases = fractions.shape[-1]
    return fractions @ helmert(phases).T * np.sqrt(phases / (phases - 1))


def _child_slices(ndim: int) -> list[tuple[slice, ...]]:
    return list(itertools.product((slice(0, None, 2), slice(1, None, 2)), repeat=ndim))


def to_families(grid: np.ndarray, ndim: int) -> np.ndarray:
    """(2a, 2b, …) as (a, b, …, children), the children in raster order."""
    return np.stack([grid[where] for where in _child_slices(ndim)], axis=ndim)


def from_families(families: np.ndarray) -> np.ndarray:
    """The inverse of `to_families`."""
    grid = np.empty([2 * side for side in families.shape[:-1]], families.dtype)
    for child, where in enumerate(_child_slices(grid.ndim)):
        grid[where] = families[..., child]
    return grid


def class_frequencies(grid: np.ndarray, classes: int) -> np.ndarray:
    """The share of the cells that is of each class."""
    cells = Microstructure(grid.reshape(-1, grid.shape[-1]))  # It counts without widening the bytes.
    return np.bincount(cells.values, cells.counts, classes) / grid.size
