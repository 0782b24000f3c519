"""`properties=[drainage]`"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from recon import transport
from recon.evaluation.measures.base import Measure, Measurement, Request
from recon.evaluation.measures.labels import Label
from recon.evaluation.measures.transport_problem import part_to_solve
from recon.evaluation.pieces import Pieces
from recon.image import Microstructure
from recon.image.microstructure import axis_names
from recon.reporting import pictures
from recon.transport.capillarity import check_fluid
from recon.transport.domain import checked_axes

PLOT_STEP = 0.125  # In voxels.
KEYS = ("radius", "saturation", "pressure", "entry_pressure", "breakthrough_pressure", "critical_radius")


class Drainage(Measure):
    name, files = "drainage", ("drainage.csv",)
    needs_connections = True
    note = (
        "A fluid that does not wet the solid is forced in from the first face of each axis. The critical "
        "radius is that of the largest ball that passes through. The mean radius is that of the meniscus, as "
        "each pore voxel fills, and 0 for one that never does. Pressures need the voxel size."
    )
    caption = "the middle slice, filled from the top: yellow first and purple last"
    plot_labels = ("Saturation of the invading fluid", "radius of the meniscus (voxels)")
    tested = {"drainage": "mean radius"}  # noqa: RUF012

    def __init__(self, request: Request, phase: float) -> None:
        super().__init__(request, phase)
        options = request.options
        check_fluid(options.surface_tension, options.contact_angle)
        self.fluid = {"surface_tension": options.surface_tension, "contact_angle": options.contact_angle}
        self.axes = checked_axes(options.axes, request.ndim)
        self.keeps_fields = options.saturation_field and request.window is None

    def for_windows(self, shape: Sequence[int]) -> Self:
        measure = super().for_windows(shape)
        measure.keeps_fields, measure.is_side_by_side = False, True
        return measure

    def pictured(self, image: Microstructure) -> Measurement:
        return self.of(image, is_pictured=True)

    def of(self, image: Microstructure, is_pictured: bool = False) -> Measurement:
        result = Measurement({}, {})
        for axis in self.axes:
            part, is_shown = part_to_solve(image, axis), is_pictured and axis == self.axes[0]
            pores, options = part.where(self.phase), dict[str, Any](self.fluid, periodic=self.periodic)
            options |= {"voxel_size": part.voxel_size, "fields": is_shown or self.keeps_fields}
            found = transport.drainage(pores, axis, inside=part.inside, **options)
            result.content[axis] = {key: getattr(found, key) for key in KEYS} | self.fluid
            result.numbers |= {
                Label("critical radius", axis, "voxels"): found.critical_radius,
                Label("mean radius", axis, "voxels"): float(
                    np.diff(found.saturation, prepend=0) @ found.radius
                ),
            }
            for kind in ("entry", "breakthrough") if part.voxel_size else ():
                pascals = getattr(found, f"{kind}_pressure")
                result.numbers[Label(f"{kind} pressure", axis, "kPa")] = pascals and pascals / 1000
            result.points += [
                {
                    "axis": axis,
                    **meniscus(radius, found.pressure_of_unit_radius),
                    "nonwetting_saturation": share,
                }
                for radius, share in zip(found.radius, found.saturation, strict=True)
            ]
            radii = np.arange(1, found.radius.max(initial=1) + 2 * PLOT_STEP, PLOT_STEP)
            result.curves[axis] = radii, found.saturation_at(radii)
            if found.field is not None and self.keeps_fields:
                result.arrays[axis] = found.field
            if found.field is not None and is_shown:
                planes = (
                    np.moveaxis(volume, axis_names(image.ndim).index(axis), 0)
                    for volume in (found.field, pores)
                )
                result.pixels = pictures.invasion(*(pictures.middle_slice(plane, 1) for plane in planes))
        return result

    def pooled(self, found: Sequence[Measurement], pieces: Pieces) -> Measurement:
        """Each piece's curve has steps of its own."""
        result = super().pooled(found, pieces)
        for axis, mean in result.content.items():
            curves = [each.content[axis] for each in found]
            radii, places = np.unique(
                np.concatenate([curve["radius"] for curve in curves]), return_index=True
            )
            mean["radius"] = radii[::-1]
            steps = (transport.Drainage(curve["radius"], curve["saturation"], None) for curve in curves)
            mean["saturation"] = np.mean([step.saturation_at(radii[::-1]) for step in steps], axis=0)
            if curves[0]["pressure"] is not None:
                mean["pressure"] = np.concatenate([curve["pressure"] for curve in curves])[places][::-1]
        return result


def meniscus(radius: float, pressure_of_unit_radius: float | None) -> dict[str, float | None]:
    """The columns of a curve's file."""
    pressure = pressure_of_unit_radius and pressure_of_unit_radius / radius
    return {"radius_voxels": radius, "capillary_pressure_pa": pressure}
