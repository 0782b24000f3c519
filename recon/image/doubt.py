"""How far a threshold is in doubt."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from recon.image.grey import Preparation, labels_between
from recon.image.microstructure import Histogram, Microstructure
from recon.image.modes import histogram

PLAUSIBLE = 20  # From this doubt on, a voxel's second phase is plausible: its odds are one to five.
LEEWAYS = (0.1, 0.25)  # How far a cut may move at least and at most, in contrasts between its two phases.


def histogram_of(values: np.ndarray, cuts: Sequence[float]) -> Histogram:
    """Of a sample of the values that were cut. A leeway is the noise of the cleaner phase beside its cut."""
    labels, leeways = labels_between(cuts, values), []
    for k in range(len(cuts)):
        sides = [each for label in (k, k + 1) if len(each := values[labels == label])] or [values]
        levels = [float(np.median(each)) for each in sides]
        noise = min(1.48 * np.median(np.abs(each - at)) for each, at in zip(sides, levels, strict=True))
        leeways.append(np.clip(noise, *np.multiply(LEEWAYS, np.ptp(levels))))
    gaps = np.diff(cuts, prepend=-np.inf, append=np.inf)
    return Histogram(*histogram(values), cuts, np.minimum(leeways, np.minimum(gaps[1:], gaps[:-1]) / 2))


class LooseCuts(NamedTuple):
    """Filters for the `Doubt` of an image that is prepared by `plan` and cut."""

    plan: Preparation
    cuts: np.ndarray
    leeways: np.ndarray

    def doubt(self, part: Microstructure, corner: np.ndarray) -> np.ndarray:
        values, doubt = self.plan.values(part, corner), np.zeros(part.shape, np.float32)
        for cut, leeway in zip(self.cuts.tolist(), self.leeways.tolist(), strict=True):
            if leeway:
                np.maximum(doubt, 100 * (PLAUSIBLE / 100) ** (np.abs(values - cut) / leeway), out=doubt)
        return np.asarray(doubt.round() * (True if part.inside is None else part.inside), np.uint8)

    def rival(self, part: Microstructure, corner: np.ndarray) -> np.ndarray:
        values = self.plan.values(part, corner)
        lower, own, higher = (
            labels_between((self.cuts + k * self.leeways).tolist(), values) for k in (-1, 0, 1)
        )
        return np.asarray(lower + higher - own)
