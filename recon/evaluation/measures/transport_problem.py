"""Transport properties by name, as transport.json holds them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from recon import cluster, transport
from recon.config.options import SolverOptions
from recon.errors import ReconError, by, unknown, warn
from recon.evaluation.measures.labels import Figure, Figures, Label
from recon.evaluation.phases import Phases
from recon.image import Microstructure
from recon.image.microstructure import axis_names
from recon.progress import log, stage
from recon.resources import resolve_device
from recon.transport.diffusion import TOLERANCE, checked_conductivities
from recon.transport.domain import checked_axes
from recon.transport.flow import check_solver

TRANSPORT = ("tortuosity", "conductivity", "permeability")
FIELDS = ("flux", "potential", "velocity")
MOST_UNRESOLVED = 0.3
LEAST_SECTION = 0.9  # A specimen is solved whole if its least cross-section is this share of its largest.


@dataclass(frozen=True)
class TransportProblem:
    """What to solve for, checked before any solve."""

    properties: tuple[str, ...]
    axes: list[str]
    conductivities: dict[float, float] | None
    solver: str
    device: str
    periodic: bool = False
    phase: float | None = None  # The one that conducts. None if all do, by their `conductivities`.
    tolerance: float = TOLERANCE  # Of the tortuosity's residual.
    with_speeds: bool = False  # Whether each flow gives the histogram of its `speeds` too.
    keeps_fields: bool = False  # Whether the results have the concentrations and speeds as `fields`.

    @classmethod
    def of(
        cls,
        options: SolverOptions,
        values: np.ndarray,
        ndim: int,
        voxel_size: Sequence[float] | None,
        default: tuple[str, ...] = (),
        periodic: bool = False,
        is_alone: bool = False,
    ) -> "TransportProblem":
        """`is_alone` refuses the properties that are no transport, which the caller would ignore."""
        names = default if options.properties is None else options.properties
        for name in names:
            if is_alone and name not in TRANSPORT:
                error = unknown("property of transport", name, TRANSPORT)
                raise ReconError(f"{error} For others, use `recon properties`.")
        names = tuple(name for name in names if name in TRANSPORT)
        table = None
        if options.conductivities is not None:
            checked = checked_conductivities(options.conductivities, values)
            table = dict(zip(values.tolist(), checked.tolist(), strict=True))
            if options.properties is None:
                names = ("conductivity",) if options.phase is None else (*names, "conductivity")
        if "permeability" in names:
            check_solver(options.solver, voxel_size, ndim)
        axes = checked_axes(options.axes, ndim)
        return cls(names, axes, table, options.solver, resolve_device(options.device), periodic)

    def for_each(self, phases: Phases) -> list["TransportProblem"]:
        """One problem for each phase that is solved, and one for the conductivity of all together."""
        of_one_phase = tuple(
            name for name in self.properties if name != "conductivity" or not self.conductivities
        )
        if of_one_phase and phases.of_interest is not None:
            return [replace(self, phase=phases.of_interest)]
        together = [replace(self, properties=("conductivity",))] * (of_one_phase != self.properties)
        return together + [
            replace(self, properties=of_one_phase, conductivities=None, phase=v)
            for v in phases.each
            if of_one_phase
        ]

    @property
    def conducting(self) -> list[float]:
        """The phases that a path may take."""
        return (
            [v for v, conductivity in (self.conductivities or {}).items() if conductivity]
            if self.phase is None
            else [self.phase]
        )

    def run(
        self, image: Microstructure, fields: bool = False
    ) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Each property by axis and, if asked, the `flux` and `velocity` along the first open axis."""
        results: dict[str, Any] = {}
        pictures: dict[str, np.ndarray] = {}
        for axis in self.axes:
            part = part_to_solve(image, axis)
            found = self._solve(part, axis, self.keeps_fields or (fields and not pictures))
            arrays = {name: field for name in FIELDS if (field := found.pop(name, None)) is not None}
            pictures = pictures or {name: field for name, field in arrays.items() if name != "potential"}
            if self.keeps_fields:
                results.setdefault("fields", {}).update(_kept(arrays, axis, image, part))
            for name, value in found.items():
                results.setdefault(name, {})[axis] = value
        return results, pictures

    def figures(self, results: dict[str, Any]) -> Figures:
        """Of what `run` gave. A conductivity of several phases has the unit of theirs."""
        kinds = dict.fromkeys(("tortuosity", "formation_factor", "conductivity"), (self.phase, ""))
        if self.conductivities and "conductivity" in self.properties:
            kinds["conductivity"] = None, "as given"
        return {
            Figure(phase, Label(name.replace("_", " "), axis, unit)): value
            for name, (phase, unit) in (kinds | {"permeability": (self.phase, "voxel²")}).items()
            for axis, value in results.get(name, {}).items()
        }

    def _solve(self, image: Microstructure, axis: str, fields: bool) -> dict[str, Any]:
        mask = None if self.phase is None else image.where(self.phase)
        where: dict[str, Any] = {
            "voxel_size": image.voxel_size,
            "device": cluster.device_here(self.device),
            "fields": fields,
        }
        where |= {"periodic": self.periodic, "inside": image.inside}
        found: dict[str, Any] = {}
        mixed = self.conductivities if "conductivity" in self.properties else None
        if "tortuosity" in self.properties or ("conductivity" in self.properties and not mixed):
            with stage("tortuosity" if "tortuosity" in self.properties else "conductivity"):
                one = transport.diffuse(mask, axis, tolerance=self.tolerance, **where)
            found = {
                "percolates": one.percolates,
                "tortuosity": one.tortuosity,
                "formation_factor": one.formation_factor,
                "conductivity": one.conductivity,
                "tortuosity_residual": one.residual,
                "flux": one.flux,
                "potential": one.potential,
            }
        if mixed:
            with stage("conductivity"):
                several = transport.diffuse(image, axis, [mixed[v] for v in image.values], **where)
            found.setdefault("percolates", several.percolates)
            found |= {
                "conductivity": several.conductivity,
                "flux": several.flux,
                "potential": several.potential,
            }
            found["conductivity_residual"] = several.residual
        if "permeability" in self.properties:
            where["fields"] = fields or self.with_speeds
            with stage("permeability"):
                flow = transport.flow(mask, axis, self.solver, **where)
            if self.with_speeds and flow.velocity is not None:
                found["speeds"] = transport.speed_histogram(flow.velocity)
            found |= {"percolates": flow.percolates, "permeability": flow.permeability}
            found |= {"permeability_residual": flow.residual, "velocity": flow.velocity if fields else None}
            found["permeability_unresolved"] = flow.unresolved
            if flow.unresolved > MOST_UNRESOLVED:
                warn(
                    f"Much of the flow along {axis} passes through throats less than three voxels wide, so "
                    "the permeability depends on single voxels, and may be far off. Scan more finely, or try "
                    "`recon upscale`. `permeability_unresolved` has their share of the pressure drop."
                )
            if image.voxel_size:
                found["permeability_m2"] = flow.permeability_m2
                found["permeability_md"] = flow.permeability_md
        return found


def _kept(
    arrays: dict[str, np.ndarray], axis: str, image: Microstructure, part: Microstructure
) -> Iterator[tuple[str, np.ndarray]]:
    """In the shape of `image`, of which `part` was solved."""
    for name, title in (("potential", "concentration"), ("velocity", "speed")):
        if (field := arrays.get(name)) is not None:
            whole = np.zeros(image.shape, np.float32)
            whole[() if part is image else image.box] = (
                np.linalg.norm(field, axis=0) if name == "velocity" else field
            )
            yield f"{title}_{axis}", whole


def part_to_solve(image: Microstructure, axis: str) -> Microstructure:
    """Across a round core there are no two faces to hold the values, so its largest box is taken."""
    if (inside := image.inside) is None:
        return image
    place = axis_names(image.ndim).index(axis)
    areas = inside.sum(axis=tuple(other for other in range(image.ndim) if other != place))
    if areas.min() >= LEAST_SECTION * areas.max():
        return image
    box = image.largest_box()
    log.info(
        "The cross-section changes along %s, so the largest box inside is solved: %s.", axis, by(box.shape)
    )
    return box
