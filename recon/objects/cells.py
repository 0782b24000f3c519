"""The cells of a Voronoi tessellation, their walls and their edges. The radius is that of a mean cell."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull

from recon.objects import painting
from recon.objects.base import LEAST_WIDTH, Grid, Objects, Planes
from recon.objects.grains import Grains
from recon.objects.packing import JAMMED

SEED_REACH, STRUT_REACH, NODE_REACH = 2.4, 0.7, 0.8
SEED_MARGIN, EDGE_MARGIN = 4.5, 3.0
WALL_AREA, EDGE_LENGTH = (
    1.75,
    2.2,
)  # In a unit of volume. Poisson's cells have 1.81 and 2.25, and regular less.


@dataclass(frozen=True)
class Tessellation(Objects):
    regularity: float = (
        0.8  # How far seeds keep apart: from 0 for Poisson's, to 1 for spheres that are jammed.
    )

    def seeds(self, grid: Grid, rng: np.random.Generator, margin: float) -> np.ndarray:
        scale = JAMMED ** (1 / 3) * max(self.regularity, 0.05)  # The radius of those spheres.
        spheres = Grains(density=scale**3)
        return painting.images(scale * spheres.placed(grid.period / scale, 0, rng).centres, grid, margin)[0]


@dataclass(frozen=True)
class ClosedFoam(Tessellation):
    """The field is the distance to the walls, plus rounding · (d₃ − d₁), of the distances to the seeds."""

    kind, blended = "foam", ("rounding",)

    rounding: float = 0.0  # Above 0, the walls thicken towards the edges.

    def planes(self, grid: Grid, fraction: float, rng: np.random.Generator) -> Planes:
        seeds = self.seeds(grid, rng, SEED_REACH)
        to_walls, nearest_three = (
            painting.walls(grid, seeds, SEED_REACH),
            painting.points(grid, seeds, 3, SEED_REACH),
        )

        def plane(layer: int) -> np.ndarray:
            first, _, third = nearest_three(layer)
            return np.stack([*to_walls(layer), third - first])

        return plane

    def fractions(self, radius: float) -> tuple[float, float]:
        return _walls(LEAST_WIDTH / radius), 0.95


@dataclass(frozen=True)
class Cells(ClosedFoam):
    """What those walls enclose."""

    kind = "cells"

    @property
    def weights(self) -> np.ndarray:
        return -super().weights

    def fractions(self, radius: float) -> tuple[float, float]:
        """Across less than a voxel, they would run together."""
        return (2 * self.least_radius / radius) ** 3, 1 - _walls(1 / radius)

    @property
    def least_radius(self) -> float:
        return 2 * LEAST_WIDTH


@dataclass(frozen=True)
class OpenFoam(Tessellation):
    """Struts along the edges. The field is the distance to those, with that to the nodes and d₃ − d₁."""

    kind, blended = "foam", ("flatness", "nodes")

    flatness: float = 0.0  # From 0 for round struts to 1 for those with flat sides.
    nodes: float = 0.0  # Above 0, struts thicken towards their ends.

    def planes(self, grid: Grid, fraction: float, rng: np.random.Generator) -> Planes:
        seeds = self.seeds(grid, rng, SEED_MARGIN)
        nodes, (first, second) = _voronoi(seeds, grid)
        halves = (nodes[second] - nodes[first]) / 2
        struts = painting.capsules(grid, nodes[first] + halves, halves, np.zeros(len(halves)), STRUT_REACH)
        nearest_three = painting.points(grid, seeds, 3, SEED_REACH)
        to_nodes = painting.points(grid, nodes, 1, NODE_REACH)

        def plane(layer: int) -> np.ndarray:
            (to_struts,), (first, _, third) = struts(layer), nearest_three(layer)
            return np.stack([to_struts, (third - first) / 1.5 - to_struts, *to_nodes(layer)])

        return plane

    def fractions(self, radius: float) -> tuple[float, float]:
        return -math.expm1(-EDGE_LENGTH * np.pi * (LEAST_WIDTH / 2 / radius) ** 2), 0.8


def _walls(thickness: float) -> float:
    """Their fraction."""
    return 1 - max(1 - WALL_AREA * thickness / 3, 0) ** 3


def _voronoi(seeds: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The nodes near the grid, and the two of each edge. Each is a lower face of the lifted seeds' hull."""
    seeds = seeds - (middle := grid.extent / 2)
    scale = 1 / np.abs(seeds).max()
    hull = ConvexHull(np.column_stack([seeds, scale * (seeds**2).sum(axis=1)]), qhull_options="QJ")
    normals = hull.equations
    nodes = normals[:, :3] / (-2 * scale * np.minimum(normals[:, 3:4], -1e-12))
    is_near = (np.abs(nodes) < middle + EDGE_MARGIN).all(axis=1)
    first, second = np.repeat(np.arange(len(nodes)), 4), hull.neighbors.ravel()
    edges = np.array([first, second])[:, (first < second) & is_near[first] & is_near[second]]
    return nodes[is_near] + middle, (is_near.cumsum() - 1)[edges]
