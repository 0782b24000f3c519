"""Stokes flow on a staggered grid: pressures in voxels, and velocities on the faces between them.

A unit force along the first axis drives a fluid of unit viscosity. Solid walls hold it (no slip).
The sides are mirrors, or periodic. On the two open faces the pressure is fixed and the flow is normal.
"""

from typing import Any, NamedTuple

import numpy as np

from recon.kernels.cuda import namespace
from recon.transport.algebra import blend, dot, matrix_and_transpose
from recon.transport.domain import Domain
from recon.transport.krylov import minres
from recon.transport.multigrid import Multigrid
from recon.transport.network import Network, Nodes

TOLERANCE = 2e-3
MAX_ITERATIONS = 3000


class Creep(NamedTuple):
    permeability: float
    residual: float
    iterations: int
    velocity: list[np.ndarray] | None  # Three components at the voxels' centres.
    unresolved: float  # As `Flow` has it.


class Faces:
    """The faces between two pore voxels. The three components' grids are stacked along axis 0."""

    def __init__(self, domain: Domain) -> None:
        xp, self.length = namespace(domain.open), len(domain.open)
        self.stride = (self.length + 3) // 2 * 2
        stacked = xp.zeros((3, self.stride, *domain.open.shape[1:]), bool)
        # Face k of a component lies between voxels k − 1 and k of its axis.
        through = np.pad(domain.open, ((1, 1), (0, 0), (0, 0)), "edge")
        stacked[0, : self.length + 1] = through[1:] & through[:-1]
        for axis in (1, 2):
            stacked[axis, : self.length] = domain.open & np.roll(domain.open, 1, axis)
            np.moveaxis(stacked[axis], axis, 0)[0] &= axis in domain.wrapped_axes
        self.nodes = Nodes.of(stacked.reshape(-1, *stacked.shape[2:]), domain.wrapped_axes)
        self.component, depth = np.divmod(self.nodes.places[:, 0], self.stride)
        self.ahead = np.column_stack([depth, self.nodes.places[:, 1:]])
        self.behind = self.ahead - xp.eye(3, dtype=np.int32)[self.component]
        # A face on the inlet or the outlet has half its control volume inside the image.
        self.volume = np.where((self.component == 0) & (depth % self.length == 0), 0.5, 1.0)

    def viscous_network(self, domain: Domain) -> tuple[Network, np.ndarray]:
        """Minus the Laplacian of each component, and the share of each face that the flow passes through.

        Between flat walls the velocity is a parabola. Differences between voxels take it for a straight line
        beside a wall, which gives a slit of width h too much flow by 2 / h². Narrowing the faces there by a
        sixth leaves 1 / (3 h³), and keeps the equations symmetric. That is done where a wall is flat over
        four voxels. Elsewhere the steps, which a smooth wall lacks, hold back about as much as is in excess.
        """
        xp, pores = namespace(domain.open), domain.padded(domain.open, 3).ravel()
        strides = np.cumprod([1, *(side + 6 for side in domain.open.shape[:0:-1])])[::-1]
        ahead = ((self.ahead + 3) * xp.asarray(strides)).sum(axis=1)
        along, drags = xp.asarray(strides)[self.component], xp.asarray([0.0, 1.5, 2.0])
        behind = ahead - along
        factors, ground = 1 / domain.spacing**2, xp.zeros(len(self.nodes))
        apertures = xp.ones(len(ground), np.float32)
        for axis, side in enumerate(domain.open.shape):
            is_normal, walls = self.component == axis, xp.zeros(len(ground), np.float32)
            for step in (-1, 1):
                shift, place = step * strides[axis], self.ahead[:, axis] + step
                solids = 2 - pores[ahead + shift].view(np.int8) - pores[behind + shift]
                # A flat wall is half a voxel away. At a step, so is half of it, and the other half
                # is a voxel away: there the next face lies on the solid.
                drag = drags[solids]
                is_flat = solids == 2
                for further in (ahead + along, behind - along):
                    is_flat &= pores[further] & ~pores[further + shift]
                walls += is_flat
                closed = (axis > 0 and axis not in domain.wrapped_axes) & ((place == 0) | (place == side))
                if axis == 0:
                    drag[(place < 0) | (place == side)] = 2
                ground += factors[axis] * np.where(is_normal, (solids > 0) | closed, drag * self.volume)
            apertures *= np.where(is_normal, 1, 1 - walls / 6)
        conductances = np.column_stack([np.ones_like(ground), self.volume, self.volume])
        return Network.on(self.nodes, conductances, factors, ground), apertures

    def cells(self, pressures: Nodes) -> tuple[np.ndarray, np.ndarray]:
        """The pressure node behind each face and the one ahead. −1 is outside the image."""
        behind, ahead = (pressures.index[tuple(places.T + 1)] for places in (self.behind, self.ahead))
        return behind, ahead

    def centred(self, velocities: np.ndarray) -> list[np.ndarray]:
        grids = self.nodes.spread(velocities).reshape(3, self.stride, -1, self.nodes.index.shape[2] - 2)
        # The last face of a closed side is at rest, like the first that the roll brings there.
        return [(g + np.roll(g, -1, axis))[: self.length] / 2 for axis, g in enumerate(grids)]


