"""Whether a phase's fraction drifts along an axis by more than chance."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from recon.errors import warn
from recon.image import Microstructure
from recon.image.microstructure import axis_names, number

SLABS = 8  # Along the axis.
COLUMNS = {2: (8, 16), 3: (4, 8)}  # The fewest and the most along each of the other axes.
COLUMN_CHORDS = 2  # Between those, a column is so many mean chords wide.
LEAST_SIDE, MOST_VOXELS, MOST_IMAGES = 32, 1 << 24, 16
# A trend has a p-value below this, for all of an image's phases and axes together, and more than this drift
# over the fraction. Every real material drifts a little.
SIGNIFICANCE, LEAST_DRIFT = 1e-3, 0.15
# In a patchy material even a steep slope may be the chance of a few patches. Samples will lack it all the
# same, so it counts if it is so many standard errors for features of the mean chord's size.
STEEP_DRIFT, STEEP_ERRORS = 0.6, 6


class Trend(NamedTuple):
    value: float
    axis: str
    profile: np.ndarray  # The fractions of the slabs.
    is_straight: bool
    p_value: float


def trends(image: Microstructure, phase: float | None) -> list[Trend]:
    """The image is cut into columns along an axis. A trend is a slope or a bend that they have in common.

    Columns differ from each other by chance, which a t-test allows for.
    """
    if len(image.values) not in range(2, 9):
        return []
    # Of two phases, one tells of the other.
    values = (
        image.values
        if len(image.values) > 2
        else [image.values[image.fractions.argmin()] if phase is None else phase]
    )
    box = image.largest_box()
    step = int(np.ceil((box.size / MOST_VOXELS) ** (1 / box.ndim)))
    data, found = np.asarray(box[(slice(None, None, step),) * box.ndim]), []
    axes = [axis for axis in range(box.ndim) if box.shape[axis] >= LEAST_SIDE]
    for value in values:
        mask = data == value
        chords = _mean_chords(mask)
        for axis in axes:
            cells = _cell_fractions(mask, axis, chords)
            count, cells = _independent_columns(cells), cells.reshape(SLABS, -1)
            if cells.shape[1] < COLUMNS[2][0]:
                continue
            profile, share = cells.mean(axis=1), min(cells.mean(), 1 - cells.mean())
            fits = np.polynomial.legendre.legfit(np.linspace(-1, 1, SLABS), cells, 2)
            for degree in (1, 2):
                half_drift = abs(fits[degree].mean())
                t = half_drift / (fits[degree].std() + 1e-12) * np.sqrt(count - 1)
                p_value = 2 * special.stdtr(count - 1, -t) * 2 * len(values) * len(axes)
                error = np.sqrt(3 * share * (1 - share) * chords.prod() / mask.size)
                is_steep = degree == 1 and half_drift > max(STEEP_DRIFT * share / 2, STEEP_ERRORS * error)
                if is_steep or (p_value < SIGNIFICANCE and 2 * half_drift > LEAST_DRIFT * share):
                    found.append(
                        Trend(number(value), axis_names(box.ndim)[axis], profile, degree == 1, p_value)
                    )
                    break
    return found


def _mean_chords(mask: np.ndarray) -> np.ndarray:
    """Along each axis, of the rarer of the phase and the rest."""
    changes = np.array([np.count_nonzero(np.diff(mask, axis=axis)) for axis in range(mask.ndim)])
    return (mask.size - abs(2 * int(mask.sum()) - mask.size)) / (changes + 1)


def _cell_fractions(mask: np.ndarray, axis: int, chords: np.ndarray) -> np.ndarray:
    """(slabs, columns) in 2D, and (slabs, columns, columns) in 3D."""
    sums = np.moveaxis(mask, axis, 0)
    fitting = np.delete(mask.shape / (COLUMN_CHORDS * chords + 1), axis).clip(*COLUMNS[mask.ndim])
    for k, parts in enumerate((SLABS, *fitting.astype(int))):
        pieces = np.array_split(sums, min(parts, sums.shape[k]), k)
        sums = np.stack([piece.mean(axis=k, dtype=np.float32) for piece in pieces], k)
    return sums.astype(float)


def _independent_columns(cells: np.ndarray) -> float:
    """Fewer than there are, if features reach from one column into the next."""
    across = tuple(range(1, cells.ndim))
    gaps = cells - cells.mean(axis=across, keepdims=True)
    gaps -= gaps.mean(axis=0)
    count = float(cells[0].size)
    for axis in across:
        lines = np.moveaxis(gaps, axis, 0)
        # Taking off the mean has lowered the correlation.
        correlation = np.sum(lines[1:] * lines[:-1]) / (np.sum(gaps**2) + 1e-12) + 1 / cells[0].size
        count /= 1 + 2 * max(float(correlation), 0)
    return max(count, 2.0)


def warn_of_trends_among(images: Sequence[Microstructure], phase: float | None) -> list[str]:
    """Of the first few. Among hundreds, chance would give some a trend."""
    return [doubt for image in images[:MOST_IMAGES] for doubt in warn_of_trends(image, phase)]


def warn_of_trends(image: Microstructure, phase: float | None) -> list[str]:
    """One warning for each axis that has a trend. Gives the warnings."""
    doubts = []
    found = trends(image, phase if phase in image.values.tolist() else None)
    for _, group in itertools.groupby(
        sorted(found, key=lambda t: (t.axis, t.p_value)), lambda trend: trend.axis
    ):
        value, axis, profile, is_straight, _ = next(group)
        first, *middle, last = profile.reshape(4, -1).mean(axis=1)
        course = f"goes from {first:.2f} through {np.mean(middle):.2f} to {last:.2f}"
        if is_straight:
            course = f"{'rises' if last > first else 'falls'} from {first:.2f} to {last:.2f}"
        doubts.append(
            f"In {image.name}, the fraction of phase {value} {course} along {axis}, which is more than "
            "chance. Figures are means over that trend, and samples will not have it without profile=keep. "
            "read.region keeps an even part."
        )
        warn(doubts[-1])
    return doubts
