"""The rotations and reflections that leave an image's statistics as they are."""

import itertools
from collections.abc import Sequence

import numpy as np

LAGS = (1, 3, 8)
TOLERANCE = 0.08  # How much a symmetry may alter the rates of phase change, as a relative root mean square.
MAX_VOXELS = 1 << 22
LARGE_IMAGE = (
    1 << 23
)  # In voxels. In a larger image even a faint anisotropy is real, so the test is stricter.


def all_symmetries(ndim: int) -> np.ndarray:
    """The signed permutation matrices, the identity first: (8, 2, 2) or (48, 3, 3)."""
    return np.array(
        [
            np.eye(ndim, dtype=int)[list(order)] * signs
            for order in itertools.permutations(range(ndim))
            for signs in itertools.product((1, -1), repeat=ndim)
        ]
    )


def symmetries_of(images: Sequence[np.ndarray]) -> np.ndarray:
    """Those of `all_symmetries` under which phases change as often along every direction."""
    ndim = images[0].ndim
    directions = np.array([d for d in itertools.product((-1, 0, 1), repeat=ndim) if any(d)])
    lags = [lag for lag in LAGS if 2 * lag <= min(min(image.shape) for image in images)]
    rates: dict[tuple[int, ...], np.ndarray] = {}
    for d in directions[len(directions) // 2 :]:
        changes = [[_change_rate(image, d * lag) for lag in lags] for image in images]
        rates[tuple(d)] = rates[tuple(-d)] = np.log(np.mean(changes, axis=0) + 1e-6)

    def mismatch(matrix: np.ndarray) -> float:
        gaps = np.array([rates[tuple(matrix @ d)] - rates[tuple(d)] for d in directions])
        return float(np.sqrt(np.mean(gaps**2)))

    tolerance = TOLERANCE / 2 if sum(image.size for image in images) > LARGE_IMAGE else TOLERANCE
    return np.array([matrix for matrix in all_symmetries(ndim) if mismatch(matrix) < tolerance])


def _change_rate(image: np.ndarray, shift: np.ndarray) -> float:
    here = tuple(slice(max(-d, 0), n - max(d, 0)) for d, n in zip(shift, image.shape, strict=True))
    there = tuple(slice(max(d, 0), n + min(d, 0)) for d, n in zip(shift, image.shape, strict=True))
    thin = slice(None, None, 1 + image.size // MAX_VOXELS)
    differs = image[here][thin] != image[there][thin]
    return np.count_nonzero(differs) / differs.size


def transformed(array: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """A view of `array` turned and mirrored by `matrix`."""
    turned = array.transpose(np.abs(matrix).argmax(axis=1))
    return np.flip(turned, tuple(np.flatnonzero(matrix.sum(axis=1) < 0)))
