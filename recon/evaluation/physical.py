"""`recon properties` and `recon transport`: the physical properties of one image."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from recon.config.options import PropertiesOptions, SolverOptions
from recon.errors import ReconError
from recon.evaluation import large
from recon.evaluation.error_bars import check_room
from recon.evaluation.measures.base import Measure, Measurement, Request
from recon.evaluation.measures.geometry import Geometry
from recon.evaluation.measures.labels import identifier
from recon.evaluation.measures.registry import measures_for
from recon.evaluation.measures.transport import Transport
from recon.evaluation.measures.transport_problem import TransportProblem
from recon.evaluation.percolation import with_percolation
from recon.evaluation.phases import Phases, filed, merged, of_phase
from recon.evaluation.pieces import Pieces
from recon.evaluation.survey import PLOTTED_SIZES, Survey
from recon.evaluation.trends import warn_of_trends
from recon.image import Microstructure, write
from recon.image.microstructure import axis_names
from recon.image.segmentation import all_as_phases, warn_of_guessed_unit
from recon.progress import Stopwatch, log
from recon.reporting import notebook, sections
from recon.reporting.page import Section, write_report
from recon.reporting.results import Results
from recon.reporting.saving import Saveable
from recon.storage import plain, write_json

FORMAT = 1
FILES = ("properties.json", "report.html")
TRANSPORT_FILE = "transport.json"
EXACT = ("percolates", "intervals")  # These entries of a large image are not taken in windows.


def field_files(options: PropertiesOptions, ndim: int) -> list[str]:
    """Those that may be written."""
    names = ["saturation"] * (options.saturation_field and "drainage" in (options.properties or ()))
    names += ["concentration", "speed"] * options.fields
    return [f"{name}_{axis}.tif" for name in names for axis in options.axes or axis_names(ndim)]


@dataclass(frozen=True, repr=False)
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
    fields : dict of str to ndarray
        With `fields`, by names such as `concentration_z` and `speed_z`. The concentration falls from 1 to 0
        along the axis, and the speed is for a unit gradient of pressure and a unit viscosity. Both are 0
        where nothing passes, and an axis that no path crosses has neither.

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
    _measured: dict[Measure, Measurement]
    _survey: Survey
    _is_transport_only: bool

    @classmethod
    def of(
        cls,
        group: str | None,
        sources: Sequence[Microstructure],
        options: PropertiesOptions,
        seconds: Stopwatch,
        is_transport_only: bool = False,
    ) -> "Properties":
        images = all_as_phases(sources, options.read)
        pieces = Pieces([image.loaded() for image in images] if is_transport_only else images)
        image, names = pieces.images[0], options.properties or ()
        phases = Phases.of(images, options.phase)
        if is_transport_only:
            TransportProblem.of(options, phases.values, image.ndim, image.voxel_size, is_alone=True)
        request = Request(options, phases, image.ndim, False, image.voxel_size, ("tortuosity",))
        measures = measures_for(request, "properties")
        solved = [measure for measure in measures if isinstance(measure, Transport)]
        if options.phase is None and solved and all(measure.phase is None for measure in measures):
            phases = replace(phases, of_interest=None)  # All phases conduct together.
        elif names != ("electrode",):  # That has keys of its own.
            phases.announce()
        if options.saturation_field and "drainage" in names:
            _check_fields("saturation_field", pieces, phases)
        if keeps_fields := not is_transport_only and options.fields and bool(solved):
            _check_fields("fields", pieces, phases if len(solved) > 1 else None)
        for each in images:
            check_room(each, options.windows)
        pieces, shut = with_percolation(
            pieces, [measure.problem for measure in solved], phases, options, seconds
        )
        periodic = options.periodic and pieces.are_whole
        doubts = [doubt for each in images for doubt in warn_of_trends(each, options.phase)]
        doubts += warn_of_guessed_units(image, options)
        if "drainage" in names and not image.voxel_size:
            log.info("The voxel size is not known, so there are no pressures. Give read.voxel_size.")
        measured = {}
        request = replace(request, periodic=periodic)
        # The last are the quickest to find an image unfit.
        for measure in (measures := measures_for(request, "properties"))[::-1]:
            if isinstance(measure, Transport):
                measure.shut, measure.has_pictures = shut.get(measure.phase, ()), not is_transport_only
                measure.keeps_fields = keeps_fields
            measured[measure] = measure.of_all(pieces, seconds)
        measured = {measure: measured[measure] for measure in measures}
        geometry = {
            each: each.of_all(pieces, seconds) for each in Geometry.asked_for(request, [Geometry.name])
        }
        sizes, groups = 1 if is_transport_only else PLOTTED_SIZES, [group] * len(images)
        axes = next((each.problem.axes for each in solved if "tortuosity" in each.problem.properties), ())
        survey = Survey.of(pieces, geometry | measured, phases.each, options, seconds, groups, sizes, axes)
        return cls(pieces, phases, periodic, doubts, measured, survey, is_transport_only)

    @property
    def image(self) -> Microstructure:
        return self._pieces.images[0]

    @property
    def phase(self) -> int | float | None:
        return self._phases.of_interest

    @property
    def saturation_fields(self) -> dict[str, np.ndarray]:
        drained = (found for measure, found in self._measured.items() if measure.name == "drainage")
        return {axis: field for found in drained for axis, field in found.arrays.items()}

    @property
    def fields(self) -> dict[str, np.ndarray]:
        return {
            name: field
            for found in self._measured.values()
            for name, field in found.arrays.get("fields", {}).items()
        }

    def __getitem__(self, key: str) -> Any:
        content = self.to_dict()
        if key not in content and any(key in entries for entries in content.get("phases", {}).values()):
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
        measured = [(measure.tag, measure.entries(found)) for measure, found in self._measured.items()]
        if self._pieces.large:
            names = dict.fromkeys(name for _, entries in measured for name in entries)
            facts["windows"] = large.record(self._pieces.large, [n for n in names if n not in EXACT])
        fractions = [(phases.tag(phase), {"fraction": phases.fraction_of(phase)}) for phase in phases.each]
        results = (filed(entries, tag) for tag, entries in (*fractions, *measured))
        return dict(plain(merged([facts, self._pieces.to_dict(), *results, self._survey.entries()])))

    def numbers(self) -> dict[str, float]:
        """For a logger."""
        return {
            f"{identifier(of_phase(measure.name, measure.tag))}/{name}": value
            for measure, found in self._measured.items()
            for name, value in measure.logged(found).items()
            if value is not None
        }

    def results(self) -> Results:
        return self._survey.results

    def columns(self) -> dict[str, float | None]:
        """Each measure's own names and units, after the fraction."""
        phases, pairs = self._phases, self._measured.items()
        fractions = {identifier(phases.labelled("fraction", v)): phases.fraction_of(v) for v in phases.each}
        return fractions | {
            each.column(label): x for each, found in pairs for label, x in found.numbers.items()
        }

    def _write(self, folder: Path, command: str | None, extra: Sequence[Section]) -> None:
        if self._is_transport_only:
            write_json(folder / TRANSPORT_FILE, self.to_dict())
            return
        for measure, found in self._measured.items():
            measure.write(found, folder)
        saturations = {f"saturation_{axis}": field for axis, field in self.saturation_fields.items()}
        for name, field in (saturations | self.fields).items():
            write(folder / f"{name}.tif", Microstructure(field, self.image.voxel_size))
        as_json, as_page = (Path(folder, name) for name in FILES)
        write_json(as_json, self.to_dict())
        write_report(
            as_page, self.image.name, sections.summary_of(self.image), [*self._sections(), *extra], command
        )

    def _sections(self) -> list[Section]:
        parts = [Section("Doubts about the image", warnings=self._doubts)] if self._doubts else []
        parts += large.section(self._pieces.images, has_descriptors=False)
        parts += self._pieces.sections(self._phases.values)
        parts += [measure.section(found) for measure, found in self._measured.items()]
        return parts + self._survey.sections() + sections.the_image(self.image, self._phases.shown)

    def __str__(self) -> str:
        tables = [measure.table(found) for measure, found in self._measured.items()]
        return "\n\n".join(
            map(str, [f"From {self._pieces}:"] * (self._pieces.count > 1) + tables + self._survey.texts())
        )

    def __repr__(self) -> str:
        names = dict.fromkeys(measure.name for measure in self._measured)
        return f"<Properties of {self._pieces.title}: {', '.join(names)}>"

    def _repr_html_(self) -> str:
        return notebook.html(f"Properties of {self._pieces.title}", self._survey.table())


def warn_of_guessed_units(image: Microstructure, options: SolverOptions) -> list[str]:
    uses = {"permeability": "the permeability in m² and mD", "drainage": "the capillary pressures"}
    uses |= {"relative_permeability": "the capillary pressures", "electrode": "the electrode's lengths"}
    asked = (what for name, what in uses.items() if name in (options.properties or ()))
    return [doubt for what in asked for doubt in warn_of_guessed_unit(image, what)]


def _check_fields(key: str, pieces: Pieces, phases: Phases | None) -> None:
    if phases:
        phases.one(key)
    if pieces.count > 1:
        raise ReconError(
            f"There is no one field of {pieces}. Take one image, or a part of it with read.crop, "
            "or all of a large one with read.lazy=false."
        )
