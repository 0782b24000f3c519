"""Brush strokes: an image that has a class where the user has painted, and 0 elsewhere."""

from typing import NamedTuple

import numpy as np

from recon.errors import ReconError, by
from recon.image import blocks
from recon.image.kinds import MOST_PHASES
from recon.image.microstructure import Microstructure
from recon.progress import log

MOST_VOXELS = 1 << 14  # Of each class, that are learnt from.
LARGEST_VALUE = 65535


class Strokes(NamedTuple):
    points: np.ndarray  # (count, ndim)
    values: np.ndarray
    outside: int | None = None  # The class that is no specimen.
    takes_all: bool = False  # Whether a class lies mostly on what reading took for the outside.

    @classmethod
    def on(
        cls, image: Microstructure, labels: Microstructure, outside: int | None, is_outside_given: bool
    ) -> "Strokes":
        """`labels` have the shape of `image`, or of the file that it is a part of."""
        shape, window = image.provenance.origin or (image.shape, ())
        if labels.shape not in (image.shape, shape):
            raise ReconError(
                f"The strokes have the shape {by(labels.shape)}, and {image.name} has {by(shape)}. Save them "
                "in the image's shape, with 0 where nothing is painted."
            )
        strokes = cls.of(labels)
        if outside is not None and outside not in strokes.values:
            raise ReconError(f"outside={outside} is no class of the strokes. They have {strokes.listed}.")
        if labels.shape != image.shape:
            strokes = strokes.where(blocks.holds(window, strokes.points))
            strokes = strokes._replace(points=strokes.points - blocks.corner_of(window))
        is_stray = ~_are_inside(image, strokes.points) & (strokes.values != outside)
        # A brush that slips over the rim must not turn the air into pores.
        is_meant = any(is_stray[strokes.values == value].mean() > 0.5 for value in np.unique(strokes.values))
        if is_meant and not is_outside_given:
            log.info("A class is painted on what looks like no specimen, so all of the image is segmented.")
            strokes = strokes._replace(takes_all=True)
        else:
            strokes = strokes.where(~is_stray)
        strokes.check()
        return strokes._replace(outside=outside)

    @classmethod
    def of(cls, labels: Microstructure) -> "Strokes":
        """Of a class with many voxels, some are kept. A further stroke leaves that choice of the others."""
        if labels.provenance.channels:
            raise ReconError(
                f"{labels.name} is a colour picture. Save the strokes with one channel, which holds the "
                "number of each class, and 0 where nothing is painted."
            )
        places, values = np.zeros(0, np.int64), np.zeros(0, labels.dtype)
        for block in _slabs(labels):
            part = np.asarray(labels.loaded(block)).ravel()
            painted = np.flatnonzero(part != 0)  # NumPy searches booleans far more quickly.
            places = np.append(places, painted + block[0].start * (labels.size // labels.shape[0]))
            places, values = _thinned(places, np.append(values, part[painted]), labels.name)
        return cls(np.column_stack(np.unravel_index(places, labels.shape)), values.astype(int))

    @property
    def listed(self) -> str:
        return ", ".join(map(str, np.unique(self.values)))

    def where(self, is_kept: np.ndarray) -> "Strokes":
        return self._replace(points=self.points[is_kept], values=self.values[is_kept])

    def check(self) -> None:
        if len(np.unique(self.values)) < 2:
            raise ReconError(
                f"The strokes have {f'only one class, {self.listed},' if self.listed else 'no class'} on the "
                "image: 0 is what was not painted. Paint at least two, each with a value of its own."
            )


def _are_inside(image: Microstructure, points: np.ndarray) -> np.ndarray:
    found = np.ones(len(points), bool)
    for slab in _slabs(image):
        own = blocks.holds(slab, points)
        if own.any() and (inside := image.loaded(slab).inside) is not None:
            found[own] = inside[*(points[own] - blocks.corner_of(slab)).T]
    return found


def _slabs(image: Microstructure) -> list[blocks.Window]:
    return blocks.blocks(image.shape, (1, *image.shape[1:]))


def _thinned(places: np.ndarray, values: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    classes = np.unique(values)
    if len(classes) > MOST_PHASES or not np.array_equal(
        classes, classes.astype(float).round().clip(1, LARGEST_VALUE)
    ):
        raise ReconError(
            f"{name} holds no strokes: those have up to {MOST_PHASES} classes, numbered from 1 to "
            f"{LARGEST_VALUE}. Paint with a hard brush, and save them without JPEG's compression."
        )
    is_kept = np.ones(len(places), bool)
    for own in (np.flatnonzero(values == value) for value in classes):
        if len(own) > MOST_VOXELS:
            lots = places[own].astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing.
            is_kept[own[np.argpartition(lots, MOST_VOXELS)[MOST_VOXELS:]]] = False
    return places[is_kept], values[is_kept]
