"""Permeability, and the distribution of the fluid's speed."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypedDict, Unpack

import numpy as np
from numpy.typing import NDArray

from recon.errors import ReconError, unknown
from recon.image.masks import VoxelSize, as_mask, spacing_of
from recon.kernels.twins import Twins
from recon.transport.boltzmann import solve_boltzmann
from recon.transport.domain import AxisNames, Domain, checked_axes, on_host, placed, share_inside
from recon.transport.stokes import TOLERANCE, solve_stokes

DEVICE_BYTES_A_PORE = 1500  # For each voxel of the fluid. Lattice Boltzmann takes a third of that.
SOLVERS = {"stokes": solve_stokes, "lbm": solve_boltzmann}
MILLIDARCY = 9.869233e-16  # m²
SPEED_EDGES = np.logspace(-4, 2, 257)
SPEED_CENTRES = np.sqrt(SPEED_EDGES[1:] * SPEED_EDGES[:-1])


def _check(solver: str, device: str, side: int) -> list[float]:
    return [SOLVERS[solver](Domain.for_checks(device, min(side, 48)), False, "flow along z").permeability]


KERNELS = {name: Twins(f"flow by {name}", partial(_check, name), tolerance=1e-4) for name in SOLVERS}


class FlowOptions(TypedDict, total=False):
    solver: str
    voxel_size: VoxelSize
    device: str
    fields: bool
    max_iterations: int | None
    periodic: bool
    inside: Any
    tolerance: float


@dataclass(frozen=True)
class Flow:
    """The result of one solve of creeping flow.

    Attributes
    ----------
    permeability : float
        In voxel², with a voxel's shortest side. It is 0 without a path, and infinite without a wall.
    permeability_m2, permeability_md : float or None
        The same in m² and in millidarcy, if the voxel size is known.
    voxel_length : float or None
        In µm.
    residual : float
        The relative residual at the end.
    iterations : int
    velocity : ndarray, (ndim, *shape), or None
        With `fields`, for a viscosity and a pressure gradient of 1.
    unresolved : float
        The share of the pressure's work that is spent in throats less than three voxels wide.

    Examples
    --------
    >>> slit = np.pad(np.ones((10, 4), bool), ((1, 1), (0, 0)))
    >>> round(flow(slit, "x", voxel_size=1).permeability_md, -3)
    7000.0
    """

    permeability: float
    voxel_length: float | None = None
    residual: float = 0.0
    iterations: int = 0
    velocity: NDArray[np.float64] | None = None
    unresolved: float = 0.0

    @property
    def percolates(self) -> bool:
        return self.permeability > 0

    @property
    def permeability_m2(self) -> float | None:
        return self.voxel_length and self.permeability * (self.voxel_length * 1e-6) ** 2

    @property
    def permeability_md(self) -> float | None:
        return self.permeability_m2 and self.permeability_m2 / MILLIDARCY


def permeability(mask: Any, axes: AxisNames = None, **options: Unpack[FlowOptions]) -> dict[str, float]:
    """The permeability k = μ ū / |∇p|, where ū is the mean velocity over the whole image.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    axes : str or sequence of {"z", "y", "x"}, optional
        By default all.
    **options
        Those of `flow`.

    Returns
    -------
    dict of str to float
        By axis, in voxel².

    Examples
    --------
    >>> slit = np.pad(np.ones((10, 4), bool), ((1, 1), (0, 0)))
    >>> round(permeability(slit, "x")["x"])  # A slit of width h has φ h² / 12.
    7
    """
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
    periodic: bool = False,
    inside: Any = None,
    tolerance: float = TOLERANCE,
) -> Flow:
    """Solve μ ∇²u = ∇p and ∇·u = 0 in the phase, with no slip at its walls, for flow along `axis`.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    axis : {"z", "y", "x"}
    solver : {"stokes", "lbm"}
        Finite differences, or lattice Boltzmann, which needs cubic voxels.
    voxel_size : float or sequence of float, optional
        In µm. By default the image's.
    device : str
        `cpu`, `auto`, `cuda` or `cuda:N`.
    fields : bool
        Whether to keep the velocity.
    max_iterations : int, optional
        After so many, a ReconError is raised.
    periodic : bool
        Whether the opposite sides join. The two faces along `axis` keep their fixed values.
    inside : array of bool, optional
        Where the specimen is, by default the image's own. The rest is solid, and results are for
        the specimen's mean cross-section. That suits a core along its axis.
    tolerance : float
        Of the relative residual of `stokes`. The permeability's relative error is about twice its square.

    Returns
    -------
    Flow

    Examples
    --------
    >>> slit = np.pad(np.ones((10, 4), bool), ((1, 1), (0, 0)))
    >>> flow(slit, "x", fields=True).velocity.shape
    (2, 12, 4)
    """
    voxel_size = getattr(mask, "voxel_size", None) if voxel_size is None else voxel_size
    inside, share = share_inside(mask, inside)
    pores = as_mask(on_host(mask) if inside is None else np.where(inside, on_host(mask), False))
    check_solver(solver, voxel_size, pores.ndim)
    length = None if voxel_size is None else float(np.min(voxel_size))
    with placed(pores, device, DEVICE_BYTES_A_PORE, KERNELS[solver]) as pores:
        domain = Domain.along(axis, pores, voxel_size, periodic)
        if pores.all() or not domain.open.any():
            return Flow(math.inf if pores.all() else 0.0, length)
        solve = partial(solve_stokes, tolerance=tolerance) if solver == "stokes" else solve_boltzmann
        found = solve(domain, fields, f"flow along {axis}", max_iterations)
        velocity = domain.restore_vectors(found.velocity) if found.velocity else None
    return Flow(
        found.permeability / share, length, found.residual, found.iterations, velocity, found.unresolved
    )


def normalised_speeds(velocity: np.ndarray) -> np.ndarray:
    """The speed in each voxel that the flow reaches, over their mean."""
    speeds = np.sqrt((velocity**2).sum(axis=0))
    moving = speeds[speeds > 0]
    return moving / moving.mean()


def speed_histogram(velocity: np.ndarray) -> dict[str, NDArray[np.float64]]:
    """The distribution of the fluid's speed, relative to its mean over the voxels that the flow reaches.

    Parameters
    ----------
    velocity : ndarray, (ndim, *shape)
        As `Flow` has it.

    Returns
    -------
    dict of str to ndarray, (256,)
        `speed` has the centres of the bins, from 10⁻⁴ to 10², and `density` that of its decimal logarithm.

    Examples
    --------
    >>> found = speed_histogram(np.ones((2, 4, 4)))
    >>> round(float(found["speed"][found["density"].argmax()]), 1)
    1.0
    """
    logs, edges = np.log10(normalised_speeds(velocity)), np.log10(SPEED_EDGES)
    density = np.histogram(logs, edges)[0] / (len(logs) * np.diff(edges))
    return {"speed": SPEED_CENTRES.copy(), "density": density}


class SpeedTest(NamedTuple):
    statistic: float
    p_value: float


def compare_speeds(first: np.ndarray, second: np.ndarray) -> SpeedTest:
    """The two-sample Kolmogorov-Smirnov test between the normalised speeds of two velocity fields.

    Neighbouring voxels are not independent, so the p-value is too small. Go by the statistic.

    Parameters
    ----------
    first, second : ndarray, (ndim, *shape)
        As `Flow` has them. Their shapes may differ.

    Returns
    -------
    statistic, p_value : float
        As a named tuple. The statistic is the largest gap between the two cumulative distributions.

    Examples
    --------
    >>> field = np.arange(32.0).reshape(2, 4, 4)
    >>> compare_speeds(field, 2 * field).statistic
    0.0
    """
    from scipy.stats import ks_2samp

    result = ks_2samp(normalised_speeds(first), normalised_speeds(second), method="asymp")
    return SpeedTest(float(result.statistic), float(result.pvalue))
