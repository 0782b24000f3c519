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
    cube = cubes[tuple(place)]
    agreeing = sum(cubes[(..., *at)] == cube[at] for at in np.ndindex(cube.shape))
    found = np.argwhere(agreeing >= similarity * cube.size - 1e-9)
    return found[(found != place).any(axis=1)]


def local_similarity(
    image: Any, cube: int = 3, similarity: float = 1.0, count: int = 100, seed: int = 0
) -> dict[str, np.ndarray]:
    """How often the small cubes of an image recur in it. Learnt super-resolution assumes that they do.

    Parameters
    ----------
    image : array, (y, x) or (z, y, x)
        Segmented. A corner of at most 1000² or 100³ is used.
    cube : int
        The cubes' side in voxels.
    similarity : float
        The share of their voxels on which two cubes must agree.
    count : int
        How many cubes to try, among those that hold more than one phase.
    seed : int

    Returns
    -------
    dict of str to ndarray, (count,)
        Each cube's `porosity` (its share of the lowest value), and how many other cubes are `similar`.

    Examples
    --------
    >>> stripes = np.indices((6, 6))[0] % 2
    >>> local_similarity(stripes, count=2)["similar"].tolist()
    [7, 7]
    """
    image = np.asarray(image)
    cubes, places = _mixed_cubes(image, cube, count, seed)
    return {
        "porosity": np.array([np.mean(cubes[tuple(place)] == image.min()) for place in places]),
        "similar": np.array([len(_similar(cubes, place, similarity)) for place in places]),
    }


def degradation_distances(
    low: Any, high: Any, cube: int = 3, similarity: float = 1.0, count: int = 20, seed: int = 0
) -> np.ndarray:
    """How much the fine cubes differ whose coarse cubes are similar. Learnt super-resolution assumes little.

    Parameters
    ----------
    low, high : array, (y, x) or (z, y, x)
        A registered pair of segmented images, whose sides differ by a whole factor.
    cube : int
        The cubes' side in voxels.
    similarity : float
        The share of their voxels on which two cubes must agree.
    count : int
        How many cubes to try, among those that hold more than one phase.
    seed : int

    Returns
    -------
    ndarray, (pairs,)
        The share of the voxels that differ, for each pair of fine cubes.

    Examples
    --------
    >>> stripes = np.indices((6, 6))[0] % 2
    >>> float(degradation_distances(stripes, np.kron(stripes, np.ones((2, 2)))).max())
    0.0
    """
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
