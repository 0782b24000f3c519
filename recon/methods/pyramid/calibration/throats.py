"""Finding the openings of `throats` with which trial samples conduct as real windows do."""

from collections.abc import Callable

import numpy as np

from recon import transport

TOLERANCE = 0.03  # Of a solve's residual. The conductivity is then right to about 0.1 %.
PROBE, MAX_OPENING = 30.0, 120.0
GAIN = 0.4
# A relative change of conductivity for a unit of opening. An axis that responds less is hardly steered.
WEAK_RESPONSE = 1e-3


def conductivities(mask: np.ndarray, device: str = "cpu") -> np.ndarray:
    """By axis."""
    return np.array(list(transport.conductivity(mask, tolerance=TOLERANCE, device=device).values()))


class ThroatCalibration:
    def __init__(self, openings: np.ndarray, fractions: np.ndarray, real: np.ndarray) -> None:
        """`openings` (ndim,) is changed in place. Real windows have `fractions`, and conduct `real`."""
        self.openings, self.mean, excess = openings, real.mean(axis=0), fractions - fractions.mean()
        # A window's own conductivity is mostly chance. The trend with the fraction has the same mean.
        self.wanted = self.mean + np.outer(excess, excess @ real / (excess @ excess + 1e-12))
        self.steering = np.zeros(len(openings))  # The opening that makes up a unit of conductivity.

    def probe(self, solve_trials: Callable[[], np.ndarray]) -> None:
        """Measure the response. `solve_trials` must draw with the same random numbers each time."""
        found = []
        for opening in (PROBE, -PROBE):
            self.openings[...] = opening
            found.append(solve_trials().mean(axis=0))
        self.openings[...] = 0
        scale = np.maximum(np.maximum(self.mean, np.mean(found, axis=0)), 1e-12)
        response = np.maximum(found[0] - found[1], 0) / (2 * PROBE * scale)
        self.steering = (self.mean > 0) * response / (response**2 + WEAK_RESPONSE**2) / scale

    def step(self, windows: list[int], found: np.ndarray) -> None:
        """`found` (trials, ndim) are the conductivities of trials with the fractions of `windows`."""
        change = GAIN * self.steering * np.mean(self.wanted[windows] - found, axis=0)
        self.openings[...] = np.clip(self.openings + change.clip(-PROBE, PROBE), -MAX_OPENING, MAX_OPENING)
