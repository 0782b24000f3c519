"""Steady diffusion or conduction: tortuosity, formation factor and effective conductivity."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypedDict, Unpack

import numpy as np
from numpy.typing import NDArray

from recon.errors import ReconError
from recon.image.masks import VoxelSize, as_mask
from recon.image.microstructure import Microstructure, look_up
from recon.kernels.cuda import namespace
from recon.kernels.twins import Twins
from recon.transport.domain import AxisNames, Domain, checked_axes, on_host, placed, share_inside
from recon.transport.krylov import Solution, conjugate_gradients
from recon.transport.multigrid import Multigrid
from recon.transport.network import Network, Nodes

TOLERANCE = 2e-3  # The conductivity's relative error is about the square of this.
MAX_ITERATIONS = 2000
DEVICE_BYTES_A_NODE = 300
KIND_CONTRAST = 20  # Conductivities further apart than this are not merged by the multigrid.
MAX_CONTRAST = 1e9


class DiffusionOptions(TypedDict, total=False):
    voxel_size: VoxelSize
    device: str
    fields: bool
    tolerance: float
    max_iterations: int
    periodic: bool
    inside: Any


@dataclass(frozen=True)
class Diffusion:
    """The result of one solve of steady diffusion or conduction.

    Attributes
    ----------
    conductivity : float
        The effective one, in the unit of those given. For a mask, D_eff / D. It is 0 if no path crosses.
    tortuosity : float or None
        The mean conductivity over the effective one: τ = φ / D_eff for a mask. None if no path crosses.
    residual : float
        The relative residual at the end.
    iterations : int
    potential, flux : ndarray of the image's shape, or None
        With `fields`. The potential is 1 on the first face and 0 on the last. The flux is along the axis,
        relative to its mean over the image.

    Examples
    --------
    >>> found = diffuse([[1, 1], [0, 0]], "x")
    >>> found.conductivity, found.formation_factor, found.percolates
    (0.5, 2.0, True)
    """

    conductivity: float
    tortuosity: float | None
    residual: float = 0.0
    iterations: int = 0
    potential: NDArray[np.float64] | None = None
    flux: NDArray[np.float64] | None = None

    @property
    def percolates(self) -> bool:
        return self.tortuosity is not None

    @property
    def formation_factor(self) -> float | None:
        return 1 / self.conductivity if self.percolates else None


def tortuosity(
    mask: Any, axes: AxisNames = None, **options: Unpack[DiffusionOptions]
) -> dict[str, float | None]:
    """The tortuosity factor τ = φ / D_eff, with D_eff the effective diffusivity over the phase's own.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    axes : str or sequence of {"z", "y", "x"}, optional
        By default all.
    **options
        Those of `diffuse`.

    Returns
    -------
    dict of str to float or None
        By axis. None where no path crosses.

    Examples
    --------
    >>> tortuosity([[1, 1, 1], [0, 0, 0]])
    {'y': None, 'x': 1.0}
    """
    return {a: diffuse(mask, a, **options).tortuosity for a in checked_axes(axes, np.ndim(mask))}


def formation_factor(
    mask: Any, axes: AxisNames = None, **options: Unpack[DiffusionOptions]
) -> dict[str, float | None]:
    """The formation factor F = 1 / D_eff = τ / φ.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    axes : str or sequence of {"z", "y", "x"}, optional
        By default all.
    **options
        Those of `diffuse`.

    Returns
    -------
    dict of str to float or None
        By axis. None where no path crosses.

    Examples
    --------
    >>> formation_factor([[1, 1, 1], [0, 0, 0]], "x")
    {'x': 2.0}
    """
    names = checked_axes(axes, np.ndim(mask))
    return {axis: diffuse(mask, axis, **options).formation_factor for axis in names}


def conductivity(
    image: Any,
    conductivities: Sequence[float] | None = None,
    axes: AxisNames = None,
    **options: Unpack[DiffusionOptions],
) -> dict[str, float]:
    """The effective conductivity: the mean current density over the applied gradient.

    Parameters
    ----------
    image : array or Microstructure, (y, x) or (z, y, x)
    conductivities : sequence of float, optional
        One for each stored value, in ascending order of the values. Without them the image is a mask.
    axes : str or sequence of {"z", "y", "x"}, optional
        By default all.
    **options
        Those of `diffuse`.

    Returns
    -------
    dict of str to float
        By axis, in the unit of `conductivities`.

    Examples
    --------
    >>> round(conductivity([[0, 0], [1, 1]], [1, 3])["x"], 3)
    2.0
    """
    names = checked_axes(axes, np.ndim(image))
    return {axis: diffuse(image, axis, conductivities, **options).conductivity for axis in names}


def checked_conductivities(conductivities: Sequence[float], values: np.ndarray) -> np.ndarray:
    table = np.array(conductivities, float)
    if table.shape != values.shape:
        raise ReconError(
            f"conductivities has {table.size} value(s), and the image has {len(values)} phases "
            f"(stored as {values[:12].tolist()}). Give one for each, in that order."
        )
    if not (np.isfinite(table) & (table >= 0)).all():
        raise ReconError(f"conductivities={table.tolist()} is not valid. Give numbers from 0 up.")
    if table.max() > MAX_CONTRAST * table[table > 0].min(initial=np.inf):
        raise ReconError("A contrast above 10⁹ is lost in rounding. Give 0 for an insulator.")
    return table


def diffuse(
    image: Any,
    axis: str,
    conductivities: Sequence[float] | None = None,
    voxel_size: VoxelSize = None,
    device: str = "cpu",
    fields: bool = False,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    periodic: bool = False,
    inside: Any = None,
) -> Diffusion:
    """Solve ∇·(σ ∇c) = 0 with c = 1 and 0 on the two faces along `axis`, and closed or periodic sides.

    Parameters
    ----------
    image : array or Microstructure, (y, x) or (z, y, x)
    axis : {"z", "y", "x"}
    conductivities : sequence of float, optional
        One for each stored value, in ascending order of the values. Without them the image is a mask.
    voxel_size : float or sequence of float, optional
        Only the ratios of the sides matter. By default the image's.
    device : str
        `cpu`, `auto`, `cuda` or `cuda:N`.
    fields : bool
        Whether to keep the potential and the flux.
    tolerance : float
        Of the relative residual. The conductivity's relative error is about its square.
    max_iterations : int
        After so many, a ReconError is raised.
    periodic : bool
        Whether the opposite sides join. The two faces along `axis` keep their fixed values.
    inside : array of bool, optional
        Where the specimen is, by default the image's own. The rest conducts nothing, and results are for
        the specimen's mean cross-section. That suits a core along its axis.

    Returns
    -------
    Diffusion

    Examples
    --------
    >>> diffuse([[1, 1], [1, 1]], "x", fields=True).potential[0].tolist()
    [0.75, 0.25]
    """
    voxel_size = getattr(image, "voxel_size", None) if voxel_size is None else voxel_size
    inside, share = share_inside(image, inside)
    labels, table, mean = _conductors(on_host(image), conductivities, inside)
    conducts = look_up(table > 0, labels) if inside is None else look_up(table > 0, labels) & inside
    with placed(conducts, device, DEVICE_BYTES_A_NODE, KERNELS) as conducts:
        domain = Domain.along(axis, conducts, voxel_size, periodic)
        if not domain.open.any():
            return Diffusion(0.0, None)
        nodes, area = Nodes.of(domain.open, domain.wrapped_axes), share * domain.open[0].size
        conductance, kinds = _conductances(nodes, domain.turn(labels), table / table.max())
        current, solution = _solve(domain, nodes, conductance, kinds, tolerance, max_iterations, axis)
        potential = flux = None
        if fields:
            values = nodes.spread(solution.x)
            potential = domain.restore(values)
            flux = domain.restore(_flux(values, nodes.spread(conductance))) * (area / current)
    effective = current * len(domain.open) / area * table.max()
    # Ten digits are more than the solve gives, and leave an open box with exactly 1.
    rounded = (float(f"{value:.10g}") for value in (effective, mean / effective))
    return Diffusion(*rounded, solution.residual, solution.iterations, potential, flux)  # type: ignore[call-arg,arg-type]


def _conductances(nodes: Nodes, labels: np.ndarray, table: np.ndarray) -> tuple[Any, Any]:
    """Each node's conductivity, and its kind if they differ."""
    xp, levels = namespace(nodes.places), np.unique(table[table > 0])
    if len(levels) == 1:
        return xp.ones(len(nodes), np.float32), None
    gaps = np.flatnonzero(np.diff(np.log(levels)) > np.log(KIND_CONTRAST))
    phases, kinds = nodes.at(xp.asarray(labels)), np.searchsorted(2 * levels[gaps], table)
    return xp.asarray(table, np.float32)[phases], xp.asarray(kinds, np.uint8)[phases]


