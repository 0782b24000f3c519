"""All that a model keeps of its slices: their histograms of patterns, from which no slice can be had."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from recon.methods.core.arrays import Arrays, prefixed, under
from recon.methods.planes import histograms
from recon.methods.planes.slices import Slices
from recon.resources import in_threads

# The other fractions at which the histograms are tabulated, as differences from the phase's own log-odds.
SHIFTS = (0.15, 0.3, 0.5, 0.75, 1.0, 1.4, 1.8, 2.4, 3.2)


@dataclass(frozen=True)
class SliceStatistics:
    """Of each phase, at its own fraction and with its interfaces moved to others. Of two, the second."""

    fractions: np.ndarray  # (phases, levels), ascending.
    shares: np.ndarray  # (phases, levels, planes, spacings, 512): a 2D sample's plane, and a volume's three.
    shortest_side: np.ndarray

    @classmethod
    def of(cls, slices: Slices, fractions: np.ndarray, widest_spacing: int) -> "SliceStatistics":
        spacings = histograms.spacings_up_to(max(1, min(slices.shortest_side / 6, widest_spacing)))

        def measured(masks: Slices, fraction: float) -> tuple[float, np.ndarray]:
            each = [of(masks, spacings, fraction) for of in (histograms.of_image, histograms.of_volume)]
            return fraction, np.concatenate(each).astype(np.float32)

        def one_way(phase: int, sign: int) -> list[tuple[float, np.ndarray]]:
            masks, odds, found = slices.masks(phase), fractions[phase] / (1 - fractions[phase]), []
            for fraction in 1 / (1 + np.exp(-sign * np.array(SHIFTS)) / odds):
                masks = masks.with_fractions(np.array([1 - fraction, fraction]))
                found.append(measured(masks, fraction))
            return found

        rows = []
        for phase in tracked_phases(len(fractions)):
            less, more = in_threads(partial(one_way, phase), (-1, 1))
            rows.append([*less[::-1], measured(slices.masks(phase), fractions[phase]), *more])
        levels, shares = (np.array([[level[k] for level in row] for row in rows]) for k in (0, 1))
        return cls(levels, shares, np.array(slices.shortest_side))

    def to_arrays(self) -> Arrays:
        return prefixed("statistics/", vars(self))

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "SliceStatistics":
        return cls(**under("statistics/", arrays))

    def histograms(self, fractions: np.ndarray, is_flat: bool, spacings: Sequence[int]) -> np.ndarray:
        """(tracked phases, planes, spacings, 512), for a sample with these fractions."""
        found = []
        for phase, levels, table in zip(
            tracked_phases(len(fractions)), self.fractions, self.shares, strict=True
        ):
            weights = [np.interp(fractions[phase], levels, unit) for unit in np.eye(len(levels))]
            shares = np.tensordot(weights, table[:, :1] if is_flat else table[:, 1:], 1)[:, : len(spacings)]
            found.append(histograms.with_fraction(shares, fractions[phase]))
        return np.array(found)


def tracked_phases(phases: int) -> range:
    """Of two phases, the patterns of one tell those of the other."""
    return range(phases == 2, phases)
