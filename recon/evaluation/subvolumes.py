"""Cutting images so that like is compared with like."""

import itertools
from collections.abc import Sequence

import numpy as np

from recon.image import Microstructure

SLICES_PER_AXIS = 16


def windows(image: Microstructure, shape: Sequence[int], most: int) -> list[Microstructure]:
    """Up to `most` evenly spread windows of `shape`, cut down where the image is smaller."""
    sides = np.minimum(shape, image.shape)
    counts = np.ceil(np.array(image.shape) / sides - 0.2).astype(int)
    while counts.prod() > most:
        counts[counts.argmax()] -= 1
    starts = [
        np.linspace(0, n - w, k).astype(int) for n, w, k in zip(image.shape, sides, counts, strict=True)
    ]
    return [image[tuple(map(slice, at, at + sides))] for at in map(np.array, itertools.product(*starts))]


def halves(image: Microstructure) -> list[Microstructure]:
    """The two ends of the longest axis."""
    axis = int(np.argmax(image.shape))
    half, before = image.shape[axis] // 2, (slice(None),) * axis
    return [image[(*before, slice(half))], image[(*before, slice(-half, None))]]


def planes(volume: Microstructure, normals: Sequence[str] | None) -> list[Microstructure]:
    """Evenly spread slices normal to each of `normals`, by default to all three axes."""
    return [
        volume[(*(slice(None),) * axis, at)]
        for axis in map("zyx".index, normals or "zyx")
        for at in np.unique(np.linspace(0, volume.shape[axis] - 1, SLICES_PER_AXIS).astype(int))
    ]
