"""Phase fractions that are exact to the voxel."""

import numpy as np
from scipy import ndimage


def whole_counts(fractions: np.ndarray, voxels: int) -> np.ndarray:
    """The counts nearest to `fractions` that add up to `voxels`."""
    exact = fractions * voxels
    counts = np.floor(exact).astype(np.int64)
    counts[np.argsort(counts - exact, kind="stable")[: voxels - counts.sum()]] += 1
    return counts


def match_fractions(
    labels: np.ndarray,
    fractions: np.ndarray,
    rng: np.random.Generator,
    periodic: bool = False,
    free: np.ndarray | None = None,
) -> None:
    """Move interfaces in place until the counts are exact, or no `free` voxel is left to turn.

    The voxels that turn are those most surrounded by the phase that is short, so it grows on its
    own surfaces and no speck appears.
    """
    wanted = whole_counts(fractions, labels.size)
    while True:
        excess = np.array([np.count_nonzero(labels == p) for p in range(len(wanted))]) - wanted
        short, ample = int(excess.argmin()), int(excess.argmax())
        pool = labels == ample if free is None else (labels == ample) & free
        if short == ample or not pool.any():
            return
        nearby = (labels == short).view(np.uint8) * np.uint8(255)
        ndimage.uniform_filter(nearby, 3, nearby, "wrap" if periodic else "nearest")
        touching = pool & (nearby > 0)
        candidates = np.flatnonzero(touching if touching.any() else pool)
        # Half the candidates at most, so that a large change grows layer by layer.
        count = min(-excess[short], excess[ample], (len(candidates) + 1) // 2)
        rank = nearby.ravel()[candidates] + 4 * rng.random(len(candidates), np.float32)
        np.put(labels, candidates[np.argpartition(-rank, count - 1)[:count]], short)
