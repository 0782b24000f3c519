"""`properties=[elasticity]`"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from recon import cluster, mechanics
from recon.evaluation.measures.base import Measure, Measurement, Request
from recon.evaluation.measures.labels import Label, Numbers
from recon.image import Microstructure
from recon.mechanics.stiffness import VOIGT_ORDER, check_size, checked_moduli, require_spanning
from recon.reporting import pictures
from recon.resources import resolve_device

IN_PLANE = np.ix_(range(1, 4), range(1, 4))  # yy, xx and yx


class Elasticity(Measure):
    name, is_per_phase = "elasticity", False
    needs_connections = True
    note = (
        "The bulk, shear and Young's moduli are Hill's averages over all orientations. An image that is not "
        "periodic is continued by its mirror images. "
        "A 2D one is the section of a prism, in plane strain."
    )
    caption = "von Mises stress in the middle slice, stretched from top to bottom"
    tested = {"elasticity": ""}  # noqa: RUF012

    def __init__(self, request: Request, phase: None) -> None:
        super().__init__(request, phase)
        self.values, self.device = request.phases.values, resolve_device(request.options.device)
        self.moduli = checked_moduli(request.options.moduli, self.values)

    @classmethod
    def asked_for(cls, request: Request, names: Sequence[str]) -> list[Self]:
        """Moduli alone ask for it, as conductivities do for the conductivity."""
        is_implied = request.options.properties is None and request.options.moduli is not None
        return super().asked_for(request, [cls.name] if is_implied else names)

    def pictured(self, image: Microstructure) -> Measurement:
        return self.of(image, is_pictured=True)

    def check(self, shape: Sequence[int], originals: Sequence[Microstructure]) -> None:
        check_size(shape, self.device)
        for image in originals:
            require_spanning(np.isin(image.largest_box(), self.values[self.moduli[:, 1] > 0]), self.periodic)

    def of(self, image: Microstructure, is_pictured: bool = False) -> Measurement:
        moduli = self.moduli[np.searchsorted(self.values, image.values)].tolist()
        found = mechanics.elasticity(
            image, moduli, periodic=self.periodic, device=cluster.device_here(self.device), fields=is_pictured
        )
        averages = ("bulk_modulus", "shear_modulus", "youngs_modulus", "poisson_ratio")
        content = {
            "stiffness": found.stiffness,
            **{name: getattr(found, name) for name in (*averages, "youngs_modulus_by_axis", "residual")},
            "voigt_order": VOIGT_ORDER,
            "unit": "GPa",
            "boundaries": "periodic" if self.periodic and image.inside is None else "mirrored",
            "solved_shape": image.largest_box().shape,
        }
        moduli_of = {
            "bulk": found.bulk_modulus,
            "shear": found.shear_modulus,
            "Young's": found.youngs_modulus,
        }
        if image.ndim == 2:  # A prism is stiff along its length, so its averages would flatter the slice.
            content["plane_strain_stiffness"] = in_plane = found.stiffness[IN_PLANE]
            moduli_of = {f"prism's {kind}": value for kind, value in moduli_of.items()}
            moduli_of |= {"in-plane bulk": in_plane[:2, :2].mean(), "in-plane shear": in_plane[2, 2]}
        numbers: Numbers = {Label(f"{kind} modulus", unit="GPa"): value for kind, value in moduli_of.items()}
        by_axis = list(found.youngs_modulus_by_axis.items())[-image.ndim :]
        numbers |= {Label("Young's modulus", axis, "GPa"): value for axis, value in by_axis}
        pixels = None if found.von_mises is None else pictures.heat(pictures.middle_slice(found.von_mises, 1))
        return Measurement(content, numbers, pixels=pixels)
