"""`properties=[relative_permeability]`"""

import itertools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from recon import cluster, transport
from recon.evaluation.measures.base import Measure, Measurement, Request
from recon.evaluation.measures.drainage import meniscus
from recon.evaluation.measures.labels import Label
from recon.evaluation.measures.transport_problem import part_to_solve
from recon.evaluation.pieces import Pieces
from recon.image import Microstructure
from recon.reporting import plots
from recon.reporting.page import Picture
from recon.resources import resolve_device
from recon.transport.capillarity import check_fluid, pressure_of_unit_radius
from recon.transport.domain import checked_axes
from recon.transport.flow import check_solver

PLOTTED = np.linspace(0, 1, 201)
PLOTS = {
    "Relative permeability": (["wetting", "nonwetting"], "linear"),
    "Resistivity index": (["resistivity_index"], "log"),
}


class RelativePermeability(Measure):
    name, files = "relative_permeability", ("relative_permeability.csv",)
    needs_connections = True
    note = (
        "The fluids are placed by capillarity alone, and each then flows with the other as a wall. Such a "
        "quasi-static model leaves out viscous forces, the drag of one fluid on the other, gravity, mixed "
        "wetting, snap-off, and the flow and the current in films thinner than a voxel. So the wetting fluid "
        "is cut off too early, and the resistivity index is too high. "
        "The crossover is the wetting saturation at which both fluids flow alike in drainage. The end point "
        "is the wetting fluid's relative permeability beside the residual, trapped one."
    )

    def __init__(self, request: Request, phase: float) -> None:
        super().__init__(request, phase)
        options = request.options
        check_fluid(options.surface_tension, options.contact_angle)
        check_solver(options.solver, request.voxel_size, request.ndim)
        self.fluid = options.surface_tension, options.contact_angle
        self.axes, self.saturations = checked_axes(options.axes, request.ndim), options.saturations
        self.solver, self.device = options.solver, resolve_device(options.device)

    def for_windows(self, shape: Sequence[int]) -> Self:
        measure = super().for_windows(shape)
        measure.is_side_by_side = self.device == "cpu"
        return measure

    def of(self, image: Microstructure) -> Measurement:
        result, size = Measurement({}, {}), image.voxel_size
        keys: dict[str, Any] = {"solver": self.solver, "voxel_size": size, "periodic": self.periodic}
        pressure = pressure_of_unit_radius(image.ndim, size, *self.fluid)
        for axis in self.axes:
            pores, device = part_to_solve(image, axis).where(self.phase), cluster.device_here(self.device)
            found = transport.relative_permeability(pores, axis, self.saturations, device=device, **keys)
            is_open = np.isfinite(end_point := found.imbibition.wetting[-1])
            numbers = {
                Label("crossover saturation", axis): found.crossover_saturation,
                Label("saturation exponent", axis): found.saturation_exponent,
                Label("residual saturation", axis): found.residual_saturation if is_open else None,
                Label("wetting end point", axis): end_point if is_open else None,
            }
            result.numbers |= numbers
            result.content[axis] = {label.quantity: value for label, value in numbers.items()}
            for process, states in found._asdict().items():
                result.content[axis][process] = states._asdict()
                result.points += [
                    {"axis": axis, "process": process, "wetting_saturation": saturation}
                    | {"kr_wetting": wetting, "kr_nonwetting": nonwetting, "resistivity_index": index}
                    | meniscus(radius, pressure)
                    for radius, saturation, wetting, nonwetting, index in zip(*states, strict=True)
                ]
            result.arrays[axis] = found
        return result

    def pooled(self, found: Sequence[Measurement], pieces: Pieces) -> Measurement:
        """Each piece has states of its own, so those have no mean. The CSV file has them all."""
        result = super().pooled([Measurement({}, each.numbers) for each in found], pieces)
        for label, value in result.numbers.items():
            result.content.setdefault(label.axis or "", {})[label.quantity] = value
        return result

    def plot(self, lines: Sequence[Measurement], samples: Sequence[Measurement] = ()) -> list[Picture]:
        sides = [
            [part for each in side for part in each.parts or [each]] for side in (lines, samples) if side
        ]
        pictures = []
        for axis, (title, (names, scale)) in itertools.product(self.axes, PLOTS.items()):
            drawn, *dashed = ([_series(each.arrays[axis], names) for each in side] for side in sides)
            if any(np.isfinite(y).any() for series in drawn for _, y in series.values()):
                heading = f"{title} along {axis}", "wetting saturation"
                pictures.append(
                    Picture(plots.plot(*heading, drawn, dashed[0] if dashed else (), {"yscale": scale}))
                )
        return pictures


def _series(found: transport.RelativePermeability, names: Sequence[str]) -> plots.Series:
    """At the same saturations for every image, so that they have a mean."""
    series = {}
    for (process, states), name in itertools.product(found._asdict().items(), names):
        order = np.argsort(states.saturation)
        values = np.interp(PLOTTED, states.saturation[order], getattr(states, name)[order], right=np.nan)
        series[process + f", {name}" * (len(names) > 1)] = PLOTTED, np.where(np.isinf(values), np.nan, values)
    return series
