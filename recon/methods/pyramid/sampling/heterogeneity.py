"""Slow changes of the fractions from place to place, on scales that the top level's network cannot see.

Without them, the samples of a patchy material scatter less than its real windows do.
"""

from typing import NamedTuple

import numpy as np

WAVES = 32  # The sum of so many plane waves is close to a Gaussian random field.


class Heterogeneity(NamedTuple):
    """A random field of logit biases. Its correlation at a distance r is exp(−r² / 2 length²)."""

    amplitudes: np.ndarray  # (phases,): its standard deviation in the bias towards each.
    lengths: np.ndarray  # (ndim,), in voxels.

    def draw(self, shape: tuple[int, ...], cell: int, periodic: bool, rng: np.random.Generator) -> np.ndarray:
        """The biases (*shape, phases) on a grid whose cells have a side of `cell` voxels."""
        waves = rng.normal(size=(WAVES, len(shape))) * cell / self.lengths
        if periodic:
            harmonic = 2 * np.pi / np.array(shape)
            waves = np.rint(waves / harmonic) * harmonic
        places, field = np.indices(shape, sparse=True), np.zeros(shape)
        for wave, shift in zip(waves, rng.uniform(0, 2 * np.pi, WAVES), strict=True):
            field += np.cos(sum(k * place for k, place in zip(wave, places, strict=True)) + shift)
        return np.asarray((2 / WAVES) ** 0.5 * field[..., None] * self.amplitudes)
