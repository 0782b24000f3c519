"""What every kind of object has: distances on a grid of voxels, and the fractions that it can fill."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

MARGIN, LEAST_PERIOD = 4, 8  # Around a grid that is not periodic, and along one that is a single plane.
LEAST_WIDTH = 2  # Of an object, in voxels.

Planes = Callable[[int], np.ndarray]  # From a layer's number to its (channels, y, x), as float32.


class Grid(NamedTuple):
    shape: tuple[int, ...]  # (z, y, x)
    steps: np.ndarray  # The sides of a voxel.
    periodic: bool = False

    @property
    def extent(self) -> np.ndarray:
        return np.asarray(self.shape * self.steps)

    @property
    def period(self) -> np.ndarray:
        """Of the box in which objects are placed. It is wider than a grid that is not to repeat."""
        wider = np.maximum(self.extent + MARGIN, LEAST_PERIOD)
        return np.where(self.periodic & np.greater(self.shape, 1), self.extent, wider)


@dataclass(frozen=True)
class Objects(ABC):
    """Their field is a sum of channels. The first has the weight 1, and the numbers `blended` weigh the rest.

    It is low in the objects, and is cut wherever they have their fraction.
    """

    kind: ClassVar[str]
    blended: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def planes(self, grid: Grid, fraction: float, rng: np.random.Generator) -> Planes:
        """Place them."""

    @abstractmethod
    def fractions(self, radius: float) -> tuple[float, float]:
        """The least and the most that they can fill, at this radius in voxels."""

    @property
    def least_radius(self) -> float:
        """In voxels."""
        return LEAST_WIDTH / 2

    @property
    def weights(self) -> np.ndarray:
        return np.array([1, *(getattr(self, name) for name in self.blended)], np.float32)

    def changed(self, **numbers: Any) -> Self:
        return replace(self, **numbers)

    def unblended(self) -> Self:
        """It has the same channels."""
        return self.changed(**dict.fromkeys(self.blended, 0))


def spread_radii(spread: float, count: int, power: int, rng: np.random.Generator) -> np.ndarray:
    """Log-normal within two deviations. The mean of their `power` is 1."""
    radii = np.exp(spread * rng.standard_normal(count).clip(-2, 2))
    return np.asarray(radii / np.mean(radii**power) ** (1 / power))
