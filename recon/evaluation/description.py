"""`recon describe`: every phase of one image, measured."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from recon import descriptors, progress
from recon.config import flatten
from recon.config.options import DescribeOptions
from recon.descriptors.lags import checked_lag
from recon.evaluation import catalogue, curve_sections, large
from recon.evaluation.catalogue import Entries, Scope
from recon.evaluation.fraction_interval import FractionInterval
from recon.evaluation.measures.base import Measure, Measurement, Request
from recon.evaluation.measures.registry import measures_for
from recon.evaluation.phases import Phases
from recon.evaluation.pieces import Pieces
from recon.evaluation.pooling import pooled
from recon.evaluation.trends import warn_of_trends
from recon.image import Microstructure
from recon.image.kinds import kind_of
from recon.image.microstructure import axis_names, number
from recon.image.segmentation import all_as_phases, warn_of_guessed_unit
from recon.kernels.cuda import to_device
from recon.reporting import plots, sections
from recon.reporting.page import Picture, Section, Table, write_report
from recon.reporting.saving import Saveable
from recon.resources import using_device
from recon.storage import plain, write_csv, write_json

FORMAT = 1
FILES = ("descriptors.json", "descriptors.csv", "report.html")
PARTICLES = "particles.csv"
MAX_PLOTTED_PHASES = 8


@dataclass(frozen=True)
class Description(Saveable):
    """The descriptors of an image, as `recon.describe` gives them.

    Attributes
    ----------
    image : Microstructure
        As it was measured: segmented, if it was grey. Of separate images, the first.
    phase : number or None
        The stored value of the phase of interest. None if no phase stands out.
    phases : dict
        By stored value and then by descriptor, as in descriptors.json. Curves are by direction, with one
        value for each lag. Lengths are in µm if the image has a voxel size, and else in voxels.
    particles : dict of str to ndarray, or None
        The columns of particles.csv, if they were asked for.

    Examples
    --------
    >>> import recon
    >>> found = recon.describe([[0, 0, 0, 1]] * 4)
    >>> found.phase, found.phases[1]["fraction"]
    (1, 0.25)
    """

    phases: dict[int | float, Entries]
    _pieces: Pieces
    _phases: Phases
    _scope: Scope
    _extras: Entries
    _intervals: dict[int | float, FractionInterval]
    _measured: dict[Measure, Measurement]

    @classmethod
    def of(
        cls, sources: Sequence[Microstructure], options: DescribeOptions, seconds: progress.Stopwatch
    ) -> "Description":
        names = catalogue.chosen(options.descriptors)
        max_lag = min(checked_lag(options.max_lag, source.shape) for source in sources)
        device = catalogue.descriptor_device(options.device)
        pieces = Pieces(images := all_as_phases(sources, options.read))
        image, chosen = images[0], Phases.of(images, options.phase)
        for inside in (each.inside for each in images if each.inside is not None and not options.max_lag):
            (extent,) = ndimage.find_objects(inside.astype(np.uint8))
            max_lag = min(max_lag, checked_lag(None, [part.stop - part.start for part in extent]))
        doubts = [doubt for each in images for doubt in warn_of_trends(each, options.phase)]
        doubts += warn_of_guessed_unit(image, "all lengths")
        chosen.announce()
        scope = Scope(max_lag, options.periodic, image.voxel_size, options.connectivity, device, seconds)
        measures = measures_for(Request(options, chosen, image.ndim, options.periodic), "descriptors")
        extras = dict[str, Any]({"warnings": doubts} if doubts else {}) | pieces.to_dict()
        intervals = {
            v: FractionInterval.of(images, v, options.interval_width)
            for v in chosen.each[:MAX_PLOTTED_PHASES]
        }
        if outside := 1 - sum(int(each.counts.sum()) for each in images) / sum(each.size for each in images):
            extras["outside"] = outside
        values, is_crossed = (
            [*map(number, chosen.values)],
            "s2" in names and len(chosen.values) <= MAX_PLOTTED_PHASES,
        )
        if pieces.large:
            phases, crossed = large.measure_lazily(pieces.large, values, names, scope, is_crossed)
            windowed = [
                *large.in_windows(pieces.large, names),
                *dict.fromkeys(measure.name for measure in measures),
            ]
            extras["windows"] = large.record(pieces.large, windowed)
        else:
            each = [_measure_in_memory(piece, values, names, scope, is_crossed) for piece in pieces]
            phases, crossed = (
                pooled(parts) if len(parts) > 1 else parts[0] for parts in zip(*each, strict=True)
            )
            for value in values if len(each) > 1 else ():
                phases[value]["fraction"] = chosen.fraction_of(value)
        extras |= {"cross_correlation": crossed} if is_crossed else {}
        if "minkowski" in names and kind_of(source := sources[0]) == "grey":
            with seconds.stage("minkowski_curves"):
                extras["minkowski_curves"] = descriptors.minkowski_curves(
                    source.excerpt if source.is_lazy else source[image.box],
                    None,
                    options.periodic,
                    image.voxel_size,
                )
        measured = {measure: measure.of_all(pieces, seconds) for measure in measures}
        return cls(phases, pieces, chosen, scope, extras, intervals, measured)

    @property
    def image(self) -> Microstructure:
        return self._pieces.images[0]

    @property
    def phase(self) -> int | float | None:
        return self._phases.of_interest

    @property
    def particles(self) -> dict[str, np.ndarray] | None:
        each = {
            measure.phase: found.arrays
            for measure, found in self._measured.items()
            if measure.name == "particles"
        }
        if self.phase is not None or not each:
            return each.get(self.phase)
        tables = [
            {"phase": np.full(len(columns["label"]), phase), **columns} for phase, columns in each.items()
        ]
        return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}

    def to_dict(self) -> dict[str, Any]:
        """The content of descriptors.json."""
        scope, directions = self._scope, [*axis_names(self.image.ndim), "radial"]
        filed = self._phases.filed(
            [
                *(
                    (phase, {"fraction_interval": interval.to_dict()})
                    for phase, interval in self._intervals.items()
                ),
                *((measure.phase, measure.entries(found)) for measure, found in self._measured.items()),
            ]
        )
        return plain(
            {
                "format": FORMAT,
                "name": self.image.name,
                "shape": self.image.shape,
                "voxel_size": self.image.voxel_size,
                "unit": scope.unit,
                "periodic": scope.periodic,
                "connectivity": scope.connectivity,
                "phase": self.phase,
                "distance": {d: np.arange(scope.max_lag + 1) * scope.step(d) for d in directions},
                **filed,
                "phases": {
                    v: entries | filed.get("phases", {}).get(v, {}) for v, entries in self.phases.items()
                },
                **self._extras,
            }
        )

    def table(self) -> Table:
        """The descriptors that are one number, with a column for each phase."""
        columns = [dict(_scalars(entries)) for entries in self.phases.values()]
        names = dict.fromkeys(name for column in columns for name in column)
        rows = [[name, *(column.get(name) for column in columns)] for name in names]
        corner = f"lengths in {self._scope.unit}" + f", means of {self._pieces}" * ("images" in self._extras)
        return Table([corner, *(f"phase {v}" for v in self.phases)], rows)

    def __str__(self) -> str:
        tables = (measure.table(found) for measure, found in self._measured.items())
        return "\n\n".join(map(str, [self.table(), *tables]))

    def _write(self, folder: Path, command: str | None, extra: Sequence[Section]) -> None:
        if columns := self.particles:
            write_csv(Path(folder, PARTICLES), list(columns), zip(*columns.values(), strict=True))
        as_json, as_csv, as_page = (Path(folder, name) for name in FILES)
        write_json(as_json, self.to_dict())
        write_csv(as_csv, ["phase", "descriptor", "series", "x", "x_label", "value"], self._rows())
        write_report(
            as_page, self.image.name, sections.summary_of(self.image), [*self._sections(), *extra], command
        )

    def _rows(self) -> Iterator[list[Any]]:
        scope = self._scope
        for value, entries in self.phases.items():
            for name, scalar in _scalars(entries):
                descriptor, _, series = name.partition(".")
                yield [value, descriptor, series, None, None, scalar]
            for panel, curves in catalogue.curves(entries, scope):
                label = panel.x_label.format(unit=scope.unit).replace("µ", "u")
                for name, curve in curves.items():
                    yield from ([value, panel.path, name, x, label, y] for x, y in zip(*curve, strict=True))
        for measure, found in self._measured.items():
            for name, scalar in flatten(found.content):
                yield [measure.tag, measure.name, name, None, None, scalar]
        for pair, curves in self._extras.get("cross_correlation", {}).items():
            label = f"distance ({scope.unit})".replace("µ", "u")
            for axis, curve in curves.items():
                for lag, y in enumerate(curve):
                    yield [pair, "cross_correlation", axis, lag * scope.step(axis), label, y]

    def _sections(self) -> list[Section]:
        scope, tag = self._scope, self._phases.tag
        parts = [
            *sections.the_image(self.image, self._phases.shown),
            Section("Figures", table=self.table(), warnings=self._extras.get("warnings", ())),
            *large.section([self.image]),
            *self._pieces.sections(self._phases.values),
            *(interval.section(tag(phase)) for phase, interval in self._intervals.items()),
            *(measure.section(found) for measure, found in self._measured.items()),
        ]
        for value in sorted(self.phases, key=lambda v: v != self.phase)[:MAX_PLOTTED_PHASES]:
            parts.append(curve_sections.curves(f"Phase {value}", scope, [self.phases[value]]))
        crossed = [
            {axis: (np.arange(len(y)) * scope.step(axis), y) for axis, y in curves.items()}
            for curves in self._extras.get("cross_correlation", {}).values()
        ]
        if crossed:
            label = f"distance ({scope.unit})"
            pairs = zip(self._extras["cross_correlation"], crossed, strict=True)
            drawn = [Picture(plots.plot(f"Phases {pair}", label, [series])) for pair, series in pairs]
            parts.append(Section("Cross-correlations", rows=[drawn]))
        if grey := self._extras.get("minkowski_curves"):
            note = "Of the voxels at or below each grey level."
            parts.append(Section("Against the threshold", note, rows=[curve_sections.threshold_plots(grey)]))
        return parts


def _measure_in_memory(
    image: Microstructure, values: list[float], names: list[str], scope: Scope, is_crossed: bool
) -> tuple[dict[float, Entries], Entries]:
    phases = {}
    with progress.track("describe", len(values)) as advance:
        for value in values:
            phases[value] = catalogue.measure_phase(image, value, names, scope)
            advance(len(phases))
    if not is_crossed:
        return phases, {}
    with scope.seconds.stage("cross_correlation"), using_device(scope.device):
        return phases, _cross_correlations(image, values, scope)


def _cross_correlations(image: Microstructure, values: list[float], scope: Scope) -> Entries:
    def of_pair(*pair: float) -> Entries:
        first, second = (to_device(image.where(value), scope.device) for value in pair)
        found = catalogue.on_host(descriptors.cross_correlation(first, second, scope.max_lag, scope.periodic))
        return catalogue.per_pair_inside(found, replace(scope, inside=image.inside))

    return {f"{a},{b}": of_pair(a, b) for a, b in itertools.combinations(values, 2)}


def _scalars(entries: Entries) -> Iterator[tuple[str, Any]]:
    return ((name, value) for name, value in flatten(entries) if np.ndim(value) == 0)
