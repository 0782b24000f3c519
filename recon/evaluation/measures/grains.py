"""`descriptors=[grains]`"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from recon.descriptors import grains
from recon.descriptors.particles import measure_particles
from recon.evaluation.measures.base import Measure, Measurement, Request
from recon.evaluation.measures.labels import Label, Numbers, length_unit
from recon.evaluation.measures.particles import numbered
from recon.image import Microstructure
from recon.reporting import pictures


class Grains(Measure):
    name, key, is_per_phase, files = "grains", "descriptors", False, ("grains.csv",)
    note = (
        "In the mean diameter, a grain on one face of the image counts a half, and one on two a quarter. "
        "Shapes and neighbours are those of the grains that no face cuts. The ASTM E112 numbers are from "
        "plane sections, by counting grains and by their intercepts, and need the voxel size."
    )
    caption = "the grains in the middle slice"
    tested = {"grains": "grain"}  # noqa: RUF012

    def __init__(self, request: Request, phase: None) -> None:
        super().__init__(request, phase)
        self.interior = request.phases.values[request.phases.fractions.argmax()]

    @classmethod
    def asked_for(cls, request: Request, names: Sequence[str]) -> list[Self]:
        """A map of grains gets it unasked. Other images get it by name, and not as one of `all`."""
        is_named = cls.name in (request.options.descriptors or ())
        return [cls(request, None)] if is_named or request.is_grain_map else []

    def pictured(self, image: Microstructure) -> Measurement:
        return self.of(image, is_pictured=True)

    def of(self, image: Microstructure, is_pictured: bool = False) -> Measurement:
        size, unit = image.voxel_size, length_unit(image.voxel_size)
        if (objects := image.provenance.objects) is None:
            objects = Microstructure(grains.label_grains(image.where(self.interior)))
        stored, labels = numbered(image, objects)
        columns = measure_particles(labels, self.periodic, size, image.inside)
        columns |= {"label": stored, "aspect_ratio": grains.aspect_ratios(labels, size)}
        box, is_whole = labels[image.box], ~columns["touches_border"]
        is_present = np.bincount(box.ravel())[1:] > 0
        count = is_present.sum() if self.periodic else grains.shares_inside(box) @ is_present
        volume = np.count_nonzero(box) * np.prod(size or 1) / count if count else np.nan
        diameter = np.cbrt(6 * volume / np.pi) if image.ndim == 3 else np.sqrt(4 * volume / np.pi)
        sections = grains.grain_size(box, size)
        numbers: Numbers = {
            Label("number of grains", is_total=True): len(is_whole),
            Label("grain diameter", unit=unit): float(diameter) if count else None,
            Label("grain intercept", unit=unit): sections.intercept,
            **{
                Label(f"grain {name.replace('_', ' ')}"): columns[name][is_whole].mean()
                if is_whole.any()
                else None
                for name in ("sphericity", "aspect_ratio", "neighbours")
            },
        }
        if size:
            numbers[Label("ASTM grain size")] = sections.planimetric_number
            numbers[Label("ASTM grain size by intercepts")] = sections.intercept_number
        return Measurement(
            {label.quantity: value for label, value in numbers.items()},
            numbers,
            pixels=pictures.labelled(pictures.middle_slice(labels)) if is_pictured else None,
            points=[dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)],
        )
