"""Creeping flow by the lattice Boltzmann method: D3Q19 or D2Q9, with two relaxation times.

The equilibrium is linear, as the Stokes equations are. The boundaries are those of `stokes`.
"""

import itertools
from dataclasses import replace

import numpy as np

from recon.errors import ReconError
from recon.kernels.cuda import namespace, to_host
from recon.kernels.transport.boltzmann import stream_and_collide
from recon.kernels.transport.rows import over_rows
from recon.resources import require_memory
from recon.transport.domain import Domain
from recon.transport.krylov import closing_in, no_convergence
from recon.transport.stokes import Creep

# Holding this product of the two relaxation times fixed makes the steady flow independent of the
# viscosity, and this value gives a slit of any width its exact flow rate (Ginzburg).
MAGIC = 1 / 8
TOLERANCE = 1e-3
MAX_STEPS = 500_000
BYTES_PER_CELL = 19 * 28


def stencil(ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """Velocities (directions, 3) and weights, ordered so that direction −1 − q opposes q."""
    steps = np.array(list(itertools.product((-1, 0, 1), repeat=3)))
    lengths = np.abs(steps).sum(axis=1)
    kept = lengths < 3 if ndim == 3 else steps[:, 1] == 0
    by_length = np.array([1 / 3, 1 / 18, 1 / 36] if ndim == 3 else [4 / 9, 1 / 9, 1 / 36])
    return steps[kept], by_length[lengths[kept]]


def streaming(pores: np.ndarray, velocities: np.ndarray, wrapped_axes: list[int]) -> np.ndarray:
    """Where each population comes from, as `stream_and_collide` wants it."""
    places = np.argwhere(pores)
    count, shape = len(places), np.array(pores.shape)
    require_memory(count * BYTES_PER_CELL, "Lattice Boltzmann", "Use solver=stokes or read.crop.")
    if count * len(velocities) >= 2**31:
        raise ReconError("Lattice Boltzmann holds at most 113 million pore voxels. Use read.crop.")
    index = np.full(pores.shape, -1, np.int32)
    index[pores] = np.arange(count)
    direction_of = np.zeros((3, 3, 3), int)
    direction_of[tuple(velocities.T)] = np.arange(len(velocities))

    is_wrapped = np.isin(range(3), wrapped_axes)

    def cell_behind(step: np.ndarray) -> np.ndarray:
        behind = places - step
        return index[tuple(np.where(is_wrapped, behind % shape, behind.clip(0, shape - 1)).T)]

    sources = np.empty((len(velocities), count), np.int32)
    for q, step in enumerate(velocities):
        cell = cell_behind(step)
        # A diagonal link is closed unless a path across faces runs beside it.
        beside = [cell_behind(step * axis) >= 0 for axis in np.eye(3, dtype=int) if step @ axis]
        is_open = (cell >= 0) & (np.any(beside, axis=0) if beside else True)
        mirrored = ((places - step < 0) | (places - step >= shape)) & ~is_wrapped
        source = direction_of[tuple(np.where(mirrored, -step, step).T)] * count + cell
        # Beyond an open face lies the mirror image, in which pressure changes its sign.
        source = np.where(mirrored[:, 0], ~source, source)
        sources[q] = np.where(is_open, source, (len(velocities) - 1 - q) * count + np.arange(count))
    return sources


def quickest_viscosity(pores: np.ndarray) -> float:
    """Momentum spreads over a pore as fast as pressure spreads over the image."""
    walls = sum(np.count_nonzero(np.diff(pores, axis=axis)) for axis in range(3))
    radius = 3 * np.count_nonzero(pores) / max(walls, 1)
    return float(np.clip(0.3 * radius**2 / len(pores), 0.01, 1.0))


def solve_boltzmann(
    domain: Domain,
    fields: bool,
    label: str,
    max_iterations: int | None = None,
    viscosity: float | None = None,
) -> Creep:
    """The residual is the larger of two relative numbers: how much the flow rate differs between
    planes, and how much the velocities have changed over the last tenth or more of the steps.
    """
    xp, domain = namespace(domain.open), replace(domain, open=to_host(domain.open))
    pores, limit = domain.open, max_iterations or MAX_STEPS
    viscosity = viscosity or quickest_viscosity(pores)
    rates = 1 / (3 * viscosity + 0.5), 1 / (MAGIC / (3 * viscosity) + 0.5)
    velocities, weights = stencil(domain.ndim)
    sources = streaming(pores, velocities, domain.wrapped_axes)
    lattice = *map(xp.asarray, (sources, velocities.astype(float), weights)), len(weights), rates
    # At rest, populations hold half the force after colliding. Any other start would leave a
    # momentum that flips its sign for ever.
    at_rest = np.repeat(1.5 * weights[:, None] * velocities[:, :1], sources.shape[1], axis=1)
    f, spare = xp.array(at_rest), xp.array(at_rest)
    planes, previous, steps, residual = np.nonzero(pores)[0], np.zeros(1), 0, 1.0
    with closing_in(label, TOLERANCE) as show:
        while residual > TOLERANCE:
            if steps >= limit:
                raise no_convergence(label, residual, TOLERANCE, steps)
            for _ in range(min(max(100, steps // 20 * 2), limit - steps)):
                over_rows(stream_and_collide, range(f.shape[1]), f, *lattice, spare, grain=5000)
                f, spare, steps = spare, f, steps + 1
            flow = velocities.T @ (to_host(f + spare) / 2 - at_rest) * viscosity
            flow_rates = np.bincount(planes, flow[0])
            change = np.linalg.norm(flow - previous) / np.linalg.norm(flow)
            residual = np.nan_to_num(max(change, flow_rates.std() / abs(flow_rates.mean())), nan=1)
            show(residual)
            previous = flow
    velocity = None
    if fields:
        velocity = list(np.zeros((3, *pores.shape), np.float32))
        for component, values in zip(velocity, flow, strict=True):
            component[pores] = values
    return Creep(
        float(flow[0].sum()) / pores.size, float(residual), steps, velocity, _unresolved(domain, flow)
    )


def _unresolved(domain: Domain, flow: np.ndarray) -> float:
    """The share of −u·∇²u that is in narrow throats. `flow` is (3, pore voxels)."""
    is_open, work = domain.padded(domain.open, 1), np.zeros(flow.shape[1])
    field = np.zeros(domain.open.shape, np.float32)
    for component in flow:
        field[domain.open] = component
        padded = domain.padded(field, 1)
        for axis, step in itertools.product(range(3), (-1, 1)):
            beside, is_pore = (
                np.roll(each, step, axis)[1:-1, 1:-1, 1:-1][domain.open] for each in (padded, is_open)
            )
            work += component * (component - np.where(is_pore, beside, -component))
    return float(work[domain.narrow_voxels()[domain.open]].sum() / work.sum())
