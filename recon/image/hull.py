"""The convex hull of a mask, as half-spaces. So it gives its own mask for any window of any size."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull

from recon.image.blocks import Window

Grid = Sequence[np.ndarray]  # For each axis, the places in the image that are looked at.

PRISM_SHARE = (
    0.95  # A hull that fills so much of its prism along an axis is that, less the pores at its ends.
)
ROUNDING = 1e-6


@dataclass(frozen=True)
class Hull:
    normals: np.ndarray  # (faces, ndim). A point is inside if normals @ point <= offsets.
    offsets: np.ndarray

    @classmethod
    def around(cls, mask: np.ndarray, grid: Grid) -> "Hull":
        """The image's faces are none of its own. `mask` must not be flat."""
        rows = np.nonzero(mask.any(axis=-1))
        ends = mask.argmax(axis=-1)[rows], mask.shape[-1] - 1 - mask[..., ::-1].argmax(axis=-1)[rows]
        points = np.vstack(
            [
                np.column_stack([coordinates[at] for coordinates, at in zip(grid, (*rows, end), strict=True)])
                for end in ends
            ]
        )
        for axis, places in enumerate(grid):
            inside = cls._of_points(points, grid).at(grid)
            if (
                inside.sum() > PRISM_SHARE * len(places) * inside.any(axis).sum()
                and inside.any(tuple(np.delete(range(mask.ndim), axis))).all()
            ):
                points = points[ConvexHull(points).vertices]
                points = np.vstack(
                    [np.where(np.arange(mask.ndim) == axis, end, points) for end in places[[0, -1]]]
                )
        return cls._of_points(points, grid)

    @classmethod
    def _of_points(cls, points: np.ndarray, grid: Grid) -> "Hull":
        faces = np.unique(ConvexHull(points).equations.round(12), axis=0)
        normals, offsets = faces[:, :-1], ROUNDING - faces[:, -1]
        furthest = np.maximum(*(normals * [coordinates[end] for coordinates in grid] for end in (0, -1))).sum(
            axis=1
        )
        return cls(normals[furthest > offsets], offsets[furthest > offsets])

    @property
    def bounded_axes(self) -> np.ndarray:
        return np.asarray(np.abs(self.normals).max(axis=0, initial=0) > ROUNDING)

    def at(self, grid: Grid) -> np.ndarray:
        """Whether each point of `grid` is inside. Along a prism's axis it takes no memory."""
        *across, along = (
            coordinates if varies else coordinates[:1]
            for coordinates, varies in zip(grid, self.bounded_axes, strict=True)
        )
        first, last = (np.full([*map(len, across)], end) for end in (-np.inf, np.inf))
        for (*normal, slope), offset in zip(self.normals, self.offsets, strict=True):
            room = offset - sum(n * places for n, places in zip(normal, np.ix_(*across), strict=True))
            if abs(slope) < ROUNDING:
                last[room < 0] = -np.inf
            elif slope > 0:
                np.minimum(last, room / slope, out=last)
            else:
                np.maximum(first, room / slope, out=first)
        return np.broadcast_to((first[..., None] <= along) & (along <= last[..., None]), [*map(len, grid)])

    def mask(self, window: Window) -> np.ndarray:
        return self.at([np.arange(part.start, part.stop) for part in window])
