"""`recon properties` and `recon transport`: the physical properties of one image."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from recon.config import Options
from recon.errors import ReconError
from recon.evaluation import large
from recon.evaluation.measures.base import Measure, Measurement
from recon.evaluation.measures.chosen import property_measures
from recon.evaluation.phases import Phases, of_phase
from recon.evaluation.pieces import Pieces
from recon.evaluation.pooled_transport import Solved, solve, with_percolation
from recon.evaluation.pooling import with_interval
from recon.evaluation.properties import TransportProblem
from recon.evaluation.trends import warn_of_trends
from recon.image import Microstructure, write
from recon.image.segmentation import all_as_phases, warn_of_guessed_unit
from recon.progress import Stopwatch, log
from recon.reporting import sections
from recon.reporting.page import Section, Table, write_report
from recon.reporting.saving import Saveable
from recon.storage import plain, write_json

FORMAT = 1
FILES = ("properties.json", "report.html")


def field_file(axis: str) -> str:
    return f"saturation_{axis}.tif"


@dataclass(frozen=True)
class Properties(Saveable):
    """The physical properties of an image, as `recon.properties` gives them.

    Index it by the keys of properties.json.

    Attributes
    ----------
    image : Microstructure
        As it was solved: segmented, if it was grey. Of separate images, the first.
    phase : number or None
        The stored value of the phase that conducts and is drained. None if each is in turn: the results are
        then under `phases`, by stored value.
    saturation_fields : dict of str to ndarray
        By axis, with `saturation_field`: the saturation at which each voxel is filled.

    Examples
    --------
    >>> import recon
    >>> recon.properties([[1, 1, 1], [0, 0, 0], [0, 0, 0]], axes="x")["tortuosity"]
    {'x': 1.0}
    """

    _pieces: Pieces
    _phases: Phases
    _periodic: bool
    _doubts: list[str]
    _solved: list[Solved]
    _measured: dict[Measure, Measurement]

    @classmethod
    def of(
        cls,
        sources: Sequence[Microstructure],
        options: Options,
        seconds: Stopwatch,
        is_transport_only: bool = False,
    ) -> "Properties":
        images = all_as_phases(sources, options.read)
        pieces = Pieces([image.loaded() for image in images] if is_transport_only else images)
        image, names = pieces.images[0], options.properties or ()
        phases = Phases.of(images, options.phase)
        problem = TransportProblem.of(
            options, phases.values, image.ndim, image.voxel_size, ("tortuosity",), False, is_transport_only
        )
        problems = problem.for_each(phases)
        if "drainage" in names or options.phase is not None or not problems or problems[-1].phase is not None:
            phases.announce()
        else:  # All phases conduct together.
            phases = replace(phases, of_interest=None)
        if options.saturation_field and "drainage" in names:
            _check_saturation_field(pieces, phases)
        pieces, shut = with_percolation(pieces, problems, phases, options, seconds)
        periodic = options.periodic and pieces.are_whole
        measures = (
            []
            if is_transport_only
            else property_measures(options, phases, image.ndim, periodic, options.saturation_field)
        )
        doubts = [doubt for own in images for doubt in warn_of_trends(own, options.phase)]
        if "permeability" in problem.properties:
            doubts += warn_of_guessed_unit(image, "the permeability in m² and mD")
        if "drainage" in names:
            doubts += warn_of_guessed_unit(image, "the capillary pressures")
            if not image.voxel_size:
                log.info("The voxel size is not known, so there are no pressures. Give read.voxel_size.")
        measured = {measure: measure.of_all(pieces, seconds) for measure in measures}
        solved = [
            solve(
                replace(own, periodic=periodic),
                pieces,
                shut.get(own.phase, ()),
                seconds,
                not is_transport_only,
            )
            for own in problems
        ]
        return cls(pieces, phases, periodic, doubts, solved, measured)

    @property
    def image(self) -> Microstructure:
        return self._pieces.images[0]

    @property
    def phase(self) -> int | float | None:
        return self._phases.of_interest

    @property
    def saturation_fields(self) -> dict[str, np.ndarray]:
        return {axis: field for found in self._measured.values() for axis, field in found.arrays.items()}

    def __getitem__(self, key: str) -> Any:
        content = self.to_dict()
        if key not in content and any(key in own for own in content.get("phases", {}).values()):
            raise KeyError(f"Each phase has its own {key}, under 'phases'. Give phase= for that of one.")
        return content[key]

    def to_dict(self) -> dict[str, Any]:
        """The content of properties.json."""
        image, phases = self.image, self._phases
        facts: dict[str, Any] = {
            "format": FORMAT,
            "phase": self.phase,
            "shape": image.shape,
            "periodic": self._periodic,
            "warnings": self._doubts,
            "voxel_size": image.voxel_size,
        }
        results: list[tuple[float | None, dict[str, Any]]] = [
            *((phase, {"fraction": phases.fraction_of(phase)}) for phase in phases.each),
            *(
                (own.phase, own.results | ({"intervals": own.intervals} if own.intervals else {}))
                for own in self._solved
            ),
            *((own.phase, {own.name: found.to_dict()}) for own, found in self._measured.items()),
        ]
        if self._pieces.large:
            names = [
                *(name for own in self._solved for name in own.results),
                *(own.name for own in self._measured),
            ]
            facts["windows"] = large.record(
                self._pieces.large, [n for n in dict.fromkeys(names) if n != "percolates"]
            )
        return plain(facts | self._pieces.to_dict() | phases.filed(results))

    def numbers(self) -> dict[str, float]:
        """For a logger."""
        named = {
            identifier(self._phases.labelled("transport", own.phase)) + f"/{name}_{axis}": value
            for own in self._solved
            for name, row in own.results.items()
            for axis, value in row.items()
        }
        for measure, found in self._measured.items():
            group = identifier(self._phases.labelled(measure.name, measure.phase))
            named |= {f"{group}/{identifier(label)}": value for label, value in found.numbers.items()}
        return {name: value for name, value in named.items() if value is not None}

    def _write(self, folder: Path, command: str | None, extra: Sequence[Section]) -> None:
        for axis, field in self.saturation_fields.items():
            write(Path(folder, field_file(axis)), Microstructure(field, self.image.voxel_size))
        as_json, as_page = (Path(folder, name) for name in FILES)
        write_json(as_json, self.to_dict())
        write_report(
            as_page, self.image.name, sections.summary_of(self.image), [*self._sections(), *extra], command
        )

    def _transport_table(self) -> Table:
        rows = [
            [
                self._phases.labelled(name, own.phase),
                *(with_interval(value, own.intervals.get(name, {}).get(axis)) for axis, value in row.items()),
            ]
            for own in self._solved
            for name, row in own.results.items()
        ]
        corner = f"from {self._pieces}" * (self._pieces.count > 1)
        return Table([corner, *self._solved[0].results["percolates"]], rows)

    def _sections(self) -> list[Section]:
        parts, tag = (
            [Section("Doubts about the image", warnings=self._doubts)] if self._doubts else [],
            self._phases.tag,
        )
        parts += large.section(self._pieces.images, has_descriptors=False)
        parts += self._pieces.sections(self._phases.values)
        if self._solved:
            note = "The pictures are of the first open axis, summed through y in 3D."
            shots = [
                shot
                for own in self._solved
                for shot in sections.flows(own.flows, of_phase("{}", tag(own.phase)))
            ]
            parts.append(Section("Transport", note, self._transport_table(), [shots]))
        parts += [measure.section(found, tag(measure.phase)) for measure, found in self._measured.items()]
        return parts + sections.the_image(self.image, self._phases.shown)

    def __str__(self) -> str:
        tables = [self._transport_table()] if self._solved else []
        tables += [own.table(found, self._phases.tag(own.phase)) for own, found in self._measured.items()]
        return "\n\n".join(map(str, tables))


def _check_saturation_field(pieces: Pieces, phases: Phases) -> None:
    phases.one("saturation_field")
    if pieces.count > 1:
        raise ReconError(
            f"There is no one saturation field of {pieces}. Take one image, or a part of it with read.crop, "
            "or all of a large one with read.lazy=false."
        )


def identifier(label: str) -> str:
    """Some loggers take no brackets or apostrophes."""
    return label.partition(" (")[0].replace("'", "").replace(" ", "_")
