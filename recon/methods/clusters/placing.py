"""Stage two: placing clusters apart from each other, and the counts that their energy needs."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from recon.descriptors.entropic import log_binomial, triplet
from recon.descriptors.windows import running_totals, window_sums
from recon.errors import ReconError, by
from recon.kernels.clusters import packing
from recon.kernels.clusters.packing import Cells, Packing
from recon.methods.clusters.library import Cluster

STRIP_LENGTHS = 20
TRIES = 400  # Places that a cluster is offered at a time.
PATIENCE = 150  # Rounds of unjamming without fewer clashes, before giving up.


def in_3d(rows: np.ndarray, fill: int = 0) -> np.ndarray:
    return np.pad(rows, ((0, 0), (3 - rows.shape[1], 0)), constant_values=fill).astype(np.int64)


def empty_packing(clusters: Sequence[Cluster], shape: tuple[int, ...], periodic: bool) -> Packing:
    """Whole clusters lie inside the image, or wrap around it. Cut ones slide along their faces."""
    room = np.array(shape) - [cluster.mask.shape for cluster in clusters]
    if (room < periodic).any():
        largest = np.max([cluster.mask.shape for cluster in clusters], axis=0) + periodic
        raise ReconError(f"The clusters cannot be placed in {by(shape)}. Ask for at least {by(largest)}.")
    cuts = np.array([cluster.cuts for cluster in clusters])
    gap = 1 * (room >= 2)  # A whole cluster against a face would lose part of its interface.
    lowest = np.choose(cuts + 1, [0, gap, room]) * (not periodic)
    highest = 0 * room + shape - 1 if periodic else np.choose(cuts + 1, [0, room - gap, room])
    voxels = [np.argwhere(cluster.mask) for cluster in clusters]
    halos = [np.argwhere(ndimage.binary_dilation(np.pad(cluster.mask, 1))) - 1 for cluster in clusters]
    return Packing(
        periodic,
        np.zeros((1, *shape)[-3:], np.int16),
        in_3d(np.vstack(voxels)),
        np.cumsum([0, *map(len, voxels)]),
        in_3d(np.vstack(halos)),
        np.cumsum([0, *map(len, halos)]),
        in_3d(lowest),
        in_3d(highest),
        in_3d(lowest),
    )


def place(empty: Packing, rng: np.random.Generator) -> Packing:
    """The largest first, each in a random free place. Where that jams, they are shaken apart."""
    p = empty._replace(crowding=empty.crowding.copy(), corners=empty.corners.copy())
    freedom = (p.highest > p.lowest).sum(axis=1)
    order = np.lexsort([-np.diff(p.starts), freedom]).tolist()
    clashes = sum(packing.relocate(p, cluster, 10 * TRIES, False, rng) for cluster in order)
    least, idle = math.inf, 0
    while clashes:
        packing.jiggle(p, rng)
        stuck = [packing.relocate(p, cluster, TRIES, True, rng) for cluster in order]
        clashes = sum(stuck)
        least, idle = (clashes, 0) if clashes < 0.9 * least else (least, idle + 1)
        if idle > PATIENCE:
            raise ReconError(
                "The clusters cannot be placed: "
                f"{np.count_nonzero(stuck)} of {len(order)} still touch others. "
                "They are too dense for this shape. Try another shape, or method=pyramid."
            )
    return p


def painted(p: Packing, ndim: int) -> np.ndarray:
    mask = np.zeros(p.crowding.shape, bool)
    mask[tuple(((p.voxels + p.corners.repeat(np.diff(p.starts), axis=0)) % mask.shape).T)] = True
    return mask if ndim == 3 else mask[0]


def _window_counts(mask: np.ndarray, sides: np.ndarray, periodic: bool) -> list[np.ndarray]:
    totals = running_totals(np.pad(mask, (0, sides.max()), "wrap") if periodic else mask)
    return [
        window_sums(totals[tuple(map(slice, mask.shape + side))] if periodic else totals, side)
        for side in sides
    ]


def cells_of(
    mask: np.ndarray, sides: np.ndarray, wanted: np.ndarray, weights: np.ndarray, periodic: bool
) -> Cells:
    """A fresh count of the sliding cells of `sides` (scales, ndim). The others are (3, scales)."""
    counts = _window_counts(mask, sides, periodic)
    tables = [log_binomial(volume, np.arange(volume + 1)) for volume in sides.prod(axis=1)]
    return Cells(
        sides=in_3d(sides, 1),
        shapes=in_3d(np.array([held.shape for held in counts]), 1),
        counts=np.concatenate([held.ravel() for held in counts]).astype(np.int32),
        starts=np.cumsum([0, *(held.size for held in counts)]),
        table=np.concatenate(tables),
        table_starts=np.cumsum([0, *map(len, tables)]),
        entropy=np.array([table[held].sum() for table, held in zip(tables, counts, strict=True)]),
        totals=np.array([held.sum(dtype=np.int64) for held in counts]),
        wanted=np.ascontiguousarray(wanted),
        weights=np.ascontiguousarray(weights),
    )


def strips_of(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cells one voxel thick along each axis, and their three curves.

    Squares cannot tell whether neighbours lie side by side or one above the other. Strips can.
    """
    lengths = np.unique(np.linspace(2, max(min(mask.shape) // 2, 2) ** 0.5, STRIP_LENGTHS) ** 2 // 1).astype(
        int
    )
    sides = np.vstack([1 + np.outer(lengths - 1, axis) for axis in np.eye(mask.ndim, dtype=int)])
    rows = []
    for volume, held in zip(sides.prod(axis=1), _window_counts(mask, sides, False), strict=True):
        entropy = log_binomial(volume, np.arange(volume + 1))[held].sum()
        rows.append(triplet(entropy, held.sum(dtype=np.int64), held.size, volume))
    return sides, np.array(rows).T
