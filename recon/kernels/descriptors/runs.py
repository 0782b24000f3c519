"""Runs of equal values along an axis: their lengths, and the pairs that share a label."""

import math
from typing import Any

import numpy as np

from recon.kernels import cuda
from recon.kernels.jit import inline, kernel
from recon.resources import over_range

TILE = 64  # Lines that are copied together, so that memory is read in order along any axis.


def run_lengths(mask: Any, axis: int, periodic: bool) -> Any:
    """Histograms (2, side + 1) of the runs with two ends in the image, and of the others."""
    lines = _as_lines(mask, axis).view(np.uint8)
    if cuda.on_device(mask):
        outer, side, inner = lines.shape
        counts = cuda.cupy().zeros((2, side + 1), np.int64)
        blocks = cuda.blocks_for(outer * inner)
        cuda.launch("descriptors/runs.cu", "run_lengths", blocks, lines, *lines.shape, int(periodic), counts)
        return counts
    return _scan_all(lines, -1, periodic)[:2]


def same_label_pairs(labels: Any, axis: int, max_lag: int, periodic: bool) -> Any:
    """For each lag, the pairs along `axis` whose int32 labels are equal and not zero."""
    lines = _as_lines(labels, axis)
    if cuda.on_device(labels):
        counts, shares = cuda.cupy().zeros(max_lag + 1, np.int64), cuda.blocks_for(lines.size, 64)
        sizes = (*lines.shape, int(periodic), shares)
        cuda.launch("descriptors/runs.cu", "same_label_pairs", len(counts) * shares, lines, *sizes, counts)
        return counts
    bends = _scan_all(lines, max_lag, periodic)[2]
    return bends[-1] + np.concatenate([[0], bends[:max_lag].cumsum().cumsum()])


def _as_lines(array: Any, axis: int) -> Any:
    whole = cuda.namespace(array).ascontiguousarray(array)
    return whole.reshape(math.prod(array.shape[:axis]), array.shape[axis], -1)


def _scan_all(lines: np.ndarray, max_lag: int, periodic: bool) -> np.ndarray:
    tiles = lines.shape[0] * -(-lines.shape[2] // TILE)
    grain = (1 << 18) * tiles // lines.size
    return np.sum(over_range(lambda a, b: _scan(lines, a, b, max_lag, periodic), tiles, grain), 0)


@kernel
def _scan(lines: np.ndarray, first: int, last: int, max_lag: int, periodic: bool) -> np.ndarray:
    """Rows 0 and 1 are `run_lengths`. Row 2 holds the bends of the pair count, then its start."""
    _, side, inner = lines.shape
    out = np.zeros((3, side + 1), np.int64)
    tile = np.empty((TILE, side), lines.dtype)
    edges = np.empty(side + 2, np.int64)
    per_slab = -(-inner // TILE)
    for index in range(first, last):
        slab, start = index // per_slab, index % per_slab * TILE
        count = min(TILE, inner - start)
        for at in range(side):
            for line in range(count):
                tile[line, at] = lines[slab, at, np.uint64(start + line)]
        for line in range(count):
            edges[0], pieces = 0, 1
            for at in range(1, side):
                edges[np.uint64(pieces)] = at
                pieces += tile[line, np.uint64(at)] != tile[line, np.uint64(at - 1)]
            edges[pieces] = side
            if max_lag < 0:
                _add_lengths(tile[line], edges, pieces, periodic, out)
            else:
                _add_pairs(tile[line], edges, pieces, max_lag, periodic, out[2])
    return out


@inline
def _add_lengths(line: np.ndarray, edges: np.ndarray, pieces: int, periodic: bool, out: np.ndarray) -> None:
    joined = periodic and pieces > 1 and line[0] != 0 and line[-1] != 0
    for k in range(1 if joined else 0, pieces):
        if line[edges[k]]:
            length = edges[k + 1] - edges[k] + (edges[1] if joined and k == pieces - 1 else 0)
            is_cut = pieces == 1 if periodic else k == 0 or k == pieces - 1
            out[int(is_cut), length] += 1


@inline
def _add_pairs(
    line: np.ndarray, edges: np.ndarray, pieces: int, max_lag: int, periodic: bool, bends: np.ndarray
) -> None:
    """Two runs overlap in a trapezoid as one slides over the other: four changes of slope."""
    side = len(line)
    for k in range(pieces):
        start, end, label = edges[k], edges[k + 1], line[edges[k]]
        if not label:
            continue
        bends[side] += end - start
        bends[0] -= 1
        bends[min(end - start, side - 1)] += 1
        for later in range(k + 1, 2 * pieces if periodic else pieces):
            piece, lap = (later, 0) if later < pieces else (later - pieces, side)
            near, far = edges[piece] + lap, edges[piece + 1] + lap
            if near - end >= max_lag:
                break
            if line[edges[piece]] == label:
                bends[near - end] += 1
                bends[min(near - start, side - 1)] -= 1
                bends[min(far - end, side - 1)] -= 1
                bends[min(far - start, side - 1)] += 1
