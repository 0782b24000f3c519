"""How well one image knows each of its figures, from the scatter between its windows.

The variance of a figure falls as the inverse of the volume, once that is large beside the material's
features (Kanit et al., 2003). So that of the windows is scaled down to the image's.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from recon import cluster, progress
from recon.errors import ReconError, by, collected_warnings
from recon.evaluation import subvolumes
from recon.evaluation.measures.base import Measure, Measurement
from recon.evaluation.measures.labels import Figure, Figures
from recon.evaluation.phases import of_phase
from recon.evaluation.pooling import Interval, half_width, interval, power_of, powered
from recon.image import Microstructure, blocks
from recon.image.lazy import LazyMicrostructure
from recon.reporting import plots
from recon.reporting.page import Picture, Section, Table, shown
from recon.resources import single_threaded_blas

LEAST_SIDE, LEAST_HALVED_SIDE = 8, 16
LEAST_CHORDS = 8  # Across a default window of a 2D image.
MOST_PLOTS = 24


class Windows(NamedTuple):
    """Of one size."""

    shape: tuple[int, ...]
    figures: list[Figures]


@dataclass(frozen=True)
class ErrorBars:
    whole: Figures
    shape: tuple[int, ...]  # Of the part that the windows are from.
    sizes: list[Windows]  # The largest first. Those give the intervals.
    share: float  # One of those, of all that `whole` was measured in.

    @classmethod
    def of(
        cls, image: Microstructure, measured: Mapping[Measure, Measurement], count: int | None, sizes: int
    ) -> "ErrorBars":
        """In `count` windows, and in their middles at each further size. A lazy image has its own windows."""
        whole = {key: value for each, found in measured.items() for key, value in each.figures(found).items()}
        box = image.largest_box()
        if isinstance(image, LazyMicrostructure):
            windows, known = list(image.windows()), {each: found.parts for each, found in measured.items()}
            share = 1 / len(windows)
        else:
            windows, known = grid_of(box, count), {}
            share = windows[0].size / box.size if windows else 1
        ladder: list[Windows] = []
        while windows and len(ladder) < sizes:
            ladder.append(Windows(shape := windows[0].shape, [Figures() for _ in windows]))
            for measure in measured:
                parts = known.pop(measure, None)
                each = map(measure.figures, parts) if parts else _figures(measure, windows)
                for figures, own in zip(ladder[-1].figures, each, strict=True):
                    figures |= own
            halved = [side // 2 if side >= 2 * LEAST_HALVED_SIDE else side for side in shape]
            windows = [w[blocks.middle(shape, halved)] for w in windows if 2 * math.prod(halved) < w.size]
        return cls(whole, box.shape, ladder, share)

    @property
    def windows(self) -> list[Figures]:
        return self.sizes[0].figures if self.sizes else []

    @cached_property
    def intervals(self) -> dict[Figure, Interval]:
        return {
            key: interval(value, _column(self.windows, key), self.share, key.label.quantity)
            for key, value in self.whole.items()
            if not key.label.is_total
        }

    def growth(self, key: Figure, wanted: float) -> float | None:
        """The factor on the image's sides with which a figure would be known to within the share `wanted`.

        Its scatter falls with the root of the volume, and the bias from the image's faces with the side.
        """
        if not (self.intervals.get(key) and (value := self.whole[key])):
            return None
        power = power_of(key.label.quantity)
        own, values = value**power, powered(_column(self.windows, key), power)
        scatter, gap = half_width(values, self.share), abs(values.mean() - own)
        # Windows that do not fill the image differ from it by chance too.
        drift = max(gap - half_width(values, max(1 / len(values) - self.share, 0)), 0)
        ratio = (math.prod(self.shape) / math.prod(self.sizes[0].shape)) ** (1 / len(self.shape))
        room = wanted * abs(own * power)
        return max((scatter / room) ** (2 / len(self.shape)), drift / max(ratio - 1, 1) / room)

    def table(self, phases: Sequence[float], wanted: float) -> Table:
        rows = [
            [
                name,
                self.whole[key],
                *(self.intervals.get(key) or [None] * 2),
                _enough(self.growth(key, wanted)),
            ]
            for key, name in self._named(phases).items()
        ]
        return Table(["", "value", "95 %: from", "to", f"large enough for ±{100 * wanted:g} %"], rows)

    def _named(self, phases: Sequence[float]) -> dict[Figure, str]:
        return {
            key: of_phase(key.label, key.phase if len(phases) > 1 else None)
            for key in self.whole
            if key.phase in (None, *phases)
        }

    def sections(self, phases: Sequence[float], wanted: float) -> list[Section]:
        if not self.sizes:
            return []
        note = (
            f"From {len(self.windows)} windows of {by(self.sizes[0].shape)} voxels. The intervals hold the "
            "mean of such images of the material, if that is alike everywhere and rightly segmented. The "
            "image is large enough if the interval is that narrow, and if the figure drifts no more than "
            "that with the size. The plots have the windows' mean and standard deviation at each size, and "
            "last the image's own value and interval."
        )
        return [Section("Error bars", note, self.table(phases, wanted), [[*self._plots(phases)]])]

    def _plots(self, phases: Sequence[float]) -> Iterator[Picture]:
        alike = defaultdict(list)
        for key in (key for key in self._named(phases) if self.intervals.get(key)):
            alike[key.phase, key.label.quantity, key.label.unit].append(key)
        for (phase, quantity, unit), keys in [*alike.items()][:MOST_PLOTS]:
            title = of_phase(quantity.replace("_", " ").capitalize(), phase if len(phases) > 1 else None)
            series = {key.label.axis or "": [*self._bars(key)] for key in keys}
            yield Picture(plots.error_bars(title, "side of the window (voxels)", unit, series))

    def _bars(self, key: Figure) -> Iterator[tuple[float, ...]]:
        power = power_of(key.label.quantity)
        for shape, figures in self.sizes[::-1]:
            if len(values := powered(_column(figures, key), power)) > 1:
                ends = values.mean() + np.array([0, -1, 1]) * values.std(ddof=1)
                with np.errstate(divide="ignore"):
                    mean, *others = (ends if power == 1 else ends.clip(0)) ** (1 / power)
                yield _side(shape), mean, *sorted(others)
        yield _side(self.shape), self.whole[key] or 0, *(self.intervals[key] or ())


def check_room(image: Microstructure, count: int | None) -> None:
    if count and (most := _grid(image.largest_box().shape, count).prod()) < count:
        raise ReconError(
            f"{image.name} has no room for windows={count}: they would be under {LEAST_SIDE} voxels a side. "
            f"Give at most {most}, or 0 for none."
        )


def grid_of(box: Microstructure, count: int | None) -> list[Microstructure]:
    """`count` windows of a grid that fills `box`. An image that is too small has none."""
    count = _default_count(box) if count is None else count
    if (counts := _grid(box.shape, count)).prod() < count:
        return []
    corners = np.array([*np.ndindex(*counts)]) * box.shape // counts
    chosen = np.linspace(0, len(corners) - 1, count).round().astype(int)
    return [subvolumes.cut(box, corners[k], box.shape // counts) for k in chosen]


def _default_count(box: Microstructure) -> int:
    """Halves, unless smaller windows hold many features too. Else their transport scatters too little."""
    if box.ndim == 3:
        return 8
    values = np.asarray(box)
    chords_a_side = min(np.count_nonzero(np.diff(values, axis=axis)) / box.shape[1 - axis] for axis in (0, 1))
    return int(np.clip(chords_a_side // LEAST_CHORDS, 2, 4)) ** 2


def _grid(shape: Sequence[int], count: int) -> np.ndarray:
    """How many windows there are along each axis, with each as near to a cube as can be."""
    counts = np.ones(len(shape), int)
    while counts.prod() < count and (has_room := shape // (counts + 1) >= LEAST_SIDE).any():
        counts[np.argmax(has_room * (shape / counts))] += 1
    return counts


def _figures(measure: Measure, windows: Sequence[Microstructure]) -> list[Figures]:
    measure, found = measure.for_windows(windows[0].shape), list[Figures]()
    with progress.track("windows", len(windows)) as advance, single_threaded_blas():
        for figures in cluster.mapped(partial(_of_window, measure), windows, measure.is_side_by_side):
            found.append(figures)
            advance(len(found))
    return found


def _of_window(measure: Measure, window: Microstructure) -> Figures:
    """The image has had its warnings. A window may lack what a measure needs, and then has no figures."""
    timing = progress.Stopwatch().stage("") if measure.is_side_by_side else nullcontext()
    with progress.shown_by(None), timing, collected_warnings():
        try:
            return measure.figures(measure.measurement(window, False))
        except (ValueError, ArithmeticError, LookupError):
            return {}


def _column(windows: Sequence[Figures], key: Figure) -> list[float | None]:
    return [figures[key] for figures in windows if key in figures]


def _side(shape: Sequence[int]) -> float:
    return float(math.prod(shape) ** (1 / len(shape)))


def _enough(growth: float | None) -> str:
    return shown(None) if growth is None else "yes" if growth <= 1 else f"no: {growth:.1f}× the side"
