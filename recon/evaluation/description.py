"""`recon describe`: every phase of one image, measured."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from scipy import ndimage

from recon import descriptors, progress
from recon.config import flatten
from recon.config.options import DescribeOptions
from recon.descriptors.lags import checked_lag
from recon.evaluation import curve_sections, large
from recon.evaluation.catalogue import QUICK, Entries, Scope
from recon.evaluation.error_bars import check_room
from recon.evaluation.fraction_interval import FractionInterval
from recon.evaluation.measures.base import Measure, Measurement, Request
from recon.evaluation.measures.curves import MAX_PLOTTED_PHASES, Curves
from recon.evaluation.measures.particles import Particles
from recon.evaluation.measures.registry import measures_for
from recon.evaluation.phases import Phases, filed, merged
from recon.evaluation.pieces import Pieces
from recon.evaluation.survey import Survey
from recon.evaluation.trends import warn_of_trends
from recon.image import Microstructure
from recon.image.kinds import kind_of
from recon.image.microstructure import axis_names
from recon.image.segmentation import all_as_phases, warn_of_guessed_unit
from recon.reporting import notebook, sections
from recon.reporting.page import Section, Table, write_report
from recon.reporting.results import Results
from recon.reporting.saving import Saveable
from recon.storage import plain, write_csv, write_json

FORMAT = 1
FILES = ("descriptors.json", "descriptors.csv", "report.html")


@dataclass(frozen=True, repr=False)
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

    _pieces: Pieces
    _phases: Phases
    _extras: Entries
    _intervals: dict[float | None, FractionInterval]  # By the phase's tag.
    _curves: Curves
    _found: Measurement  # By `_curves`.
    _measured: dict[Measure, Measurement]  # By the others.
    _survey: Survey

    @classmethod
    def of(
        cls,
        group: str | None,
        sources: Sequence[Microstructure],
        options: DescribeOptions,
        seconds: progress.Stopwatch,
    ) -> "Description":
        max_lag = min(checked_lag(options.max_lag, source.shape) for source in sources)
        pieces = Pieces(images := all_as_phases(sources, options.read))
        image, chosen = images[0], Phases.of(images, options.phase)
        for inside in (each.inside for each in images if each.inside is not None and not options.max_lag):
            (extent,) = ndimage.find_objects(inside.astype(np.uint8))
            max_lag = min(max_lag, checked_lag(None, [part.stop - part.start for part in extent]))
        for each in images:
            check_room(each, options.windows)
        doubts = [doubt for each in images for doubt in warn_of_trends(each, options.phase)]
        doubts += warn_of_guessed_unit(image, "all lengths")
        chosen.announce()
        scope = Scope.of(options, max_lag, options.periodic, image, seconds)
        request = Request(options, chosen, image.ndim, options.periodic, default=QUICK, scope=scope)
        request = replace(request, is_grain_map=image.provenance.grains is not None)
        first, *others = measures_for(request, "descriptors")
        curves = cast(Curves, first)
        extras = dict[str, Any]({"warnings": doubts} if doubts else {}) | pieces.to_dict()
        intervals = {
            chosen.tag(v): FractionInterval.of(images, v, options.interval_width)
            for v in chosen.each[:MAX_PLOTTED_PHASES]
        }
        if outside := 1 - sum(int(each.counts.sum()) for each in images) / sum(each.size for each in images):
            extras["outside"] = outside
        if pieces.large:
            windowed = [*large.in_windows(pieces.large, curves.chosen), *(each.name for each in others)]
            extras["windows"] = large.record(pieces.large, list(dict.fromkeys(windowed)))
        found = curves.of_all(pieces, seconds)
        if "minkowski" in curves.chosen and kind_of(source := sources[0]) == "grey":
            with seconds.stage("minkowski_curves"):
                extras["minkowski_curves"] = descriptors.minkowski_curves(
                    source.excerpt if source.is_lazy else source[image.box],
                    None,
                    options.periodic,
                    image.voxel_size,
                )
        measured = {measure: measure.of_all(pieces, seconds) for measure in others}
        shown, groups = chosen.each[:MAX_PLOTTED_PHASES], [group] * len(images)
        survey = Survey.of(
            pieces, {curves: found, **measured}, shown, options, seconds, groups, axes=axis_names(image.ndim)
        )
        return cls(pieces, chosen, extras, intervals, curves, found, measured, survey)

    @property
    def phases(self) -> dict[int | float, Entries]:
        return cast(dict[int | float, Entries], self._found.content["phases"])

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
        image = self.image
        facts = {"format": FORMAT, "name": image.name, "shape": image.shape, "voxel_size": image.voxel_size}
        parts = [
            facts | {"phase": self.phase} | self._curves.entries(self._found),
            *(filed({"fraction_interval": each.to_dict()}, tag) for tag, each in self._intervals.items()),
            *(filed(measure.entries(found), measure.tag) for measure, found in self._measured.items()),
        ]
        return dict(plain(merged([*parts, self._extras, self._survey.doubts()])))

    def table(self) -> Table:
        """The descriptors that are one number, with a column for each phase."""
        (corner, *phases), rows = self._curves.table(self._found)
        return Table([corner + f", means of {self._pieces}" * ("images" in self._extras), *phases], rows)

    def __str__(self) -> str:
        tables = (measure.table(found) for measure, found in self._measured.items())
        return "\n\n".join(map(str, [self.table(), *tables, *self._survey.texts()]))

    def __repr__(self) -> str:
        return f"<Description of {self._pieces.title}, with {len(self.phases)} phases>"

    def _repr_html_(self) -> str:
        pictures = sections.the_image(self.image, self._phases.shown)[0].rows[0][:1]
        return notebook.html(f"Descriptors of {self._pieces.title}", self._survey.table(), pictures)

    def results(self) -> Results:
        return self._survey.results

    def _write(self, folder: Path, command: str | None, extra: Sequence[Section]) -> None:
        if columns := self.particles:
            write_csv(Path(folder, *Particles.files), list(columns), zip(*columns.values(), strict=True))
        as_json, as_csv, as_page = (Path(folder, name) for name in FILES)
        write_json(as_json, self.to_dict())
        write_csv(as_csv, ["phase", "descriptor", "series", "x", "x_label", "value"], self._rows())
        write_report(
            as_page, self.image.name, sections.summary_of(self.image), [*self._sections(), *extra], command
        )

    def _rows(self) -> Iterator[list[Any]]:
        yield from self._curves.points(self._found)
        for measure, found in self._measured.items():
            for name, scalar in flatten(found.content):
                yield [measure.tag, measure.name, name, None, None, scalar]

    def _sections(self) -> list[Section]:
        parts = [
            *sections.the_image(self.image, self._phases.shown),
            Section("Figures", table=self.table(), warnings=self._extras.get("warnings", ())),
            *large.section([self.image]),
            *self._pieces.sections(self._phases.values),
            *self._survey.sections(),
            *(interval.section(tag) for tag, interval in self._intervals.items()),
            *(measure.section(found) for measure, found in self._measured.items()),
            *self._curves.sections(self._found),
        ]
        if grey := self._extras.get("minkowski_curves"):
            note = "Of the voxels at or below each grey level."
            parts.append(Section("Against the threshold", note, rows=[curve_sections.threshold_plots(grey)]))
        return parts
