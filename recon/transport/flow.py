"""Permeability, and the distribution of the fluid's speed."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from recon.errors import ReconError, unknown
from recon.image.masks import VoxelSize, as_mask, spacing_of
from recon.resources import resolve_device
from recon.transport.backends import backend_for
from recon.transport.boltzmann import solve_boltzmann
from recon.transport.domain import AxisNames, Domain, checked_axes, on_host
from recon.transport.stokes import solve_stokes

SOLVERS = {"stokes": solve_stokes, "lbm": solve_boltzmann}
MILLIDARCY = 9.869233e-16  # m²
SPEED_EDGES = np.logspace(-4, 2, 257)


@dataclass(frozen=True)
class Flow:
    """One solve. The permeability is 0 without a path, and infinite without a wall."""

    permeability: float  # In voxel², where a voxel's length is that of its shortest side.
    voxel_length: float | None = None  # µm
    residual: float = 0.0
    iterations: int = 0
    velocity: np.ndarray | None = None  # (ndim, *shape), for unit viscosity and pressure gradient.

    @property
    def percolates(self) -> bool:
        return self.permeability > 0

    @property
    def permeability_m2(self) -> float | None:
        return self.voxel_length and self.permeability * (self.voxel_length * 1e-6) ** 2

    @property
    def permeability_md(self) -> float | None:
        return self.permeability_m2 and self.permeability_m2 / MILLIDARCY


def permeability(mask: Any, axes: AxisNames = None, **options: Any) -> dict[str, float]:
    """The permeability in voxel² along each axis. `options` are `flow`'s."""
    return {a: flow(mask, a, **options).permeability for a in checked_axes(axes, np.ndim(mask))}


def check_solver(solver: str, voxel_size: VoxelSize, ndim: int) -> None:
    if solver not in SOLVERS:
        raise unknown("solver", solver, SOLVERS)
    sizes = spacing_of(voxel_size, ndim)
    if solver == "lbm" and sizes.max() > 1.001 * sizes.min():
        raise ReconError(f"solver=lbm needs cubic voxels, not {sizes.tolist()}. Use solver=stokes.")


def flow(
    mask: Any,
    axis: str,
    solver: str = "stokes",
    voxel_size: VoxelSize = None,
    device: str = "cpu",
    fields: bool = False,
    max_iterations: int | None = None,
) -> Flow:
    """Solve for creeping flow along `axis`. `fields` keeps the velocity."""
    voxel_size = getattr(mask, "voxel_size", None) if voxel_size is None else voxel_size
    pores = as_mask(on_host(mask))
    check_solver(solver, voxel_size, pores.ndim)
    domain = Domain.along(axis, pores, voxel_size)
    length = None if voxel_size is None else float(np.min(voxel_size))
    if pores.all() or not domain.open.any():
        return Flow(math.inf if pores.all() else 0.0, length)
    backend = backend_for(resolve_device(device))
    found = SOLVERS[solver](domain, backend, fields, f"flow along {axis}", max_iterations)
    velocity = domain.restore_vectors(found.velocity) if found.velocity else None
    return Flow(found.permeability, length, found.residual, found.iterations, velocity)


def normalised_speeds(velocity: np.ndarray) -> np.ndarray:
    """The speed in each voxel that the flow reaches, over their mean."""
    speeds = np.sqrt((velocity**2).sum(axis=0))
    moving = speeds[speeds > 0]
    return moving / moving.mean()


def speed_histogram(velocity: np.ndarray) -> dict[str, np.ndarray]:
    """The `density` of the normalised speed's logarithm, in 256 bins of `speed` from 10⁻⁴ to 10²."""
    logs, edges = np.log10(normalised_speeds(velocity)), np.log10(SPEED_EDGES)
    density = np.histogram(logs, edges)[0] / (len(logs) * np.diff(edges))
    return {"speed": np.sqrt(SPEED_EDGES[1:] * SPEED_EDGES[:-1]), "density": density}


class SpeedTest(NamedTuple):
    statistic: float
    p_value: float


def compare_speeds(first: np.ndarray, second: np.ndarray) -> SpeedTest:
    """The two-sample Kolmogorov-Smirnov test between two velocity fields' normalised speeds.

    Neighbouring voxels are not independent, so the p-value is too small. Judge by the statistic.
    """
    from scipy.stats import ks_2samp

    result = ks_2samp(normalised_speeds(first), normalised_speeds(second), method="asymp")
    return SpeedTest(float(result.statistic), float(result.pvalue))
