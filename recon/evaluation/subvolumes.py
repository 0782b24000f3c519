"""Cutting images so that like is compared with like."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from recon.evaluation.significance import Place
from recon.image import Microstructure
from recon.image.blocks import SPREAD, bounded
from recon.image.lazy import LazyMicrostructure

MOST_WINDOWS, MOST_VOXELS = 64, 1 << 26  # Of all the windows that are measured in one image.
LEAST_WINDOWS = 8


def most_windows(shape: Sequence[int]) -> int:
    """How many windows of `shape` are worth measuring."""
    return int(np.clip(MOST_VOXELS // np.prod(shape), 1, MOST_WINDOWS))


def verdict_window(shape: Sequence[int], originals: Sequence[Microstructure]) -> tuple[int, ...]:
    """The largest that fits in `shape`, and of which `originals` hold enough to show what chance does."""
    sides = np.min([shape, *(image.shape for image in originals)], axis=0)
    return bounded(sides, min(sum(image.size for image in originals), MOST_VOXELS) // LEAST_WINDOWS)


def windows(image: Microstructure, shape: Sequence[int], most: int) -> list[Microstructure]:
    """Up to `most` evenly spread windows of `shape`, cut down where the inside's largest box is smaller."""
    if isinstance(image, LazyMicrostructure) and tuple(shape) == image.window_shape:
        return pieces(image)  # The same places as in a lazy sample, so that an image equals itself.
    return spread_over([image], shape, most)[1]


def spread_over(
    images: Sequence[Microstructure], shape: Sequence[int], most: int, may_overlap: bool = True
) -> tuple[list[Place], list[Microstructure]]:
    """The places and the `windows` of several images, which share `most` among them."""
    boxes, places = [image.largest_box() for image in images], []
    for number, box in enumerate(boxes):
        sides = np.minimum(shape, box.shape)
        counts = np.ceil(box.shape / sides - 0.2).astype(int) if may_overlap else box.shape // sides
        counts = _at_most(counts, max(1, most // len(boxes)))
        starts = [np.linspace(0, *along).astype(int) for along in zip(box.shape - sides, counts, strict=True)]
        places += [Place(number, corner, tuple(sides)) for corner in itertools.product(*starts)]
    return places, [cut(boxes[place.image], place.corner, place.shape) for place in places]


def tiles(image: Microstructure, shape: Sequence[int], most: int) -> list[Microstructure]:
    """Up to `most` windows that do not overlap, each in the middle of an equal part of `image`."""
    sides = np.minimum(shape, image.shape)
    counts = _at_most(image.shape // sides, most)
    parts = image.shape // counts
    return [cut(image, parts * at + (parts - sides) // 2, sides) for at in np.ndindex(*counts)]


def _at_most(counts: np.ndarray, most: int) -> np.ndarray:
    while counts.prod() > most:
        counts[counts.argmax()] -= 1
    return counts


def cut(image: Microstructure, corner: Any, shape: Any) -> Microstructure:
    return image[tuple(map(slice, corner, np.add(corner, shape)))]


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


def few_planes(volume: Microstructure, shares: Mapping[str, float]) -> list[Microstructure]:
    """Slices in the `shares` of their normals. Two of each at most, since close ones are not independent."""
    counts = {normal: round(2 * share / max(shares.values())) for normal, share in shares.items()}
    stacks = ((planes(volume, normal), count) for normal, count in counts.items())
    return [stack[(1 + 2 * k) * len(stack) // 4] for stack, count in stacks for k in range(count)]


def pieces(image: Microstructure, count: int = 1) -> list[Microstructure]:
    """What stands for one of `count` images in a solve: itself, or windows of it if it is lazy."""
    if not isinstance(image, LazyMicrostructure):
        return [image]
    return list(itertools.islice(image.windows(), -(-len(SPREAD) // count)))
