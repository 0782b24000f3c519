"""The grains of a polycrystal, which fill the image, and the grain size number of ASTM E112."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from recon.image.masks import VoxelSize, spacing_of

MOST_SECTIONS = 32  # Of a volume, normal to each axis.


class GrainSize(NamedTuple):
    """From plane sections, as E112 asks."""

    section_area: float | None  # The mean, by Jeffries's count. In µm², or in pixels.
    intercept: float | None  # Heyn's mean, along the axes. In µm, or in pixels.

    @property
    def planimetric_number(self) -> float | None:
        """G, from 2^(G − 1) grains in a square inch at a magnification of 100."""
        return self.section_area and 1 + math.log2(254**2 / self.section_area)

    @property
    def intercept_number(self) -> float | None:
        """G = 0 has a mean intercept of 320 µm."""
        return self.intercept and 2 * math.log2(320 / self.intercept)


def grain_size(labels: np.ndarray, voxel_size: VoxelSize = None) -> GrainSize:
    """`labels` (y, x) or (z, y, x) number the grains from 1. What is 0 lies between them, and is left out."""
    from skimage.measure import label

    spacing, area, count = spacing_of(voxel_size, labels.ndim), 0.0, 0.0
    for normal in range(3) if labels.ndim == 3 else [None]:
        planes = labels[None] if normal is None else np.moveaxis(labels, normal, 0)
        pixel = spacing.prod() / (1 if normal is None else spacing[normal])
        for plane in planes[:: -(-len(planes) // MOST_SECTIONS)]:
            area += np.count_nonzero(plane) * pixel
            count += shares_inside(label(plane)).sum()
    length = ends = 0.0
    for axis, size in enumerate(spacing):
        lines = np.moveaxis(labels, axis, 0)
        for own, other in ((lines[1:], lines[:-1]), (lines[:-1], lines[1:])):
            length += np.count_nonzero(own) * size
            ends += np.count_nonzero((own > 0) & (own != other))
    return GrainSize(area / count if count else None, length / ends if ends else None)


def shares_inside(labels: np.ndarray) -> np.ndarray:
    """What each grain counts for, by Jeffries's rule: a half on one face, and a quarter on two that meet."""
    shares = np.ones(labels.max() + 1)
    for axis in range(labels.ndim):
        touches = (np.bincount(labels.take(end, axis).ravel(), minlength=len(shares)) > 0 for end in (0, -1))
        shares *= 1 - sum(touches) / 2
    return shares[1:]


def aspect_ratios(labels: np.ndarray, voxel_size: VoxelSize = None) -> np.ndarray:
    """Of the ellipsoid with each grain's second moments: its longest axis over its shortest."""
    spacing, ratios = spacing_of(voxel_size, labels.ndim), []
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        places = np.argwhere(labels[box] == number) * spacing
        places -= places.mean(axis=0)
        moments = np.linalg.eigvalsh(places.T @ places / len(places) + np.diag(spacing**2 / 12))
        ratios.append((moments.max() / moments.min()) ** 0.5)
    return np.array(ratios)


def label_grains(interiors: np.ndarray) -> np.ndarray:
    """From a picture of etched boundaries. Each voxel of those goes to the nearest grain."""
    labels = ndimage.label(interiors)[0]
    nearest = ndimage.distance_transform_edt(~interiors, return_distances=False, return_indices=True)
    return np.asarray(labels[tuple(nearest)]) if interiors.any() else labels
