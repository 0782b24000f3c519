"""The local geometry of walls, from the derivatives of the blurred phase."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from recon.image.masks import as_mask
from recon.image.resampling import block_means
from recon.kernels.cuda import on_its_gpu, to_host


class WallGeometry(NamedTuple):
    """At each of some points, at one scale. Lengths are in units of that scale."""

    value: np.ndarray  # Of the blurred phase, from 0 to 1.
    slope: np.ndarray
    normal: np.ndarray  # (points, ndim), out of the phase.
    bend: np.ndarray  # The second derivative along the normal.
    curvatures: np.ndarray  # (points, ndim − 1): the principal ones of the level set, ascending.


@on_its_gpu
def wall_curvature(mask: Any, scale: int = 2, points: int = 100_000) -> NDArray[np.float64]:
    """The principal curvatures of the walls, at random points on them.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase. Its voxels are taken to be cubes.
    scale : int
        The walls are smoothed over about so many voxels. Radii below twice that come out wrong.
    points : int
        At most.

    Returns
    -------
    ndarray, (points, ndim − 1)
        In 1 / voxels, ascending. They are positive where the phase is convex.

    Examples
    --------
    >>> ball = np.linalg.norm(np.indices((48, 48, 48)) - 23.5, axis=0) < 12
    >>> round(float(1 / wall_curvature(ball).mean()))
    12
    """
    mask = to_host(as_mask(mask))
    places = wall_points(mask, points, np.random.default_rng(0))
    return np.asarray(wall_geometry(mask, places, 1, scale).curvatures, float)


def wall_points(labels: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """The middles (points, ndim) of random faces between unlike voxels. A voxel's middle is its index."""
    faces = [np.diff(labels, axis=axis) != 0 for axis in range(labels.ndim)]
    found = [np.flatnonzero(is_wall) for is_wall in faces]
    share = min(most / max(sum(map(len, found)), 1), 1)
    places = [
        np.column_stack(
            np.unravel_index(rng.choice(flat, int(share * len(flat)), replace=False), is_wall.shape)
        )
        + step / 2
        for is_wall, flat, step in zip(faces, found, np.eye(labels.ndim), strict=True)
    ]
    return np.concatenate(places)


def wall_geometry(mask: np.ndarray, places: np.ndarray, scale: int, width: float = 1) -> WallGeometry:
    """Of the means over cells of `scale` voxels, under a Gaussian of `width` cells.

    A width of 1 is quick. Its differences are coarse, which lowers curvatures by about a tenth.
    """
    ndim, scale = mask.ndim, min(scale, *mask.shape)
    blurred = ndimage.gaussian_filter(block_means(mask, scale), width, truncate=3)
    position = (places + 0.5) / scale - 0.5
    nearest = position.round().astype(int).clip(0, np.array(blurred.shape) - 1)
    padded = np.pad(blurred, 1, "edge")
    strides = np.array(padded.strides) // padded.itemsize
    centres = (nearest + 1) @ strides

    def at(offset: int) -> np.ndarray:
        return np.asarray(padded.take(centres + offset), float)

    value, hessian = at(0), np.empty((len(places), ndim, ndim))
    gradient = np.column_stack([(at(step) - at(-step)) / 2 for step in strides])
    for i, a in enumerate(strides):
        hessian[:, i, i] = at(a) + at(-a) - 2 * value
        for j, b in enumerate(strides[:i]):
            hessian[:, i, j] = hessian[:, j, i] = (at(a + b) + at(-a - b) - at(a - b) - at(b - a)) / 4
    # From the nearest cell to the point itself, by Taylor's series.
    offset = position - nearest
    change = np.einsum("pij,pj->pi", hessian, offset)
    value, gradient = value + np.einsum("pi,pi->p", gradient + change / 2, offset), gradient + change

    slope = np.linalg.norm(gradient, axis=1) + 1e-6
    normal = -gradient / slope[:, None]
    along = np.einsum("pij,pj->pi", hessian, normal)
    bend = np.einsum("pi,pi->p", along, normal)
    total = (bend - np.trace(hessian, axis1=1, axis2=2)) / slope
    if ndim == 2:
        return WallGeometry(value, slope, normal, bend, total[:, None])
    squares = (np.square(hessian).sum(axis=(1, 2)) - 2 * np.square(along).sum(axis=1) + bend**2) / slope**2
    gap = np.sqrt(np.maximum(2 * squares - total**2, 0))
    return WallGeometry(value, slope, normal, bend, np.column_stack([total - gap, total + gap]) / 2)
