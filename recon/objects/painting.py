"""From objects in a periodic box to their distances on the planes of a grid."""

import numpy as np

from recon.kernels.objects.distances import to_capsules, to_spheroids, to_walls
from recon.objects.base import Grid, Planes


def images(points: np.ndarray, grid: Grid, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """All periodic copies of `points` (count, 3) within `margin` of the grid, and which point each is."""
    points, sources = (points + margin) % grid.period - margin, np.arange(len(points))
    for axis, (period, extent) in enumerate(zip(grid.period, grid.extent, strict=True)):
        shifts = np.arange(0, extent + 2 * margin, period)
        which, turns = np.nonzero(points[:, axis, None] + shifts < extent + margin)
        points, sources = points[which], sources[which]
        points[:, axis] += shifts[turns]
    return points, sources


def spheroids(
    grid: Grid,
    centres: np.ndarray,
    radii: np.ndarray,
    forms: np.ndarray,
    layers: int,
    reach: float,
    margin: float,
) -> Planes:
    """The distances to the nearest so many, up to `reach`. None reaches further than `margin`."""
    order = np.argsort(centres[:, 0])
    centres, radii, forms = centres[order], radii[order], forms[order]

    def plane(layer: int) -> np.ndarray:
        near, shifted = _near(centres, layer * grid.steps[0], margin)
        out = np.full((layers, *grid.shape[1:]), reach, np.float32)
        to_spheroids(shifted, radii[near], forms[near], grid.steps, reach, out)
        return out

    return plane


def points(grid: Grid, centres: np.ndarray, layers: int, reach: float) -> Planes:
    forms = np.broadcast_to(np.eye(3), (len(centres), 3, 3))
    return spheroids(grid, centres, np.zeros(len(centres)), forms, layers, reach, reach)


def capsules(grid: Grid, middles: np.ndarray, halves: np.ndarray, radii: np.ndarray, reach: float) -> Planes:
    order, margin = np.argsort(middles[:, 0]), (np.abs(halves[:, 0]) + radii).max(initial=0) + reach
    middles, halves, radii = middles[order], halves[order], radii[order]

    def plane(layer: int) -> np.ndarray:
        near, shifted = _near(middles, layer * grid.steps[0], margin)
        out = np.full((1, *grid.shape[1:]), reach, np.float32)
        to_capsules(shifted, halves[near], radii[near], grid.steps, reach, out[0])
        return out

    return plane


def walls(grid: Grid, seeds: np.ndarray, reach: float) -> Planes:
    seeds = seeds[np.argsort(seeds[:, 0])]

    def plane(layer: int) -> np.ndarray:
        out = np.full((1, *grid.shape[1:]), reach, np.float32)
        to_walls(_near(seeds, layer * grid.steps[0], reach)[1], grid.steps, reach, out[0])
        return out

    return plane


def _near(points: np.ndarray, height: float, margin: float) -> tuple[slice, np.ndarray]:
    near = slice(*np.searchsorted(points[:, 0], (height - margin, height + margin)))
    return near, points[near] - (height, 0, 0)
