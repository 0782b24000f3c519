"""`descriptors=[interfaces]`"""

import itertools
from collections.abc import Sequence

from recon import descriptors
from recon.errors import ReconError, warn
from recon.evaluation.measures.base import Measure, Measurement, Request
from recon.evaluation.measures.labels import Label, Numbers, length_unit
from recon.evaluation.pieces import Pieces
from recon.image import Microstructure
from recon.image.kinds import FEW_PHASES
from recon.image.microstructure import number


class Interfaces(Measure):
    name, key, is_per_phase = "interfaces", "descriptors", False
    note = (
        "The area between each two phases, and the length of the triple-phase boundary (TPB) of each three, "
        "per volume. It is active along an axis where all three phases join the two faces. A 2D image gives "
        "lengths per area, and the TPB that an isotropic volume would have."
    )
    tested = {"triple_phase_boundary": "TPB"}  # noqa: RUF012
    follows_from = {"surface": "interface"}  # noqa: RUF012

    def __init__(self, request: Request, phase: None) -> None:
        super().__init__(request, phase)
        values, is_named = (
            request.phases.values,
            self.name in request.options.descriptors,
        )  # Not as one of all.
        if is_named and len(values) > FEW_PHASES:
            raise ReconError(
                f"Interfaces are measured for up to {FEW_PHASES} phases, and there are {len(values)}. "
                "Join some with read.join."
            )
        if is_named and len(values) < 3:
            warn(
                f"There is no triple-phase boundary: it needs three phases, and the image has {len(values)}. "
                "To cut a grey image into three, give read.phases=3."
            )
        self.values = [number(value) for value in values[:FEW_PHASES]]

    def of(self, image: Microstructure) -> Measurement:
        masks, unit = {v: image.where(v) for v in self.values}, length_unit(image.voxel_size)
        options = (self.periodic, image.voxel_size, image.inside)
        areas, lines, numbers = {}, {}, Numbers()
        for a, b in itertools.combinations(self.values, 2):
            areas[f"{a},{b}"] = area = descriptors.interface_area(masks[a], masks[b], *options)
            numbers[Label(f"interface of {a},{b}", unit=f"1/{unit}")] = area["density"]
        for triple in itertools.combinations(self.values, 3):
            name = ",".join(map(str, triple))
            line = descriptors.triple_phase_boundary([masks[value] for value in triple], *options)
            lines[name], numbers[Label(f"TPB of {name}", unit=f"1/{unit}²")] = line._asdict(), line.density
            for axis, density in (line.active_density or {}).items():
                numbers[Label(f"active TPB of {name}", axis, f"1/{unit}²")] = density
        return Measurement({"areas": areas, "triple_phase_boundaries": lines or None}, numbers)

    def pooled(self, found: Sequence[Measurement], pieces: Pieces) -> Measurement:
        result, scale = super().pooled(found, pieces), pieces.scale
        for part, total in (("areas", "area"), ("triple_phase_boundaries", "length")):
            for entry in (result.content[part] or {}).values():
                entry[total] = entry[total] and entry[total] * scale
        return result
