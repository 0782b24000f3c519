"""Drainage by inscribed balls (Hazlett, 1995; Hilpert and Miller, 2001), at a gap's own curvature."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recon.errors import ReconError
from recon.image.masks import VoxelSize, as_mask, spacing_of
from recon.image.microstructure import axis_names
from recon.kernels.descriptors.balls import covering_radii
from recon.kernels.descriptors.distances import squared_distance_transform
from recon.kernels.descriptors.flooding import bodies, flood
from recon.kernels.descriptors.gaps import half_widths
from recon.transport.domain import checked_axes, on_host, share_inside

MERCURY_TENSION, MERCURY_ANGLE = 0.485, 140.0  # N/m and degrees, against air.
STEPS_TO_A_SLIT = 16  # From a tube's radius to twice that. They keep the curve's points few.
PORE_REACH = 3  # In its radii: a pore has its corners, but not all of a long throat.


@dataclass(frozen=True, repr=False)
class Drainage:
    """A capillary-pressure curve. Radii are in voxels, of the shortest voxel side.

    Attributes
    ----------
    radius, saturation : ndarray, (steps,)
        The falling mean radius of the meniscus, and the share of all pores that the invading fluid then
        fills.
    critical_radius : float or None
        That of the largest ball that passes from the inlet to the opposite face. None if none does.
    pressure_of_unit_radius : float or None
        In Pa. None if the voxel size is not known, and so are all pressures then.
    field : ndarray of float32, of the image's shape, or None
        With `fields`: the saturation at which each voxel is filled, and 0 if it never is.
    breakthrough_radius : float or None
        The meniscus's as the fluid crosses. It is `critical_radius` in a tube, and twice that in a slit.

    Examples
    --------
    >>> slit = np.pad(np.ones((5, 3)), [(0, 0), (1, 1)])
    >>> found = drainage(slit, "y", voxel_size=10, surface_tension=0.07, contact_angle=180)
    >>> found.critical_radius, round(found.entry_pressure)
    (2.0, 3500)
    """

    radius: NDArray[np.float64]
    saturation: NDArray[np.float64]
    critical_radius: float | None
    pressure_of_unit_radius: float | None = None
    field: NDArray[np.float32] | None = None
    breakthrough_radius: float | None = None

    @property
    def pressure(self) -> NDArray[np.float64] | None:
        """In Pa, for each `radius`."""
        return None if self.pressure_of_unit_radius is None else self.pressure_of_unit_radius / self.radius

    @property
    def entry_pressure(self) -> float | None:
        """In Pa: at which the first pore on the inlet fills."""
        return self._pressure_at(float(self.radius[0]) if len(self.radius) else None)

    @property
    def breakthrough_pressure(self) -> float | None:
        """In Pa: at which the fluid passes the critical throat, and crosses the image."""
        return self._pressure_at(self.breakthrough_radius)

    def saturation_at(self, radius: Any) -> NDArray[np.float64]:
        """Once the meniscus has shrunk to `radius`, a number or an array."""
        return np.append(0.0, self.saturation)[np.searchsorted(-self.radius, np.negative(radius), "right")]

    def __repr__(self) -> str:
        return f"<Drainage of {len(self.radius)} steps, with a critical radius of {self.critical_radius}>"

    def _pressure_at(self, radius: float | None) -> float | None:
        return self.pressure_of_unit_radius / radius if radius and self.pressure_of_unit_radius else None


def drainage(
    mask: Any,
    axis: str,
    *,
    voxel_size: VoxelSize = None,
    surface_tension: float = MERCURY_TENSION,
    contact_angle: float = MERCURY_ANGLE,
    periodic: bool = False,
    inside: Any = None,
    fields: bool = False,
) -> Drainage:
    """Force a fluid that does not wet the solid into the pores, from the first face along `axis`.

    A pore fills at the pressure P = γ |cos θ| (1/r₁ + 1/r₂), once the fluid has reached it. r₁ is the radius
    of the ball that fits, and r₂ half the gap's width: r₁ in a tube, and infinite in a slit or in 2D. A ball
    reaches to the centre of the nearest solid voxel. Nothing is trapped, as in a vacuum.

    Parameters
    ----------
    mask : array or Microstructure, (y, x) or (z, y, x)
        Non-zero in the pores.
    axis : {"z", "y", "x"}
    voxel_size : float or sequence of float, optional
        In µm. By default the image's own. Pressures need it.
    surface_tension : float
        γ in N/m. By default mercury's.
    contact_angle : float
        θ in degrees, through either fluid. By default mercury's.
    periodic : bool
        Whether the opposite sides join. Otherwise they are no walls, and let nothing in.
    inside : array of bool, optional
        Where the specimen is. Its edge is a wall. By default the image's own.
    fields : bool
        Whether to give the saturation field too.

    Returns
    -------
    Drainage

    Examples
    --------
    >>> bottle = [[0, 0, 1, 0, 0], [0, 0, 1, 0, 0], [0, 1, 1, 1, 0], [0, 1, 1, 1, 0], [0, 1, 1, 1, 0]]
    >>> found = drainage(bottle, "y")
    >>> found.radius.tolist(), found.saturation.tolist()
    ([1.0], [1.0])
    """
    voxel_size = getattr(mask, "voxel_size", None) if voxel_size is None else voxel_size
    unit = pressure_of_unit_radius(np.ndim(mask), voxel_size, surface_tension, contact_angle)
    space = PoreSpace(mask, axis, voxel_size, periodic, inside)
    pores, menisci = space.pores, space.reached(space.entries, 0)
    filled, passing = space.covered(menisci), float(menisci.take(-1, space.axis).max())
    balls = space.reached(space.balls, 0) if pores.ndim == 3 else menisci  # In 2D a meniscus is its ball.
    ball = float(balls.take(-1, space.axis).max())
    squares, counts = np.unique(filled[filled > 0], return_counts=True)
    saturation = counts[::-1].cumsum() / max(np.count_nonzero(pores), 1)
    field = None
    if fields:
        field = np.zeros(pores.shape, np.float32)
        field[filled > 0] = saturation[::-1][np.searchsorted(squares, filled[filled > 0])]
    radius = np.sqrt(squares[::-1], dtype=float)
    return Drainage(radius, saturation, ball**0.5 or None, unit, field, passing**0.5 or None)


def check_fluid(surface_tension: float, contact_angle: float) -> None:
    if not 0 < surface_tension < math.inf:
        raise ReconError(f"surface_tension={surface_tension} is not valid. Give a positive number, in N/m.")
    if not 0 <= contact_angle <= 180 or contact_angle == 90:
        raise ReconError(
            f"contact_angle={contact_angle:g} is not valid. Give degrees from 0 to 180, but not 90, at which "
            "there is no capillary pressure."
        )


def pressure_of_unit_radius(
    ndim: int, voxel_size: VoxelSize, surface_tension: float, contact_angle: float
) -> float | None:
    """In Pa."""
    check_fluid(surface_tension, contact_angle)
    if voxel_size is None:
        return None
    metres = 1e-6 * float(spacing_of(voxel_size, ndim).min())
    return (ndim - 1) * surface_tension * abs(math.cos(math.radians(contact_angle))) / metres


class PoreSpace:
    """The squared radii of each voxel's inscribed ball (`balls`), and of its meniscus (`entries`)."""

    def __init__(self, mask: Any, axis: str, voxel_size: VoxelSize, periodic: bool, inside: Any) -> None:
        inside, pores = share_inside(mask, inside)[0], as_mask(on_host(mask))
        self.pores = pores = pores if inside is None else pores & inside
        self.axis = axis_names(pores.ndim).index(checked_axes([axis], pores.ndim)[0])
        if pores.all():
            raise ReconError("The image has no solid, so it has no capillary pressure. Check `phase`.")
        sizes = spacing_of(voxel_size, pores.ndim)
        self._spacing = spacing = sizes / sizes.min()
        self._wraps = wraps = [periodic and other != self.axis for other in range(pores.ndim)]
        self.balls = squared_distance_transform(pores, spacing)
        # Walls and balls beyond a periodic side count too, as far as the largest ball reaches.
        margins = np.minimum(float(self.balls.max()) ** 0.5 // spacing + 1, pores.shape).astype(int) * wraps
        self._margins, self._inner = margins, tuple(map(slice, margins, margins + pores.shape))
        if periodic:
            self.balls = squared_distance_transform(self._continued(pores), spacing)[self._inner]
        self.entries = _squared_mean_radii(self.balls, spacing, wraps) if pores.ndim == 3 else self.balls

    def _continued(self, array: np.ndarray) -> np.ndarray:
        return np.pad(array, np.column_stack([self._margins] * 2), "wrap") if any(self._wraps) else array

    def reached(self, radii: np.ndarray, face: int) -> np.ndarray:
        """The narrowest radius on the widest path to each voxel, from the first (0) or the last (−1) face."""
        is_seed = np.zeros(radii.shape, bool)
        np.moveaxis(is_seed, self.axis, 0)[face] = radii.take(face, self.axis) > 0
        return flood(radii, np.flatnonzero(is_seed), radii[is_seed], self._wraps).levels

    def retreating(self) -> np.ndarray:
        """The meniscus at which a wetting front from the first face takes each voxel, were nothing trapped.

        A pore fills as a whole, at its widest meniscus. So the front takes the path of the narrowest pores.
        """
        labels = bodies(self.balls, self._wraps)
        widest = np.zeros(labels.max() + 1, self.entries.dtype)
        np.maximum.at(widest, labels[self.pores], self.entries[self.pores])
        filling = np.minimum(widest[labels], self.covered(self.entries, PORE_REACH))
        # The reach does not go through walls.
        filling = flood(filling, np.flatnonzero(self.pores), self.entries[self.pores], self._wraps).levels
        # A flood finds the widest path, so it is given the ranks from the widest down.
        falling = np.append(0, np.unique(filling[self.pores])[::-1]).astype(filling.dtype)
        ranks = np.searchsorted(-falling[1:], -filling, "right") * self.pores
        return np.asarray(falling[self.reached(ranks.astype(filling.dtype), 0).astype(int)])

    def covered(self, menisci: np.ndarray, reach: float = 1) -> np.ndarray:
        """For each voxel, the largest of `menisci` whose ball holds it, if that is `reach` times as wide."""
        sizes, values = map(self._continued, (reach**2 * np.minimum(self.balls, menisci), menisci))
        shape, spacing = (-1, *sizes.shape[-2:]), self._spacing[[0, -2, -1]]
        return covering_radii(sizes.reshape(shape), spacing, values.reshape(shape)).reshape(sizes.shape)[
            self._inner
        ]


def _squared_mean_radii(squared: np.ndarray, spacing: np.ndarray, wraps: list[bool]) -> np.ndarray:
    """Of the meniscus that enters each voxel: 2 / (1/r₁ + 1/r₂)."""
    radii, entries = np.sqrt(squared), squared.copy()
    widths = half_widths(radii, spacing, np.array(wraps))
    is_gap = widths > radii
    gains = np.log2(2 / (1 + radii[is_gap] / widths[is_gap]))
    entries[is_gap] *= 4 ** (np.round(gains * STEPS_TO_A_SLIT) / STEPS_TO_A_SLIT)
    return entries
