"""Multiple-point simulation from a hash table of patterns.

A pattern's key is built neighbour by neighbour, nearest first, so that dropping the farthest
neighbours is going back to an earlier key.
"""

import numpy as np

from recon.kernels.jit import inline, kernel

KEY_EVERY = 3  # Neighbours between one key and the next.


@inline
def _keys(labels: np.ndarray, at: int, context: int, offsets: np.ndarray, out: np.ndarray) -> None:
    key = np.uint64(context + 1)
    for k in range(len(offsets) + 1):
        key *= np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)
        if k % KEY_EVERY == 0:
            out[k // KEY_EVERY] = key | np.uint64(1)
        if k < len(offsets):
            key += np.uint64(labels[at + offsets[k]] + 1)


@kernel
def pattern_keys(
    labels: np.ndarray, places: np.ndarray, contexts: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    out = np.empty((len(places), len(offsets) // KEY_EVERY + 1), np.uint64)
    for row in range(len(places)):
        _keys(labels, places[row], contexts[row], offsets, out[row])
    return out


@inline
def _slot(table: np.ndarray, key: int) -> int:
    slot = np.int64(key >> np.uint64(20)) & len(table) - 1
    while table[slot, 0] and table[slot, 0] != key:
        slot = slot + 1 & len(table) - 1
    return slot


@kernel
def hash_table(keys: np.ndarray) -> np.ndarray:
    """Rows of a key and its place in `keys`, at most half full."""
    table = np.zeros((2 << int(np.log2(len(keys) + 1) + 1), 2), np.uint64)
    for row, key in enumerate(keys):
        slot = _slot(table, key)
        table[slot, 0], table[slot, 1] = key, row
    return table


@kernel
def simulate(
    labels: np.ndarray,
    places: np.ndarray,
    contexts: np.ndarray,
    offsets: np.ndarray,
    table: np.ndarray,
    cumulative: np.ndarray,
    uniforms: np.ndarray,
) -> None:
    """Draw each place in turn from the largest of its patterns that is known. With none, leave it."""
    keys = np.empty(len(offsets) // KEY_EVERY + 1, np.uint64)
    for row in range(len(places)):
        _keys(labels, places[row], contexts[row], offsets, keys)
        for k in range(len(keys) - 1, -1, -1):
            slot = _slot(table, keys[k])
            if table[slot, 0]:
                phase = 0
                while phase < cumulative.shape[1] - 1 and cumulative[table[slot, 1], phase] <= uniforms[row]:
                    phase += 1
                labels[places[row]] = phase
                break
