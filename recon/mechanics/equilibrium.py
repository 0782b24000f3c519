"""Conjugate gradients for one load, preconditioned by the Green's operator of a uniform medium."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from recon.errors import ConvergenceError
from recon.mechanics.grid import StaggeredGrid

# Single precision is twice as fast. Where its true residual stalls, double precision goes on.
PRECISIONS = (torch.float32, torch.float64, torch.float64)
SINGLE_PRECISION_GAIN = 1e-6  # How far it can lower a residual.
LIMP = 1e-9  # A stiffness below this share of the softest solid's is none.


class Response(NamedTuple):
    """To one load. Means are (6,), in Voigt's order.

    `products` has ⟨ε : σ⟩ of this stress with the strain under each load so far that has the same boundaries.
    They are components of `stress` too, but their error is only the square of the residual.
    """

    strain: np.ndarray
    stress: np.ndarray
    products: dict[int, float]
    residual: float
    iterations: int
    von_mises: np.ndarray | None


class Solver:
    def __init__(
        self, labels: np.ndarray, moduli: np.ndarray, spacing: Sequence[float], periodic: bool, device: str
    ) -> None:
        """`labels` (z, y, x) are rows of `moduli` (phases, 2), which holds K and G."""
        bulk, shear = moduli.T
        self.labels = torch.as_tensor(labels, device=device)
        self.unit = float(shear.max())  # So that single precision serves moduli of any size.
        self.table = torch.as_tensor(np.stack([bulk - 2 * shear / 3, shear]) / self.unit, device=device)
        self.least_stiffness = LIMP * shear[shear > 0].min() / self.unit
        self.spacing, self.periodic = spacing, periodic
        self.displacements: dict[int, Tensor] = {}

    def respond(self, load: int, tolerance: float, max_iterations: int, fields: bool) -> Response | None:
        """None if the solid gives way under the load."""
        displacement, iterations = None, 0
        for dtype in PRECISIONS:
            lame, shear = self.table.to(dtype)[:, self.labels.int()]
            grid = StaggeredGrid(lame, shear, self.spacing, self.periodic, load)
            displacement = grid.zeros() if displacement is None else displacement.to(dtype)
            iterations += self._iterate(grid, displacement, tolerance, max_iterations - iterations)

            # The recursion's own residual drifts, so the one that counts is computed afresh.
            forces, stress = grid.forces(displacement), grid.means(grid.stresses(displacement))
            stiffness = _work(stress[load], displacement, forces, grid)
            if dtype == torch.float64 and stiffness < self.least_stiffness:
                return None
            residual = _mean_product(forces, grid.green(forces), grid) ** 0.5 / max(stiffness, 1e-300)
            if residual <= tolerance:
                shared = self.displacements if self.periodic or load < 3 else {}
                self.displacements = shared | {load: displacement}
                products = {
                    other: self.unit * _work(stress[other], displacement.to(dtype), forces, grid)
                    for other, displacement in self.displacements.items()
                }
                return Response(
                    grid.means(grid.strains(displacement)).cpu().numpy(),
                    self.unit * stress.cpu().numpy(),
                    products,
                    residual,
                    iterations,
                    self.unit * grid.von_mises(displacement).float().cpu().numpy() if fields else None,
                )
        raise ConvergenceError(
            f"The elastic solve did not converge: its residual is {residual:.1e} after {iterations} "
            f"iterations, and should be {tolerance:g}. The solid may hang on a few voxels, or the moduli "
            "differ too much. Try a larger image, or moduli of [0,0] for a phase that bears next to nothing."
        )

    def _iterate(self, grid: StaggeredGrid, displacement: Tensor, tolerance: float, most: int) -> int:
        """Improve `displacement` in place. Gives the number of iterations."""
        forces = grid.forces(displacement)
        direction = grid.green(forces)
        squared = _mean_product(forces, direction, grid)
        stiffness = _work(grid.means(grid.stresses(displacement))[grid.load], displacement, forces, grid)
        floor = SINGLE_PRECISION_GAIN * squared**0.5 if forces.dtype == torch.float32 else 0.0
        for iteration in range(most):
            # A little further than asked, so that the true residual passes too.
            if squared**0.5 <= max(0.9 * tolerance * stiffness, floor) or stiffness < self.least_stiffness:
                return iteration
            change = grid.forces(direction, is_loaded=False)
            if not (curvature := _mean_product(direction, change, grid, -1)):
                return iteration
            step = squared / curvature
            displacement.add_(direction, alpha=step)
            forces.add_(change, alpha=step)
            stiffness -= step * squared  # Each step lowers the energy by this much.
            correction = grid.green(forces)
            previous, squared = squared, _mean_product(forces, correction, grid)
            direction = correction.add_(direction, alpha=squared / previous)
        return most


def _work(mean_stress: Tensor, displacement: Tensor, forces: Tensor, grid: StaggeredGrid) -> float:
    """⟨ε : σ⟩ of a stress with the strain of `displacement`. `mean_stress` is along that strain's load.

    With the stress's own strain it is the energy, which is never below the true stiffness. The mean stress
    alone may be, short of equilibrium.
    """
    return float(mean_stress) - float(displacement @ forces) / grid.shear.numel()


def _mean_product(first: Tensor, second: Tensor, grid: StaggeredGrid, sign: int = 1) -> float:
    """Of a force and a displacement, for one voxel. It is negative by rounding alone."""
    return max(sign * float(first @ second), 0.0) / grid.shear.numel()
