"""Relative permeability: two fluids at rest in capillary equilibrium, each then made to flow by itself."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from recon import progress
from recon.errors import ReconError
from recon.image.masks import VoxelSize
from recon.transport.capillarity import PoreSpace
from recon.transport.diffusion import diffuse
from recon.transport.flow import flow

LASTING = 1.2  # A state that holds over such a ratio of pressures is a step of the curve.
LEAST_GAP = 0.4  # Between any others, as a share of their even spacing.
TOLERANCE = 0.03  # Of the solves. Their results are then right to about 0.2 %.


class Displacement(NamedTuple):
    """The states of one process, in their order. Each attribute is an array (states,).

    Attributes
    ----------
    radius : ndarray
        The mean radius of the meniscus, in voxels.
    saturation : ndarray
        The wetting fluid's share of all pores.
    wetting, nonwetting : ndarray
        Each fluid's permeability, over that of all pores.
    resistivity_index : ndarray
        The conductivity of all pores over that of the wetting fluid. It is infinite once that is cut off.

    Examples
    --------
    >>> slit = np.pad(np.ones((8, 4)), [(0, 0), (1, 1)])
    >>> relative_permeability(slit, "y").drainage.nonwetting.tolist()
    [0.0, 1.0]
    """

    radius: NDArray[np.float64]
    saturation: NDArray[np.float64]
    wetting: NDArray[np.float64]
    nonwetting: NDArray[np.float64]
    resistivity_index: NDArray[np.float64]


class RelativePermeability(NamedTuple):
    """What `relative_permeability` gives.

    Attributes
    ----------
    drainage, imbibition : Displacement
        Imbibition starts where drainage ends. If no path crosses the image, they have NaN for all transport.

    Examples
    --------
    >>> doublet = np.pad(np.ones((13, 13)), [(24, 24), (6, 6)])
    >>> doublet[:, 12] = doublet[[3, 57], 2:12] = doublet[3:58, 2] = 1  # A narrow way around a wide pore.
    >>> relative_permeability(doublet, "y").residual_saturation > 0.5
    True
    """

    drainage: Displacement
    imbibition: Displacement

    @property
    def residual_saturation(self) -> float:
        """Of the non-wetting fluid that imbibition leaves trapped."""
        return float(1 - self.imbibition.saturation[-1])

    @property
    def crossover_saturation(self) -> float | None:
        """The wetting fluid's, at which both flow alike in drainage."""
        lead = self.drainage.nonwetting - self.drainage.wetting
        return float(np.interp(0, lead, self.drainage.saturation)) if lead[-1] > 0 else None

    @property
    def saturation_exponent(self) -> float | None:
        """Archie's n in I = S^−n, fitted to the states of drainage that conduct."""
        conducts = np.isfinite(index := self.drainage.resistivity_index)
        x, y = np.log(self.drainage.saturation[conducts]), np.log(index[conducts])
        return float(-(x @ y) / (x @ x)) if x.any() else None


def relative_permeability(
    mask: Any,
    axis: str,
    saturations: int = 10,
    *,
    solver: str = "stokes",
    voxel_size: VoxelSize = None,
    device: str = "cpu",
    periodic: bool = False,
    inside: Any = None,
) -> RelativePermeability:
    """Drain the pores from the first face along `axis`, and let the wetting fluid back in.

    Drainage is that of `drainage`. In imbibition the wetting fluid enters by the same face, and fills each
    pore that it has reached at that pore's entry pressure. What it cuts off from the last face is trapped.
    Each fluid's flow is solved with the other as a wall.

    Parameters
    ----------
    mask : array or Microstructure, (y, x) or (z, y, x)
        Non-zero in the pores.
    axis : {"z", "y", "x"}
    saturations : int
        How many states of each process are solved, beside its first. Fewer if it has few steps.
    solver, voxel_size, device, periodic, inside
        As for `flow`.

    Returns
    -------
    RelativePermeability

    Examples
    --------
    >>> slits = np.repeat([0, 1, 0, 1, 0], [1, 4, 1, 8, 1]) * np.ones((6, 1))
    >>> found = relative_permeability(slits, "y").drainage
    >>> found.saturation.round(2).tolist(), found.wetting.round(2).tolist()
    ([1.0, 0.33, 0.0], [1.0, 0.11, 0.0])
    """
    if saturations < 1:
        raise ReconError(f"saturations={saturations} is not valid. Give a count from 1 up.")
    voxel_size = getattr(mask, "voxel_size", None) if voxel_size is None else voxel_size
    space = PoreSpace(mask, axis, voxel_size, periodic, inside)
    pores, total = space.pores, max(int(space.pores.sum()), 1)
    # The squared radius of the meniscus up to which each voxel holds the non-wetting fluid.
    drained = space.covered(space.reached(space.entries, 0))
    held = space.retreating()
    held[space.reached(held, -1) < held] = np.inf
    where: dict[str, Any] = {"voxel_size": voxel_size, "device": device, "periodic": periodic}
    where["tolerance"] = TOLERANCE

    def permeability(fluid: np.ndarray) -> float:
        return flow(fluid, axis, solver, **where).permeability

    def conductivity(fluid: np.ndarray) -> float:
        return diffuse(fluid, axis, **where).conductivity

    with progress.shown_by(None):
        whole = np.array([permeability(pores), conductivity(pores)])

    def state(field: np.ndarray, level: float) -> list[float]:
        invaded = field >= level
        wetting = pores & ~invaded
        with progress.shown_by(None), np.errstate(divide="ignore", invalid="ignore"):
            flows = np.array([permeability(wetting), permeability(invaded)]) / whole[0]
            return [level**0.5, np.count_nonzero(wetting) / total, *flows, whole[1] / conductivity(wetting)]

    def along(name: str, first: list[float], field: np.ndarray, levels: np.ndarray) -> Displacement:
        states = [first]
        with progress.track(f"{name} along {axis}", len(levels)) as advance:
            for level in levels:
                states.append(state(field, level))
                advance(len(states) - 1)
        return Displacement(*np.transpose(states))

    full = [np.inf, 1.0, *([1.0, 0.0, 1.0] if whole[0] else [np.nan] * 3)]
    first = along("drainage", full, drained, _levels(drained, saturations)[-2::-1])
    last = [column[-1] for column in first]
    return RelativePermeability(first, along("imbibition", last, held, _levels(held, saturations)[1:]))


def _levels(field: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` + 1, rising from the least to infinity. The states `field >= level` are evenly spread."""
    levels, voxels = np.unique(field[(field > 0) & (field < np.inf)], return_counts=True)
    levels = np.append(levels.astype(float), np.inf)
    shares = np.append(0.0, voxels.cumsum() / voxels.sum())
    lasting = np.append(np.inf, levels[1:] / levels[:-1]) ** 0.5
    # A pore fills in a few steps, of which the voxels make all but the last. Those soon pass.
    steady: list[int] = []
    for k in np.argsort(-lasting, kind="stable"):
        if lasting[k] > LASTING or np.abs(shares[steady] - shares[k]).min() > LEAST_GAP / count:
            steady.append(k)
    chosen, others = steady[:2], np.array(steady[2:], int)
    for _ in range(min(count - 1, len(others))):
        chosen.append(others[np.abs(shares[others, None] - shares[chosen]).min(axis=1).argmax()])
    return levels[sorted(chosen)]
