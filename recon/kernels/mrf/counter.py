"""Random numbers that depend on a key and on a cell's place alone: the twin of those in common.cuh."""

import numpy as np


def uniforms(key: int, counters: np.ndarray, draws: np.ndarray | int) -> np.ndarray:
    """float32 from 0 up to 1, in the shape that `counters` and `draws` broadcast to."""
    x = np.uint64(key) + (counters * 128 + draws).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return ((x ^ x >> np.uint64(31)) >> np.uint64(40)).astype(np.float32) * np.float32(2**-24)
