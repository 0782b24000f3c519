"""Transport properties by name, as transport.json holds them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from recon import transport
from recon.config import Options
from recon.errors import unknown
from recon.image import Microstructure
from recon.progress import Stopwatch
from recon.resources import resolve_device
from recon.transport.diffusion import checked_conductivities
from recon.transport.domain import checked_axes
from recon.transport.flow import check_solver

PROPERTIES = ("tortuosity", "conductivity", "permeability")


@dataclass(frozen=True)
class TransportProblem:
    """What to solve for, checked before any solve."""

    properties: tuple[str, ...]
    axes: list[str]
    conductivities: dict[float, float] | None
    solver: str
    device: str

    @classmethod
    def of(
        cls,
        options: Options,
        values: np.ndarray,
        ndim: int,
        voxel_size: Sequence[float] | None,
        default: tuple[str, ...] = (),
    ) -> "TransportProblem":
        names = default if options.properties is None else options.properties
        for name in names:
            if name not in PROPERTIES:
                raise unknown("property", name, PROPERTIES)
        table = None
        if options.conductivities is not None:
            checked = checked_conductivities(options.conductivities, values)
            table = dict(zip(values.tolist(), checked.tolist(), strict=True))
            names = (*names, "conductivity") if options.properties is None else names
        if "permeability" in names:
            check_solver(options.solver, voxel_size, ndim)
        axes = checked_axes(options.axes, ndim)
        return cls(names, axes, table, options.solver, resolve_device(options.device))

    def run(
        self, image: Microstructure, phase: float, seconds: Stopwatch, fields: bool = False
    ) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Each property by axis and, if asked, the `flux` and `velocity` along the first open axis."""
        mask = np.asarray(image) == phase
        results: dict[str, Any] = {}
        pictures: dict[str, np.ndarray] = {}
        for axis in self.axes:
            for name, value in self._solve(image, mask, axis, seconds, fields and not pictures).items():
                if isinstance(value, np.ndarray):
                    pictures[name] = value
                elif name not in ("flux", "velocity"):
                    results.setdefault(name, {})[axis] = value
        return results, pictures

    def _solve(
        self, image: Microstructure, mask: np.ndarray, axis: str, seconds: Stopwatch, fields: bool
    ) -> dict[str, Any]:
        where: dict[str, Any] = {"voxel_size": image.voxel_size, "device": self.device, "fields": fields}
        found: dict[str, Any] = {}
        mixed = self.conductivities if "conductivity" in self.properties else None
        if "tortuosity" in self.properties or ("conductivity" in self.properties and not mixed):
            with seconds.stage("tortuosity" if "tortuosity" in self.properties else "conductivity"):
                one = transport.diffuse(mask, axis, **where)
            found = {
                "percolates": one.percolates,
                "tortuosity": one.tortuosity,
                "formation_factor": one.formation_factor,
                "conductivity": one.conductivity,
                "tortuosity_residual": one.residual,
                "flux": one.flux,
            }
        if mixed:
            with seconds.stage("conductivity"):
                several = transport.diffuse(image, axis, [mixed[v] for v in image.values], **where)
            found.setdefault("percolates", several.percolates)
            found |= {"conductivity": several.conductivity, "flux": several.flux}
            found["conductivity_residual"] = several.residual
        if "permeability" in self.properties:
            with seconds.stage("permeability"):
                flow = transport.flow(mask, axis, self.solver, **where)
            found |= {"percolates": flow.percolates, "permeability": flow.permeability}
            found |= {"permeability_residual": flow.residual, "velocity": flow.velocity}
            if image.voxel_size:
                found["permeability_m2"] = flow.permeability_m2
                found["permeability_md"] = flow.permeability_md
        return found
