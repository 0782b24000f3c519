"""The descriptors that are one number, and do not grow with the image."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from recon.descriptors.minkowski import functionals_within
from recon.evaluation import catalogue
from recon.evaluation.catalogue import Entries, Scope
from recon.evaluation.measures.base import Measure, Measurement, Request
from recon.evaluation.measures.labels import Figure, Figures, Label, length_unit
from recon.evaluation.pieces import Pieces
from recon.image import Microstructure

FRACTION = Label("fraction")


class Geometry(Measure):
    """The fraction and the surface, which stand beside every property in results.csv."""

    name, is_side_by_side = "geometry", True

    def __init__(self, request: Request, phase: float) -> None:
        super().__init__(request, phase)
        self.fraction = request.phases.fraction_of(phase)

    def of(self, image: Microstructure) -> Measurement:
        size = image.voxel_size
        found = functionals_within(image.where(self.phase), image.inside, self.periodic, size, "faces")
        surface = Label("surface", unit=f"1/{length_unit(size)}")
        return Measurement({}, {FRACTION: found["fraction"], surface: found["surface_density"]})

    def pooled(self, found: Sequence[Measurement], pieces: Pieces) -> Measurement:
        """The fraction of a large image is known from every voxel."""
        means = super().pooled(found, pieces)
        return replace(means, numbers=means.numbers | {FRACTION: self.fraction})


def fractions_of(image: Microstructure, phases: Sequence[float]) -> Figures:
    return {Figure(v, FRACTION): float(image.fractions[image.values == v].sum()) for v in phases}


def figures_of(phases: Mapping[float, Entries], scope: Scope, ndim: int) -> Figures:
    """Those that each phase's descriptors have."""
    return {
        Figure(phase, label): value
        for phase, entries in phases.items()
        for label, value in _numbers(entries, scope, ndim)
    }


def _numbers(entries: Entries, scope: Scope, ndim: int) -> Iterator[tuple[Label, float | None]]:
    yield FRACTION, entries["fraction"]
    unit = length_unit(scope.voxel_size)
    if densities := entries.get("minkowski"):
        yield Label("surface", unit=f"1/{unit}"), densities["surface_density"]
        yield Label("mean curvature density", unit=f"1/{unit}²"), densities["mean_curvature_density"]
        yield Label("Euler density", unit=f"1/{unit}{'²³'[ndim - 2]}"), densities["euler_density"]
    if "connected_fraction" in entries:
        yield Label("connected fraction"), entries["connected_fraction"]
    along_axes = {axis: curve for axis, curve in entries.get("s2", {}).items() if axis != "radial"}
    for name, lengths in (
        ("mean chord", entries.get("mean_chord", {})),
        ("correlation length", catalogue.correlation_lengths(along_axes, scope)),
    ):
        yield from ((Label(name, axis, unit), length) for axis, length in lengths.items())
