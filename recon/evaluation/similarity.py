"""The two assumptions behind learnt super-resolution, tested on segmented images."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from recon.errors import ReconError, by

__all__ = ["degradation_distances", "local_similarity"]

MAX_SIDE = {2: 1000, 3: 100}


def _mixed_cubes(image: np.ndarray, cube: int, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Every cube of a corner of the image, and the places of `count` that hold more than one phase."""
    cubes = sliding_window_view(image[(slice(MAX_SIDE[image.ndim]),) * image.ndim], (cube,) * image.ndim)
    inside = tuple(range(-image.ndim, 0))
    mixed = np.argwhere(cubes.min(axis=inside) != cubes.max(axis=inside))
    return cubes, np.random.default_rng(seed).permutation(mixed)[:count]


def _similar(cubes: np.ndarray, place: np.ndarray, similarity: float) -> np.ndarray:
    """The places of the other cubes that agree with the one at `place` on that share of their voxels."""
    own = cubes[tuple(place)]
    agreeing = sum(cubes[(..., *at)] == own[at] for at in np.ndindex(own.shape))
    found = np.argwhere(agreeing >= similarity * own.size - 1e-9)
    return found[(found != place).any(axis=1)]


def local_similarity(
    image: Any, cube: int = 3, similarity: float = 1.0, count: int = 100, seed: int = 0
) -> dict[str, np.ndarray]:
    """For `count` mixed cubes: each one's `porosity` (of the lowest value), and how many are `similar`."""
    image = np.asarray(image)
    cubes, places = _mixed_cubes(image, cube, count, seed)
    return {
        "porosity": np.array([np.mean(cubes[tuple(place)] == image.min()) for place in places]),
        "similar": np.array([len(_similar(cubes, place, similarity)) for place in places]),
    }


def degradation_distances(
    low: Any, high: Any, cube: int = 3, similarity: float = 1.0, count: int = 20, seed: int = 0
) -> np.ndarray:
    """The Hamming distances between the fine cubes of coarse cubes that are similar. Small is good."""
    low, high = np.asarray(low), np.asarray(high)
    factor = len(high) // len(low)
    if high.shape != tuple(factor * side for side in low.shape):
        raise ReconError(f"{by(high.shape)} is no whole multiple of {by(low.shape)}. Give a registered pair.")
    cubes, places = _mixed_cubes(low, cube, count, seed)
    fine = sliding_window_view(high, (cube * factor,) * high.ndim)[(slice(None, None, factor),) * high.ndim]
    return np.array(
        [
            np.mean(fine[tuple(other)] != fine[tuple(place)])
            for place in places
            for other in _similar(cubes, place, similarity)[:500]
        ]
    )
