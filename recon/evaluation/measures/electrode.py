"""`properties=[electrode]`"""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from recon import cluster, descriptors, transport
from recon.config.options import ElectrodeOptions
from recon.errors import ReconError
from recon.evaluation import bpx
from recon.evaluation.measures.base import Measure, Measurement, Request
from recon.evaluation.measures.labels import Label, Numbers, length_unit
from recon.evaluation.phases import Phases
from recon.evaluation.pieces import Pieces
from recon.image import Microstructure
from recon.image.microstructure import axis_names, number, phase_index
from recon.progress import Stopwatch, log
from recon.resources import resolve_device
from recon.storage import write_json
from recon.transport.diffusion import checked_conductivities
from recon.transport.domain import checked_axes

PLOT_STEP = 0.5  # In voxels.


class Electrode(Measure):
    name, is_per_phase, files = "electrode", False, ("electrode.json", "electrode.csv")
    needs_connections = True
    note = (
        "The transport efficiency is the pores' effective conductivity over the electrolyte's own, and the "
        "MacMullin number is its inverse. The electrode tortuosity counts dead ends, as an impedance "
        "measurement does. The wetted surface is the part of the active one that touches the pores. "
        "Particles that the image's faces cut are completed. The Sauter radius is that of spheres with the "
        "same surface."
    )
    plot_labels = ("Share in larger particles", "radius (voxels)")

    def __init__(self, request: Request, phase: None) -> None:
        super().__init__(request, phase)
        options, phases = request.options, request.phases
        keys: ElectrodeOptions = options.electrode
        self.pore, self.active = _roles(keys, phases)
        (self.axis,) = checked_axes([keys.axis or axis_names(request.ndim)[0]], request.ndim)
        self.place, self.is_flipped = axis_names(request.ndim).index(self.axis), keys.separator == "last"
        self.device, self.conductivities = resolve_device(options.device), None
        if options.conductivities is not None:
            given = checked_conductivities(options.conductivities, phases.values) * (
                phases.values != self.pore
            )
            self.conductivities = dict(zip(phases.values.tolist(), given.tolist(), strict=True))
        self.cell = bpx.Cell.read(keys.bpx, keys.side) if keys.bpx else None
        if self.cell and not request.voxel_size:
            raise ReconError("A BPX file has its lengths in metres. Give read.voxel_size, in µm.")

    def for_windows(self, shape: Sequence[int]) -> Self:
        measure = super().for_windows(shape)
        measure.is_side_by_side = self.device == "cpu"
        return measure

    def of(self, image: Microstructure) -> Measurement:
        image, size, unit = image.largest_box(), image.voxel_size, length_unit(image.voxel_size)
        pores, active = image.where(self.pore), image.where(self.active)
        surface = descriptors.minkowski(active, self.periodic, size)["surface_density"]
        wetted = descriptors.interface_area(active, pores, self.periodic, size)["density"]
        radii = np.sort(descriptors.particle_radii(active, size))
        weights = {"number": np.ones(len(radii)), "volume": radii**image.ndim}
        numbers: Numbers = {
            Label("porosity"): float(pores.mean()),
            Label("active fraction"): float(active.mean()),
            **self._transport(image, pores),
            Label("active surface", unit=f"1/{unit}"): surface,
            Label("wetted surface", unit=f"1/{unit}"): wetted,
            Label("Sauter radius", unit=unit): image.ndim * active.mean() / surface if surface else None,
            **{
                Label(f"particle radius by {name}", unit=unit): float(np.average(radii, weights=by))
                if len(by)
                else None
                for name, by in weights.items()
            },
        }
        result = Measurement({label.quantity: value for label, value in numbers.items()}, numbers)
        shares = {name: by.cumsum() / by.sum() for name, by in weights.items()}
        result.points = [
            {"radius_m" if size else "radius_voxels": radius * (1e-6 if size else 1)}
            | {f"cumulative_share_by_{name}": share[k] for name, share in shares.items()}
            for k, radius in enumerate(radii)
        ]
        voxels = radii / min(size or [1])
        steps = np.arange(0, voxels.max(initial=0) + 2 * PLOT_STEP, PLOT_STEP)
        for name, share in shares.items() if len(radii) else ():
            result.curves[f"by {name}"] = steps, 1 - np.append(0, share)[np.searchsorted(voxels, steps)]
        return result

    def _transport(self, image: Microstructure, pores: np.ndarray) -> Numbers:
        axis, size = self.axis, image.voxel_size
        keys: dict[str, Any] = {
            "voxel_size": size,
            "device": cluster.device_here(self.device),
            "periodic": self.periodic,
        }
        ions = transport.diffuse(pores, axis, **keys)
        exponent = math.log(ions.conductivity, pores.mean()) if ions.percolates and not pores.all() else None
        from_separator = np.flip(pores, self.place) if self.is_flipped else pores
        table = self.conductivities and [self.conductivities[value] for value in image.values.tolist()]
        electrons = transport.diffuse(image if table else ~pores, axis, table or None, **keys)
        solid = (
            Label("solid conductivity", axis, "S/m") if table else Label("relative solid conductivity", axis)
        )
        return {
            Label("transport efficiency", axis): ions.conductivity,
            Label("tortuosity", axis): ions.tortuosity,
            Label("Bruggeman exponent", axis): exponent,
            Label("MacMullin number", axis): ions.formation_factor,
            Label("electrode tortuosity", axis): transport.electrode_tortuosity(from_separator, axis, size),
            solid: electrons.conductivity,
        }

    def of_all(self, pieces: Pieces, seconds: Stopwatch) -> Measurement:
        log.info(
            "The electrode's pores are %s and its active phase %s, along %s.",
            self.pore,
            self.active,
            self.axis,
        )
        found, size = super().of_all(pieces, seconds), pieces.images[0].voxel_size
        means = {label.quantity: value for label, value in found.numbers.items()}
        sides = [image.largest_box().shape[self.place] for image in pieces.images]
        sheet = bpx.sheet(means, float(np.mean(sides)) * size[self.place] if size else None)
        merged = self.cell and self.cell.merged(sheet)
        return replace(found, content=means | {"bpx": sheet}, arrays={"merged": merged})

    def write(self, found: Measurement, folder: Path) -> None:
        write_json(folder / self.files[0], found.content["bpx"])
        if merged := found.arrays["merged"]:
            write_json(folder / bpx.FILE, merged)


def _roles(keys: ElectrodeOptions, phases: Phases) -> tuple[float, float]:
    """The stored values of the pores and of the active material. Of two phases, either tells the other."""
    values = [*map(number, phases.values)]
    pore, active = (
        None if v is None else values[phase_index(phases.values, v)] for v in (keys.pore, keys.active)
    )
    if pore is None and active != phases.of_interest:
        pore = phases.of_interest
    if len(values) == 2 and (pore is None) != (active is None):
        (other,) = set(values) - {pore, active}
        pore, active = (other if value is None else value for value in (pore, active))
    if pore is None or active is None or pore == active:
        listed = ", ".join(
            f"{v} ({share:.3f})" for v, share in zip(values[:32], phases.fractions, strict=False)
        )
        raise ReconError(
            "Give electrode.pore and electrode.active, as two of these stored values, whose fractions are in "
            f"brackets: {listed}."
        )
    return pore, active
