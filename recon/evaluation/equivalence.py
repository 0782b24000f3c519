"""When a difference is small enough for "same", and how much more evidence would decide.

The 90 % interval of the difference must lie within a margin.
That is two one-sided tests at 5 % (Schuirmann, 1987).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from recon.evaluation.significance import Difference

TAIL = 0.05
# As a share of the real mean, in the form that is tested: permeability as its cube root.
RELATIVE_MARGINS = {"fraction": 0.05, "surface": 0.05, "euler": 0.2, "permeability": 1.2 ** (1 / 3) - 1}
USUAL_MARGIN = 0.1  # For the other properties.
# For the quantities that lie between 0 and 1, and for the classifiers' scores.
ABSOLUTE_MARGINS = {
    "s2": 0.03, "c2": 0.05, "lineal_path": 0.03, "chords": 0.05, "connected_fraction": 0.05,
    "curvature": 0.05, "sphericity": 0.1, "walls": 0.15, "shapes": 0.15,
}  # fmt: skip
# These are tested with the fraction divided out, so they are the same only if that is too.
OVER_THE_FRACTION = ("s2", "c2", "lineal_path")


def margin_of(name: str, real_mean: float) -> float:
    return ABSOLUTE_MARGINS.get(name) or RELATIVE_MARGINS.get(name, USUAL_MARGIN) * abs(real_mean)


class Bounded(NamedTuple):
    """One part of a quantity."""

    difference: Difference
    margin: float

    @property
    def interval(self) -> tuple[float, float]:
        width = self.difference.half_width(TAIL)
        return self.difference.value - width, self.difference.value + width

    @property
    def is_within(self) -> bool:
        return max(map(abs, self.interval)) <= self.margin

    def narrowing(self, room: float, tail: float) -> float:
        """The factor on the variance with which the interval would be `room` wide on either side."""
        width = self.difference.half_width(tail)
        return (max(room, 0) / width) ** 2 if width else math.inf if room >= 0 else 0.0


class Growth(NamedTuple):
    """Factors on the windows of the samples, and on the size of the original."""

    samples: float
    original: float


def growth_to_decide(parts: Sequence[Bounded], tail: float) -> Growth | None:
    """If the differences stay as they were measured. `tail` is what one part needs for "differs"."""
    to_agree = min(
        ((own.narrowing(own.margin - abs(own.difference.value), TAIL), own) for own in parts), key=_first
    )
    to_differ = max(((own.narrowing(abs(own.difference.value), tail), own) for own in parts), key=_first)
    factor, part = max(to_agree, to_differ, key=_first)
    if not 0 < factor < 1:
        return None
    ours, theirs = part.difference.variances
    # More samples cannot make up for a small original. If it takes most of the room, both must grow.
    room = factor * (ours + theirs) - theirs
    return Growth(ours / room, 1) if room > 0.1 * theirs else Growth(1 / factor, 1 / factor)


def _first(pair: tuple[float, Bounded]) -> float:
    return pair[0]
