"""Sheets: the crests of a wave whose phase wanders. The radius is half of their mean spacing."""

from dataclasses import dataclass

import numpy as np

from recon.objects.base import LEAST_WIDTH, Grid, Objects, Planes
from recon.objects.directions import Orientation
from recon.objects.noise import gaussian_noise

CORE = 0.3  # Of the wave's usual amplitude. Below it, the field fades.


@dataclass(frozen=True)
class Sheets(Objects):
    """The wave has a complex Gaussian envelope. At its zeros, sheets end, fork or wind into each other."""

    kind, blended = "sheets", ("forking",)

    orientation: Orientation = ((1, 0, 0), (0, 0, 0), (0, 0, 0))  # They lie across its main grid axis.
    extent: float = 3.0  # Over which they stay level.
    depth: float = 2.0  # Over which their spacing stays even.
    forking: float = 0.0  # Above 0, they fork at its zeros more often than they end.

    def planes(self, grid: Grid, fraction: float, rng: np.random.Generator) -> Planes:
        normal = int(np.argmax(np.diagonal(self.orientation)))
        steps = grid.steps / np.where(np.arange(3) == normal, self.depth, self.extent)
        real, imaginary = (gaussian_noise(grid.shape, steps, {0.5: 0.5**0.5}, rng) for _ in range(2))
        waves = grid.extent[normal] / 2
        places = np.indices(grid.shape, sparse=True)[normal] / grid.shape[normal]
        phases = 2 * np.pi * (max(round(waves), 1) if grid.periodic else waves) * places
        cosine, sine = (np.broadcast_to(f(phases).astype(np.float32), grid.shape) for f in (np.cos, np.sin))

        def plane(layer: int) -> np.ndarray:
            wave = real[layer] * cosine[layer] + imaginary[layer] * sine[layer]
            envelope = np.sqrt(real[layer] ** 2 + imaginary[layer] ** 2 + CORE**2)
            return np.stack([wave / envelope, -CORE / envelope]) / 3

        return plane

    def fractions(self, radius: float) -> tuple[float, float]:
        return LEAST_WIDTH / 2 / radius, 1 - 1 / 2 / radius