def _solve(
    domain: Domain,
    nodes: Nodes,
    conductance: Any,
    kinds: Any,
    tolerance: float,
    max_iterations: int,
    axis: str,
) -> tuple[float, Solution]:
    """The current under a unit potential, with the solution."""
    depth, length = nodes.places[:, 0], len(domain.open)
    inflow = (
        2 * conductance.astype(float) * (depth == 0)
    )  # The faces are half a voxel from the outer voxels' centres.
    ground = inflow + 2.0 * (depth == length - 1) * conductance
    network = Network.on(
        nodes, conductance[:, None], (domain.spacing[0] / domain.spacing) ** 2, ground, kinds
    )
    ceiling, start, label = float(inflow.sum()), 1 - (depth + 0.5) / length, f"diffusion along {axis}"
    solution = conjugate_gradients(
        network.multiply, Multigrid(network), inflow, start, ceiling, tolerance, max_iterations, label
    )
    return ceiling - solution.work, solution


def _check(device: str, side: int) -> list[float]:
    domain = Domain.for_checks(device, side)
    nodes = Nodes.of(domain.open)
    conductance = namespace(domain.open).ones(len(nodes), np.float32)
    return [_solve(domain, nodes, conductance, None, TOLERANCE, MAX_ITERATIONS, "z")[0]]


KERNELS = Twins("diffusion", _check, tolerance=1e-5)


def _conductors(
    image: np.ndarray, conductivities: Sequence[float] | None, inside: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, float]:
    """Labels, the conductivity of each label, and the image's mean conductivity."""
    if conductivities is None:
        mask = as_mask(image if inside is None else np.where(inside, image, False))
        voxels = mask.size if inside is None else np.count_nonzero(inside)
        return mask.view(np.uint8), np.array([0.0, 1.0]), np.count_nonzero(mask) / voxels
    phases = Microstructure(image, inside=inside)
    table = checked_conductivities(conductivities, phases.values)
    return phases.labels(), table, float(table @ phases.fractions)


def _flux(potential: np.ndarray, conductance: np.ndarray) -> np.ndarray:
    """The mean of the currents through each voxel's two faces along the first axis."""
    series = 2 * conductance[1:] * conductance[:-1] / np.maximum(conductance[1:] + conductance[:-1], 1e-30)
    first, last = 2 * conductance[:1] * (1 - potential[:1]), 2 * conductance[-1:] * potential[-1:]
    faces = np.concatenate([first, -series * np.diff(potential, axis=0), last])
    return (faces[1:] + faces[:-1]) / 2
