"""When a difference is small enough for "same", and how much more evidence would decide.

The 90 % interval of the difference must lie within a margin.
That is two one-sided tests at 5 % (Schuirmann, 1987).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from recon.evaluation.significance import Difference

TAIL = 0.05


class Margin(NamedTuple):
    """The largest difference that is still the same: a share of the real mean, unless it `is_absolute`."""

    size: float
    is_absolute: bool = False
    root: int = 1  # Of the quantity, in the form that is tested.

    def around(self, real_mean: float) -> float:
        return self.size if self.is_absolute else ((1 + self.size) ** (1 / self.root) - 1) * abs(real_mean)

    def __str__(self) -> str:
        return f"{self.size:g}" if self.is_absolute else f"{100 * self.size:g} %"


# Those of the structure, which every verdict tests. A measure has its own.
MARGINS = {"fraction": Margin(0.05), "surface": Margin(0.05), "euler": Margin(0.2)}
MARGINS |= {
    name: Margin(size, is_absolute=True)
    for name, size in {
        "s2": 0.03, "c2": 0.05, "lineal_path": 0.03, "chords": 0.05, "connected_fraction": 0.05,
        "curvature": 0.05, "sphericity": 0.1, "walls": 15, "shapes": 15,
    }.items()
}  # fmt: skip
# These are tested with the fraction divided out, so they are the same only if that is too.
OVER_THE_FRACTION = ("s2", "c2", "lineal_path")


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
        (
            (bounded.narrowing(bounded.margin - abs(bounded.difference.value), TAIL), bounded)
            for bounded in parts
        ),
        key=_first,
    )
    to_differ = max(
        ((bounded.narrowing(abs(bounded.difference.value), tail), bounded) for bounded in parts), key=_first
    )
    factor, part = max(to_agree, to_differ, key=_first)
    if not 0 < factor < 1:
        return None
    ours, theirs = part.difference.variances
    # More samples cannot make up for a small original. If it takes most of the room, both must grow.
    room = factor * (ours + theirs) - theirs
    return Growth(ours / room, 1) if room > 0.1 * theirs else Growth(1 / factor, 1 / factor)


def _first(pair: tuple[float, Bounded]) -> float:
    return pair[0]