def solve_stokes(
    domain: Domain, fields: bool, label: str, max_iterations: int | None = None, tolerance: float = TOLERANCE
) -> Creep:
    faces, pressures = Faces(domain), Nodes.of(domain.open, domain.wrapped_axes)
    (viscous, apertures), count = faces.viscous_network(domain), len(faces.nodes)
    sides = faces.cells(pressures)
    xp = namespace(domain.open)
    slopes = xp.asarray(1 / domain.spacing, np.float32)[faces.component] * apertures
    gradient, divergence = matrix_and_transpose(
        np.column_stack(sides), np.column_stack([-slopes, slopes]), len(pressures)
    )
    unstick = Multigrid(viscous, gain=1.4)

    # The pressure's own equation is the identity over short distances and Darcy's law over long
    # ones, with each face as mobile as a unit force on every face would make it.
    mobility = np.maximum(unstick(faces.volume), 1 / viscous.diagonal)
    seep = Multigrid(_darcy_network(faces, pressures, mobility * slopes**2))

    def multiply(x: Any) -> Any:
        forces = viscous.multiply(x[:count])
        blend(forces, 1, gradient(x[count:]), 1)
        return np.concatenate([forces, divergence(x[:count])])

    def precondition(r: Any) -> Any:
        pressure = seep(r[count:])
        blend(pressure, 1, r[count:], 1)
        return np.concatenate([unstick(r[:count]), pressure])

    force = np.pad(faces.volume * apertures * (faces.component == 0), (0, len(pressures)))
    solution = minres(multiply, precondition, force, tolerance, max_iterations or MAX_ITERATIONS, label)
    velocities = solution.x[:count]
    work = velocities * viscous.multiply(velocities)
    is_narrow = np.pad(pressures.at(domain.narrow_voxels()), (0, 1))
    unresolved = dot(work, is_narrow[sides[0]] / 2 + is_narrow[sides[1]] / 2) / float(work.sum())
    velocity = faces.centred(velocities) if fields else None
    return Creep(
        solution.work / domain.open.size, solution.residual, solution.iterations, velocity, unresolved
    )


def _darcy_network(faces: Faces, pressures: Nodes, mobility: np.ndarray) -> Network:
    behind, ahead = faces.cells(pressures)
    inner = (behind >= 0) & (ahead >= 0)
    forward = namespace(inner).zeros((len(pressures), 3), np.float32)
    forward[behind[inner], faces.component[inner]] = mobility[inner]
    ground = np.bincount(np.maximum(behind, ahead)[~inner], 2 * mobility[~inner], len(pressures))
    return Network.on(pressures, forward, (1, 1, 1), ground)
