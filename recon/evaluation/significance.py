"""Whether two groups of windows differ in mean or in spread, when the windows of one group overlap.

Two windows are taken to be correlated by the share of their voxels that they have in common, as are the
means of any field whose correlations are short beside a window. So overlapping windows count as fewer
independent ones, with Satterthwaite's degrees of freedom.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

ROUNDING = 1e-9  # Relative differences below this are no differences.
LEAST_FREEDOM = 0.99  # One degree, up to rounding.


class Place(NamedTuple):
    """Where a window lies."""

    image: int
    corner: tuple[int, ...]
    shape: tuple[int, ...]


def overlaps(places: Sequence[Place]) -> np.ndarray:
    """The share of their voxels that each two windows have in common: (windows, windows)."""
    images, starts, shapes = (np.array(column) for column in zip(*places, strict=True))
    ends, sizes = starts + shapes, shapes.prod(axis=1, dtype=float)
    common = (np.minimum(ends[:, None], ends) - np.maximum(starts[:, None], starts)).clip(0).prod(axis=2)
    return np.asarray((images[:, None] == images) * common / np.sqrt(np.outer(sizes, sizes)))


@dataclass(frozen=True)
class Group:
    """One number for each window, summed up."""

    mean: float
    variance: float  # Of one window, without bias.
    count: float  # So many independent windows would give as good a mean.
    freedom: float  # The degrees of freedom of the variance.
    deviations: np.ndarray  # From the mean, scaled to that variance.

    @classmethod
    def of(cls, values: np.ndarray, correlations: np.ndarray | None = None) -> "Group":
        size, mean = len(values), float(np.mean(values))
        correlations = np.eye(size) if correlations is None else correlations
        count, centred = size**2 / correlations.sum(), correlations - correlations.mean(axis=0)
        if (expected := np.trace(centred)) < ROUNDING:
            return cls(mean, 0.0, count, 0.0, np.zeros(0))
        deviations = np.where(np.abs(values - mean) > ROUNDING * abs(mean), values - mean, 0)
        deviations *= np.sqrt(size / expected)
        freedom = expected**2 / np.sum(centred * centred.T)
        return cls(mean, float(np.mean(deviations**2)), count, freedom, deviations)


class Difference(NamedTuple):
    """Between the mean of the samples and the real one."""

    value: float
    variances: tuple[float, float]  # Of each of the two means.
    freedom: float

    @classmethod
    def of(cls, samples: Group, real: Group) -> "Difference | None":
        """None if the windows are too few.

        Samples that scatter too little must not make the real mean look better known than it is. So the
        variance is the pooled one or the real one, whichever is larger.
        """
        if (freedom := samples.freedom + real.freedom) < LEAST_FREEDOM:
            return None
        variance = max(
            (samples.freedom * samples.variance + real.freedom * real.variance) / freedom, real.variance
        )
        gap = samples.mean - real.mean
        gap = gap if abs(gap) > ROUNDING * abs(real.mean) else 0.0
        return cls(
            gap, (variance / samples.count, variance / real.count), freedom * _freedom_share(samples, real)
        )

    def half_width(self, tail: float) -> float:
        """Of the confidence interval that leaves the probability `tail` on either side."""
        return float(-special.stdtrit(self.freedom, tail) * np.sqrt(sum(self.variances)))


def p_value_of_means(samples: Group, real: Group) -> float | None:
    """The two-sided p-value of Student's test, or None if the windows are too few."""
    if (found := Difference.of(samples, real)) is None:
        return None
    if not (error := np.sqrt(sum(found.variances))):
        return float(not found.value)
    return float(2 * special.stdtr(found.freedom, -abs(found.value) / error))


def p_value_of_spreads(samples: Group, real: Group) -> float | None:
    """The two-sided p-value of the F test, or None if either side has too few windows."""
    if min(samples.freedom, real.freedom) < LEAST_FREEDOM:
        return None
    if not (total := samples.variance + real.variance):
        return 1.0
    # A count can be the same in a few windows by chance, so no variance is taken to be quite zero.
    ratio = (samples.variance + 1e-3 * total) / (real.variance + 1e-3 * total)
    share = _freedom_share(samples, real)
    below = special.fdtr(share * samples.freedom, share * real.freedom, ratio)
    return float(2 * min(below, 1 - below))


def _freedom_share(*groups: Group) -> float:
    """A variance is known less well if the tails are heavier than normal (Box and Andersen, 1955)."""
    scaled = [group.deviations / np.sqrt(group.variance) for group in groups if group.variance]
    kurtosis = max((np.mean(deviations**4) for deviations in scaled), default=3)
    return float(2 / max(kurtosis - 1, 2))


def adjusted(p_values: Sequence[float]) -> np.ndarray:
    """Benjamini and Hochberg's p-values. If nothing differs, the least is below α with probability α."""
    from scipy.stats import false_discovery_control

    return np.asarray(false_discovery_control(p_values)) if len(p_values) else np.zeros(0)
