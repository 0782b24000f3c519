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


def symmetries_of(images: Sequence[np.ndarray], tolerance: float | None = None) -> np.ndarray:
    """Those of `all_symmetries` under which phases change as often along every direction."""
    rates = _log_rates(images)

    def mismatch(matrix: np.ndarray) -> float:
        gaps = np.array([rates[tuple(matrix @ d)] - rate for d, rate in rates.items()])
        return float(np.sqrt(np.mean(gaps**2)))

    if tolerance is None:
        tolerance = TOLERANCE / 2 if sum(image.size for image in images) > LARGE_IMAGE else TOLERANCE
    return np.array([matrix for matrix in all_symmetries(images[0].ndim) if mismatch(matrix) < tolerance])


def fabric_of(images: Sequence[np.ndarray]) -> np.ndarray:
    """A symmetric tensor (ndim, ndim): how much more often than usual phases change along each direction.

    It is 0 for an isotropic material. That of an image which is `transformed` by M is M · fabric · Mᵀ.
    """
    rates, axes = (
        {d: rate.mean() for d, rate in _log_rates(images).items()},
        np.eye(images[0].ndim, dtype=int),
    )
    along = np.array([rates[tuple(a)] for a in axes])
    fabric = np.diag(along - along.mean())
    for i, j in itertools.permutations(range(len(axes)), 2):
        fabric[i, j] = (rates[tuple(axes[i] + axes[j])] - rates[tuple(axes[i] - axes[j])]) / 2
    return fabric


def _log_rates(images: Sequence[np.ndarray]) -> dict[tuple[int, ...], np.ndarray]:
    """For each direction of the lattice, of the phase changes at each lag."""
    ndim = images[0].ndim
    directions = np.array([d for d in itertools.product((-1, 0, 1), repeat=ndim) if any(d)])
    lags = [lag for lag in LAGS if 2 * lag <= min(min(image.shape) for image in images)]
    rates: dict[tuple[int, ...], np.ndarray] = {}
    for d in directions[len(directions) // 2 :]:
        changes = [[_change_rate(image, d * lag) for lag in lags] for image in images]
        rates[tuple(d)] = rates[tuple(-d)] = np.log(np.mean(changes, axis=0) + 1e-6)
    return rates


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
