"""Grains: spheres, needles and platelets. The radius is that of a ball of their mean volume."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from recon.errors import ReconError
from recon.objects import packing, painting
from recon.objects.base import LEAST_WIDTH, Grid, Objects, Planes, spread_radii
from recon.objects.directions import ISOTROPIC, Orientation, directions

REACH = 1.2  # Distances are cut off here.
LONGEST = 8
TRIAL_PERIOD = np.full(3, 16.0)


class Placed(NamedTuple):
    centres: np.ndarray
    radii: np.ndarray
    axes: np.ndarray
    overlap: float


@dataclass(frozen=True)
class Grains(Objects):
    """The field is d₁ + flatness · (d₁ − d₂), of the signed distances to the nearest grain and the next."""

    kind, blended = "grains", ("flatness",)

    spread: float = 0.0  # The standard deviation of the logarithm of the radii.
    packed: bool = True  # If not, they overlap freely.
    # Their volumes over the box's, if that is not to follow the fraction. Spheres jam at 0.64, and are
    # compacted above. The cut then cements them, or shrinks them.
    density: float | None = None
    aspect: float = 1.0  # The length along their axis over that across it.
    orientation: Orientation = ISOTROPIC
    flatness: float = 0.0  # Above 0, grains that are close face each other with flat sides.

    def __post_init__(self) -> None:
        if self.aspect > LONGEST:
            raise ReconError(
                f"Grains have a method.aspect of up to {LONGEST}. Longer ones are method.kind=fibres."
            )

    def placed(self, period: np.ndarray, fraction: float, rng: np.random.Generator) -> Placed:
        density = self.density or (fraction if self.packed else -math.log1p(-fraction))
        count, streams = max(1, round(density * period.prod() / (4 / 3 * np.pi))), rng.spawn(3)
        centres, radii = (
            streams[0].random((count, 3)) * period,
            spread_radii(self.spread, count, 3, streams[1]),
        )
        axes = directions(self.orientation, count, streams[2])
        order = np.lexsort((centres // 4).T)  # Neighbours in space are then near in memory.
        centres, radii, axes = centres[order], radii[order], axes[order]
        overlap = packing.relax(centres, radii, period, axes, self.aspect) if self.packed else 0
        return Placed(centres, radii, axes, overlap)

    def planes(self, grid: Grid, fraction: float, rng: np.random.Generator) -> Planes:
        centres, radii, axes, _ = self.placed(grid.period, fraction, rng)
        margin = (radii.max() + REACH) * max(self.aspect, 1) * self.aspect ** (-1 / 3)
        centres, which = painting.images(centres, grid, margin)
        along = axes[which, :, None] * axes[which, None]
        forms = self.aspect ** (2 / 3) * (np.eye(3) + (self.aspect**-2 - 1) * along)
        nearest_two = painting.spheroids(grid, centres, radii[which], forms, 2, REACH, margin)

        def plane(layer: int) -> np.ndarray:
            distances = nearest_two(layer)
            np.subtract(distances[0], distances[1], out=distances[1])
            return distances

        return plane

    def fractions(self, radius: float) -> tuple[float, float]:
        if self.density:  # Shrunk further they would be too thin, and grown further they would have no field.
            return self.density * (self.least_radius / radius) ** 3, min(-math.expm1(-6 * self.density), 0.99)
        return 0, _densest(replace(self, flatness=0)) if self.packed else 0.99

    @property
    def least_radius(self) -> float:
        return float(LEAST_WIDTH / 2 / (min(self.aspect, 1) * self.aspect ** (-1 / 3)))


@cache
def _densest(grains: Grains) -> float:
    return packing.densest(lambda share: grains.placed(TRIAL_PERIOD, share, np.random.default_rng(0)).overlap)
