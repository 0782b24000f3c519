"""The properties that samples are asked to have: `target.tortuosity` and its like."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from recon import transport
from recon.config.options import SampleOptions
from recon.data.material import Material
from recon.errors import ReconError
from recon.evaluation.measures.base import Measure, Request
from recon.evaluation.measures.registry import measures_for
from recon.image.segmentation import joined
from recon.mechanics.stiffness import NotRigidError
from recon.transport.diffusion import checked_conductivities
from recon.transport.domain import checked_axes
from recon.transport.flow import check_solver

# A sample has reached its target if it is within this share of it.
TOLERANCES = {
    "tortuosity": 0.02,
    "conductivity": 0.02,
    "permeability": 0.05,
    "permeability_md": 0.05,
    "property": 0.02,
}
LEAK = 1e-3  # The conductivity that the other phases are lent, to show where a blocked phase nearly joins up.


class Target(NamedTuple):
    name: str  # A key of the `target` block.
    part: str  # The axis. Of a `property`, the name of one of its numbers, or else `value`.
    value: float

    @property
    def label(self) -> str:
        return f"{self.name} {self.part}" if self.name == "property" else f"{self.name} along {self.part}"

    def miss(self, found: float | None) -> float:
        """How far off `found` is, in tolerances. None is a sample that no path crosses."""
        return np.inf if found is None else abs(found / self.value - 1) / TOLERANCES[self.name]


class Solution(NamedTuple):
    value: float | None  # None if no path crosses.
    dissipation: (
        np.ndarray | None
    )  # In each voxel, up to a factor. Where it is high, a wider phase helps most.


@dataclass(frozen=True)
class Measured:
    """Any measure of the registry, as it is taken of a finished sample."""

    measure: Measure
    material: Material
    join: tuple[float, ...] | None

    @classmethod
    def of(cls, options: SampleOptions, material: Material, ndim: int, targets: int) -> "Measured":
        phases, spacing = material.phases_for(options), material.spacing(ndim)
        measures = measures_for(Request(options, phases, ndim, options.periodic, spacing), "properties")
        if len(measures) != 1 or targets > 1 or options.fraction != "free":
            raise ReconError(
                "target.property is met by moving all walls alike. So give it with fraction=free, with one "
                "measure in properties=, and with no other target."
            )
        return cls(measures[0], material, options.read.join)

    def number(self, part: str, labels: np.ndarray) -> float | None:
        image = joined(self.material.to_microstructure(labels, "a sample"), self.join, is_strict=False)
        try:
            numbers = self.measure.measurement(image, False).numbers
        except NotRigidError:
            return None
        columns = {self.measure.column(label): value for label, value in numbers.items()}
        if part == "value" and len(columns) == 1:
            (part,) = columns
        if part not in columns:
            raise ReconError(f"Give target.property as {{NAME:NUMBER}}, with one of: {', '.join(columns)}.")
        return columns[part]


@dataclass(frozen=True)
class Targets:
    each: tuple[Target, ...]
    phases: tuple[int, ...]  # The labels that conduct, or that conduct best. Their walls are moved.
    conductivities: tuple[float, ...] | None  # By label, for a conductivity of several phases.
    is_fraction_free: bool
    solver: str
    voxel_size: tuple[float, ...] | None
    periodic: bool
    measured: Measured | None  # For `target.property`.

    @classmethod
    def of(
        cls, options: SampleOptions, material: Material, ndim: int, fractions: np.ndarray
    ) -> "Targets | None":
        """Those of `options`, for samples with `fractions`. An impossible one is refused."""
        each = tuple(
            Target(name, part, value)
            for name in TOLERANCES
            if (given := getattr(options.target, name)) is not None
            for part, value in _by_part(name, given, options, ndim).items()
        )
        if not each:
            if options.fraction == "free":
                raise ReconError(
                    "fraction=free lets the fraction move towards a target. Give one, such as "
                    "target.tortuosity=3."
                )
            return None
        names, table = {target.name for target in each}, None
        if options.conductivities is not None and "conductivity" in names:
            table = checked_conductivities(options.conductivities, material.values)
        phases = (
            table == table.max()
            if table is not None and len(names) == 1
            else material.chosen(options, f"target.{each[0].name}")
        )
        spacing = material.spacing(ndim)
        if "permeability_md" in names and spacing is None:
            raise ReconError(
                "target.permeability_md needs a voxel size. Fit with read.voxel_size, or give "
                "target.permeability in voxel²."
            )
        if any(name.startswith("permeability") for name in names):
            check_solver(options.solver, spacing, ndim)
        by_label = None if table is None else tuple(table.tolist())
        found = cls(
            each,
            tuple(np.flatnonzero(phases).tolist()),
            by_label,
            options.fraction == "free",
            options.solver,
            spacing,
            options.periodic,
            Measured.of(options, material, ndim, len(each)) if "property" in names else None,
        )
        found._check(fractions)
        return found

    @property
    def fitted(self) -> set[str]:
        """By their names in a verdict."""
        if measure := self.measured and self.measured.measure:
            return {measure.name, *measure.names(), *measure.tested}
        names = {target.name for target in self.each}
        diffusion = {"tortuosity", "conductivity"} if names & {"tortuosity", "conductivity"} else set()
        return diffusion | ({"permeability", "permeability_md"} if names - diffusion else set())

    def mask(self, labels: np.ndarray) -> np.ndarray:
        return np.isin(np.arange(256), self.phases)[labels]

    def solve(self, target: Target, labels: np.ndarray, device: str, fields: bool = False) -> Solution:
        if self.measured:
            return Solution(self.measured.number(target.part, labels), None)
        where: dict[str, Any] = {
            "voxel_size": self.voxel_size,
            "periodic": self.periodic,
            "device": device,
            "fields": fields,
        }
        mask = self.mask(labels)
        if target.name.startswith("permeability"):
            flow = transport.flow(mask, target.part, self.solver, **where)
            value = getattr(flow, target.name) or None
            dissipation = (
                None if flow.velocity is None else np.square(flow.velocity, dtype=np.float32).sum(axis=0)
            )
        else:
            table = (
                np.array(self.conductivities)
                if target.name == "conductivity" and self.conductivities
                else None
            )
            present = None if table is None else table[np.unique(labels)].tolist()
            found = transport.diffuse(mask if table is None else labels, target.part, present, **where)
            value = getattr(found, target.name) or None
            dissipation = _dissipation(found.potential, mask if table is None else table[labels] > 0)
        if value is None and fields and 0 < mask.mean() < 1:
            leaking = transport.diffuse(mask.view(np.uint8), target.part, [LEAK, 1], **where)
            dissipation = _dissipation(leaking.potential, np.ones_like(mask))
        return Solution(value, dissipation)

    def _check(self, fractions: np.ndarray) -> None:
        table = np.array(self.conductivities or self.mask(np.arange(len(fractions))), float)
        least, most = (0 if table.min() == 0 else 1 / (fractions @ (1 / table))), fractions @ table
        bounds = "Wiener's bounds at these fractions"
        if self.is_fraction_free:
            least, most, bounds = table.min(), table.max(), "the phases' own conductivities"
        asked = {(target.name, target.part) for target in self.each}
        for name, axis, value in self.each:
            if name == "tortuosity" and value < 1:
                raise ReconError(
                    f"target.tortuosity={value:g} is impossible: straight channels have 1, and nothing has "
                    "less."
                )
            if name == "conductivity" and not least <= value <= most:
                raise ReconError(
                    f"target.conductivity={value:g} is impossible: it lies outside {bounds}, {least:.4g} to "
                    f"{most:.4g}."
                )
            twin = {"permeability": "permeability_md", "tortuosity": "conductivity"}.get(name)
            is_implied = name == "permeability" or not (self.conductivities or self.is_fraction_free)
            if (twin, axis) in asked and is_implied:
                raise ReconError(f"target.{name} along {axis} settles target.{twin} too. Give one of them.")


def _by_part(
    name: str, given: float | Mapping[str, float], options: SampleOptions, ndim: int
) -> dict[str, float]:
    if name == "property":
        return dict(given) if isinstance(given, Mapping) else {"value": given}
    if isinstance(given, Mapping):
        return {axis: given[axis] for axis in checked_axes(list(given), ndim)}
    return dict.fromkeys(checked_axes(options.axes, ndim), given)


def _dissipation(potential: np.ndarray | None, conducts: np.ndarray) -> np.ndarray | None:
    """The squared gradient. Each link between two conducting voxels is shared between them."""
    if potential is None:
        return None
    potential, total = np.nan_to_num(potential).astype(np.float32), np.zeros(potential.shape, np.float32)
    for axis in range(potential.ndim):
        values, is_open, out = (array.swapaxes(0, axis) for array in (potential, conducts, total))
        links = np.square(values[1:] - values[:-1]) * (is_open[1:] & is_open[:-1])
        out[1:] += links
        out[:-1] += links
    return total
