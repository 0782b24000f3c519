"""Fibres: chains of beads along random lines. The radius is that of their mean cross-section."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from recon.errors import ReconError
from recon.objects import packing, painting
from recon.objects.base import Grid, Objects, Planes, spread_radii
from recon.objects.directions import ISOTROPIC, Orientation, as_orientation, directions

REACH, BEAD_SPACING = 1.0, 1.4
MARGIN = 5  # Beads are kept so far beyond a grid that is not periodic.
SHORTEST = 3
WAVELENGTHS = (20, 50)
PERIODIC_LENGTH = 3  # In sides of the box. An oblique fibre that wraps around must end somewhere.
TRIAL_GRID = Grid((24, 24, 24), np.ones(3), periodic=True)


class Lines(NamedTuple):
    points: np.ndarray  # (lines, 3)
    directions: np.ndarray
    spans: np.ndarray  # (2, lines): from where to where along each there are beads.
    radii: np.ndarray


class Beads(NamedTuple):
    centres: np.ndarray  # (beads, 3), in their order along one fibre after another.
    radii: np.ndarray
    fibres: np.ndarray
    overlap: float


@dataclass(frozen=True)
class Fibres(Objects):
    kind = "fibres"

    spread: float = 0.0  # The standard deviation of the logarithm of the radii.
    packed: bool = False  # If so, they bend around each other. If not, they overlap freely.
    aspect: float | None = None  # The length over the diameter. None is endless.
    waviness: float = 0.0  # The root mean square of their slope against their course.
    orientation: Orientation = ISOTROPIC  # Of their courses.

    def __post_init__(self) -> None:
        if self.aspect and self.aspect < SHORTEST:
            raise ReconError(
                f"Fibres have a method.aspect from {SHORTEST} up. Shorter ones are method.kind=grains."
            )

    @property
    def length(self) -> float | None:
        """Of the axis, which the round ends add to."""
        return self.aspect and 2 * self.aspect - 2

    def beads(self, grid: Grid, fraction: float, rng: np.random.Generator) -> Beads:
        density = fraction if self.packed else -math.log1p(-fraction)
        # The length of the courses in a unit of volume. The round ends add two thirds of a radius each.
        wanted = density / np.pi / math.hypot(1, self.waviness) / (1 + 4 / 3 / (self.length or math.inf))
        lines = (self._wrapped if grid.periodic else self._crossing)(grid, wanted, rng.spawn(3))
        first, last = lines.spans
        counts = np.ceil((last - first) / BEAD_SPACING).astype(int).clip(1) + 1
        fibres = np.repeat(np.arange(len(counts)), counts)
        places = np.arange(len(fibres)) - (counts.cumsum() - counts)[fibres]
        along = first[fibres] + places * ((last - first) / (counts - 1))[fibres]
        centres = lines.points[fibres] + along[:, None] * lines.directions[fibres]
        if self.waviness:
            centres += self._waves(lines.directions, fibres, along, rng)
        period = grid.period if grid.periodic else grid.extent + 4 * MARGIN
        overlap = packing.relax(centres, lines.radii[fibres], period, fibres=fibres) if self.packed else 0
        return Beads(centres, lines.radii[fibres], fibres, overlap)

    def with_tangents(self, tensor: np.ndarray) -> "Fibres":
        """With the courses that give their tangents this orientation. Waves spread those more widely."""
        shares, axes = np.linalg.eigh(tensor)
        across = self.waviness**2 / (1 + self.waviness**2) / 2
        return replace(self, orientation=as_orientation(axes * (shares - across).clip(1e-4) @ axes.T))

    def planes(self, grid: Grid, fraction: float, rng: np.random.Generator) -> Planes:
        centres, radii, fibres, _ = self.beads(grid, fraction, rng)
        starts = np.flatnonzero(fibres[1:] == fibres[:-1])
        halves = (centres[starts + 1] - centres[starts]) / 2
        middles, radii = centres[starts] + halves, radii[starts]
        if grid.periodic:
            middles, which = painting.images(middles, grid, radii.max() + REACH + BEAD_SPACING)
            halves, radii = halves[which], radii[which]
        return painting.capsules(grid, middles, halves, radii, REACH)

    def fractions(self, radius: float) -> tuple[float, float]:
        return 0, _densest(self) if self.packed else 0.95

    def _wrapped(self, grid: Grid, wanted: float, streams: list[np.random.Generator]) -> Lines:
        total = wanted * grid.period.prod()
        count = max(1, round(total / (self.length or PERIODIC_LENGTH * grid.period.max())))
        return Lines(
            streams[0].random((count, 3)) * grid.period,
            directions(self.orientation, count, streams[1]),
            np.outer([0, 1], np.full(count, total / count)),
            spread_radii(self.spread, count, 2, streams[2]),
        )

    def _crossing(self, grid: Grid, wanted: float, streams: list[np.random.Generator]) -> Lines:
        """Poisson lines through the sphere around the grid, until the grid has its share of them."""
        half = np.maximum(grid.extent / 2, 1)
        bound, length = float(np.linalg.norm(half)) + MARGIN, self.length or math.inf
        count = 20 + round(2 * wanted * np.pi * bound**2 * (1 + 2 * bound / length))
        uniform, courses = streams[0].random((count, 3)), directions(self.orientation, count, streams[1])
        radii, (u, v) = spread_radii(self.spread, count, 2, streams[2]), _across(courses)
        angles = 2 * np.pi * uniform[:, :1]
        points = bound * np.sqrt(uniform[:, 1:2]) * (u * np.cos(angles) + v * np.sin(angles))
        middles = (uniform[:, 2] - 0.5) * (2 * bound + length) if self.length else 0

        def within(half: np.ndarray) -> np.ndarray:
            ends = (np.multiply.outer([-1, 1], half * np.copysign(1, courses)) - points) / (courses + 1e-300)
            first, last = ends[0].max(axis=1), ends[1].min(axis=1)
            return np.array([np.maximum(first, middles - length / 2), np.minimum(last, middles + length / 2)])

        volumes = np.diff(within(half), axis=0)[0].clip(0) * radii**2
        is_taken = volumes.cumsum() - volumes / 2 < wanted * 8 * half.prod()
        spans = within(half + MARGIN)
        is_taken[np.argmax(volumes > 0)] = True
        is_taken &= spans[1] > spans[0]
        return Lines(
            (points + grid.extent / 2)[is_taken], courses[is_taken], spans[:, is_taken], radii[is_taken]
        )

    def _waves(
        self, courses: np.ndarray, fibres: np.ndarray, along: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """One sine in each of two directions across a fibre."""
        uniform = rng.random((len(courses), 2, 2))
        numbers = 2 * np.pi / np.interp(uniform[:, 0], (0, 1), WAVELENGTHS)[fibres]
        offsets = self.waviness / numbers * np.sin(numbers * along[:, None] + 2 * np.pi * uniform[fibres, 1])
        u, v = _across(courses)
        return np.asarray(offsets[:, :1] * u[fibres] + offsets[:, 1:] * v[fibres])


def _across(courses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    u = np.cross(courses, (1, 2**0.5, 3**0.5))
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    return u, np.cross(courses, u)


@cache
def _densest(fibres: Fibres) -> float:
    return packing.densest(lambda share: fibres.beads(TRIAL_GRID, share, np.random.default_rng(0)).overlap)
