"""Cutting images so that like is compared with like."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from recon.image import Microstructure


def windows(image: Microstructure, shape: Sequence[int], most: int) -> list[Microstructure]:
    """Up to `most` evenly spread windows of `shape`, cut down where the inside's largest box is smaller."""
    image = image.largest_box()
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


def planes(volume: Microstructure, normal: str) -> list[Microstructure]:
    """All the slices that are normal to one axis."""
    axis = "zyx".index(normal)
    places: list[Any] = [(*(slice(None),) * axis, at) for at in range(volume.shape[axis])]
    return [volume[place] for place in places]


def middle(image: Microstructure, most_voxels: int) -> Microstructure:
    """The central block of at most so many voxels, with the longest sides cut first."""
    sides = np.array(image.shape)
    while sides.prod() > most_voxels:
        sides = np.minimum(sides, sides.max() - 1)
    corner = (image.shape - sides) // 2
    return image[tuple(map(slice, corner, corner + sides))]
