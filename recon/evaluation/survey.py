"""What some measures found in each image of a set, with its error bars."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from recon.config.options import WindowOptions
from recon.errors import warn
from recon.evaluation import window_laws
from recon.evaluation.error_bars import ErrorBars
from recon.evaluation.measures.base import Measure, Measurement
from recon.evaluation.pieces import Pieces
from recon.evaluation.segmentation_range import SegmentationRange, section_of, table_of
from recon.progress import Stopwatch
from recon.reporting.page import Section, Table
from recon.reporting.results import Results, Source

PLOTTED_SIZES = 3
PRINTED_QUANTITIES = 5


@dataclass(frozen=True)
class Survey:
    results: Results
    bars: list[ErrorBars]  # Of each image.
    phases: Sequence[float]  # Those that reports show.
    wanted: float  # The half-width of an interval, over its value, for which an image is large enough.
    ranges: list[SegmentationRange]  # Of each image that was grey.

    @classmethod
    def of(
        cls,
        pieces: Pieces,
        measured: Mapping[Measure, Measurement],
        phases: Sequence[float],
        options: WindowOptions,
        seconds: Stopwatch,
        groups: Sequence[str | None] = (),
        sizes: int = PLOTTED_SIZES,
        axes: Sequence[str] = (),
    ) -> "Survey":
        """`groups` has each image's. A lone image is measured in windows of several `sizes`.

        Along `axes`, the doubt of a segmentation is followed into the tortuosity.
        """
        if options.windows is not None and not pieces.are_whole:
            warn(f"windows has no effect on an image that is read part by part. It has {pieces}.")
        results, bars, ranges, is_lone = Results(), [], [], len(pieces.images) == 1
        for k, image in enumerate(pieces.images):
            own = measured if is_lone else {measure: found.parts[k] for measure, found in measured.items()}
            with seconds.stage("windows"):
                image = image.loaded() if pieces.are_whole else image
                bars.append(found := ErrorBars.of(image, own, options.windows, sizes if is_lone else 1))
            source = Source(image.name, groups[k] if groups else None, None, image.voxel_size)
            results.add(source, found.whole, found.intervals)
            if image.provenance.doubt and options.windows != 0:
                with seconds.stage("segmentation"):
                    ranges.append(SegmentationRange.of(image, phases, axes, found.whole))
                ranges[-1].add_to(results, source)
            for number, figures in enumerate(found.windows):
                results.add(source._replace(window=number), figures)
            for measure, measurement in own.items():
                measure.add_points(results, source, measurement)
                for number, part in enumerate(measurement.parts):  # A large image has curves of its windows.
                    measure.add_points(results, source._replace(window=number), part)
        return cls(results, bars, phases, options.interval_width, ranges)

    def table(self) -> Table:
        """For a terminal or a notebook."""
        if len(self.bars) == 1:
            return self.bars[0].table(self.phases, self.wanted)
        return self.results.by_image(self.phases).cut(PRINTED_QUANTITIES)

    def texts(self) -> list[str]:
        """None of a lone image that has no windows, since the measures' own tables say it all."""
        tables = [self.table()] if len(self.bars) > 1 or self.bars[0].sizes else []
        return [*map(str, tables + [table_of(self.ranges)] * (len(self.ranges) == 1))]

    def entries(self) -> dict[str, Any]:
        """For the JSON file."""
        laws = [law.to_dict() for law in window_laws.laws_of(self.results.rows)]
        return ({"porosity_laws": laws} if laws else {}) | self.doubts()

    def doubts(self) -> dict[str, Any]:
        return (
            {"segmentation": [row for each in self.ranges for row in each.to_dicts()]} if self.ranges else {}
        )

    def sections(self) -> list[Section]:
        laws = window_laws.sections(window_laws.laws_of(self.results.rows))
        doubts = [section_of(self.ranges)] if self.ranges else []
        if len(self.bars) == 1:
            return [*doubts, *self.bars[0].sections(self.phases, self.wanted), *laws]
        note = "results.csv has the error bars of each, from its own windows."
        return [Section("Each image", note, self.results.by_image(self.phases)), *doubts, *laws]
