"""Random numbers that depend on a key and on a cell's place alone: the twin of those in common.cuh."""

import numpy as np

from recon.kernels.jit import inline, kernel
from recon.kernels.mrf.gather import rows_around, unlike_neighbours

VISIT = 64  # The number of the draw that decides whether a sweep visits a cell, as in gibbs.cu.


@inline
def uniform(key: int, counter: int, draw: int) -> float:
    """From 0 up to 1, by SplitMix64."""
    x = np.uint64(key) + np.uint64(counter * 128 + draw) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.float32(np.int32((x ^ x >> np.uint64(31)) >> np.uint64(40))) * np.float32(2**-24)


@kernel
def uniforms(key: int, counters: np.ndarray, count: int) -> np.ndarray:
    """float32 (counters, count)"""
    out = np.empty((len(counters), count), np.float32)
    for row in range(len(counters)):
        for draw in range(count):
            out[row, draw] = uniform(key, counters[row], draw)
    return out


@kernel
def cells_to_visit(
    classes: np.ndarray,
    start: np.ndarray,
    step: int,
    phases: int,
    chances: np.ndarray,
    numbering: tuple[int, ...],
) -> np.ndarray:
    """All mixed cells, and a pure one that differs from k face neighbours by `chances[k]`: (3, cells).

    Only the sublattice `start + step * k` of the 3D grid `classes` is searched. `numbering` has the key, the
    first counter and its steps in z and y.
    """
    (depth, height, width), (key, first, layer, line) = classes.shape, numbering
    found, count = np.empty((3, classes[::step, ::step, ::step].size + 1), np.int32), 0
    for z in range(start[0], depth, step):
        for y in range(start[1], height, step):
            rows = rows_around(classes, z, y)
            for x in range(start[2], width, step):
                luck, at = uniform(key, first + z * layer + y * line + x, VISIT), np.uint64(count)
                found[0, at], found[1, at], found[2, at] = z, y, x
                count += (rows[0][np.uint64(x)] >= phases) | (luck < chances[unlike_neighbours(rows, x)])
    return found[:, :count]
