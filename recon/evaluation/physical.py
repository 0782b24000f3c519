"""`recon properties` and `recon transport`: the physical properties of one image."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from recon.config import Options
from recon.errors import ReconError
from recon.evaluation import large, subvolumes
from recon.evaluation.measures.base import Measure, Measurement
from recon.evaluation.measures.chosen import property_measures
from recon.evaluation.pooling import pooled_transport
from recon.evaluation.properties import TransportProblem, warn_of_foam
from recon.evaluation.trends import warn_of_trends
from recon.image import Microstructure, write
from recon.image.lazy import LazyMicrostructure
from recon.image.segmentation import announce_phase, as_phases, warn_of_guessed_unit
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
        As it was solved: segmented, if it was grey.
    phase : number
        The stored value of the phase that conducts and is drained.
    saturation_fields : dict of str to ndarray
        By axis, with `saturation_field`: the saturation at which each voxel is filled.

    Examples
    --------
    >>> import recon
    >>> recon.properties([[1, 1, 1], [0, 0, 0], [0, 0, 0]], axes="x")["tortuosity"]
    {'x': 1.0}
    """

    image: Microstructure
    phase: int | float
    _periodic: bool
    _doubts: list[str]
    _transport: dict[str, dict[str, Any]]
    _flows: dict[str, np.ndarray]
    _measured: dict[Measure, Measurement]

    @classmethod
    def of(
        cls, source: Microstructure, options: Options, seconds: Stopwatch, is_transport_only: bool = False
    ) -> "Properties":
        image, periodic = as_phases(source, options.read), options.periodic
        if image.is_lazy and is_transport_only:
            image = image.changed(np.asarray(image))
        if isinstance(image, LazyMicrostructure):
            periodic = periodic and image.window_shape == image.shape
            if options.saturation_field:
                raise ReconError(
                    f"{image.name} is large and is solved in windows, so it has no saturation field. Solve "
                    "a part with read.crop, or the whole with read.lazy=false."
                )
        phase = announce_phase(image.values, image.fractions, options.phase)
        problem = TransportProblem.of(
            options, image.values, image.ndim, image.voxel_size, ("tortuosity",), periodic, is_transport_only
        )
        measures = []
        if not is_transport_only:
            measures = property_measures(
                options, image.values, phase, image.ndim, periodic, options.saturation_field
            )
        doubts = warn_of_trends(image, phase)
        if "permeability" in problem.properties:
            doubts += warn_of_guessed_unit(image, "the permeability in m² and mD")
        if "drainage" in (options.properties or ()):
            doubts += warn_of_guessed_unit(image, "the capillary pressures")
            if not image.voxel_size:
                log.info("The voxel size is not known, so there are no pressures. Give read.voxel_size.")
        measured = {}
        for measure in measures:
            with seconds.stage(measure.name):
                measured[measure] = measure.of_any(image)
        results: dict[str, Any] = {}
        flows: dict[str, np.ndarray] = {}
        if problem.properties:
            solved = list(problem.run_all(subvolumes.pieces(image), phase, seconds, not is_transport_only))
            results, flows = solved[0]
            results = pooled_transport([own for own, _ in solved]) if image.is_lazy else results
        needs_pores = problem.properties or "drainage" in (options.properties or ())
        if options.phase is None and not options.conductivities and needs_pores:
            doubts += warn_of_foam(image, results)
        for axis, percolates in results.get("percolates", {}).items():
            if not percolates:
                log.info(
                    "No path through phase %s crosses the image along %s, so it conducts nothing.",
                    phase,
                    axis,
                )
        if np.inf in results.get("permeability", {}).values():
            log.info("The image has no wall to hold the fluid back, so its permeability has no bound.")
        return cls(image, phase, periodic, doubts, results, flows, measured)

    @property
    def saturation_fields(self) -> dict[str, np.ndarray]:
        return {axis: field for found in self._measured.values() for axis, field in found.arrays.items()}

    def __getitem__(self, key: str) -> Any:
        return self.to_dict()[key]

    def to_dict(self) -> dict[str, Any]:
        """The content of properties.json."""
        image = self.image
        facts = {
            "format": FORMAT,
            "phase": self.phase,
            "fraction": image.fractions[image.values == self.phase][0],
            "shape": image.shape,
            "periodic": self._periodic,
            "warnings": self._doubts,
            "voxel_size": image.voxel_size,
        }
        if isinstance(image, LazyMicrostructure):
            facts["windows"] = large.record(image, [*self._transport, *(own.name for own in self._measured)])
        return plain(
            facts | self._transport | {own.name: found.content for own, found in self._measured.items()}
        )

    def numbers(self) -> dict[str, float]:
        """For a logger."""
        named = {f"transport/{n}_{a}": v for n, row in self._transport.items() for a, v in row.items()}
        for measure, found in self._measured.items():
            named |= {f"{measure.name}/{identifier(label)}": v for label, v in found.numbers.items()}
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
        axes = next(iter(self._transport.values()))
        return Table(["", *axes], [[name, *values.values()] for name, values in self._transport.items()])

    def _sections(self) -> list[Section]:
        parts = [Section("Doubts about the image", warnings=self._doubts)] if self._doubts else []
        parts += large.section([self.image], has_descriptors=False)
        if self._transport:
            note = "The pictures are of the first open axis, summed through y in 3D."
            parts.append(Section("Transport", note, self._transport_table(), [sections.flows(self._flows)]))
        parts += [measure.section(found) for measure, found in self._measured.items()]
        return parts + sections.the_image(self.image, self.phase)

    def __str__(self) -> str:
        tables = [self._transport_table()] if self._transport else []
        return "\n\n".join(map(str, tables + [own.table(found) for own, found in self._measured.items()]))


def identifier(label: str) -> str:
    """Some loggers take no brackets or apostrophes."""
    return label.partition(" (")[0].replace("'", "").replace(" ", "_")
