"""Directions with a given orientation tensor ⟨p pᵀ⟩, by Bingham's law. That is the most random one."""

from functools import lru_cache

import numpy as np

Orientation = tuple[tuple[float, ...], ...]  # 3×3, with a trace of 1.
POOL = 4096


def as_orientation(matrix: np.ndarray) -> Orientation:
    return tuple(map(tuple, (matrix / np.trace(matrix)).tolist()))


ISOTROPIC = as_orientation(np.eye(3))


def directions(orientation: Orientation, count: int, rng: np.random.Generator) -> np.ndarray:
    """Unit vectors (count, 3)."""
    if orientation == ISOTROPIC:
        return _unit(rng.standard_normal((count, 3)))
    pool, weights, axes = _weighted_pool(orientation)
    return np.asarray(rng.choice(pool, count, p=weights) * rng.choice([-1, 1], (count, 3)) @ axes.T)


@lru_cache(64)
def _weighted_pool(orientation: Orientation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Along the tensor's own axes. Stretched normal vectors have wider tails, and are weighted down."""
    shares, axes = np.linalg.eigh(orientation)
    shares = shares.clip(1e-8)
    pool = _unit(np.random.default_rng(0).standard_normal((POOL, 3)) * np.sqrt(shares))
    squares, stiffness = pool**2, 1 / (2 * shares)
    rarity = (squares @ stiffness) ** 1.5
    for _ in range(30):
        weights = rarity * np.exp(-squares @ (stiffness - stiffness.min()))
        weights /= weights.sum()
        stiffness += (1 / shares - 1 / (weights @ squares)) / 2
    return pool, weights, axes


def _unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
