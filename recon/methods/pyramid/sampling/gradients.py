"""Drawing the top level to a profile of fractions. The levels below then give each part its own texture."""

from dataclasses import replace

import numpy as np

from recon.data.profiles import smoothed
from recon.methods.pyramid.codebook import to_families
from recon.methods.pyramid.sampling.cascade import Cascade
from recon.methods.pyramid.sampling.state import SamplingState, trimmed

TRIES = 24
GAIN, MAX_STEP, MAX_BIAS = 0.35, 2.0, 30.0
CELLS = 40  # A bias follows the mean of at least so many cells.


def draw_top_to(profile: np.ndarray, cascade: Cascade, state: SamplingState) -> np.ndarray:
    """Of some top grids with ever better biases, that whose local fractions are nearest to `profile`."""
    top, ndim = cascade.top, len(state.shape)
    codes, margin, cell = top.level.child_codes.astype(np.float32), state.margin(top.depth), 1 << top.depth
    wanted = _on_cells(profile, cell)
    sides = np.array([-(-side // cell) for side in state.shape])
    changes = np.array(profile.shape[:-1]) > 1
    width = (CELLS / sides[~changes].prod()) ** (1 / max(changes.sum(), 1)) / (2 * np.pi) ** 0.5
    blank = np.full(state.grid_shape(top.depth + 1), len(codes[0]), np.uint8)
    before = 2 * state.margin(top.depth + 1)
    around = [(before, 2 * whole - side - before) for whole, side in zip(blank.shape, sides, strict=True)]
    seed, bias, tries = state.rng.integers(2**63), np.zeros_like(wanted), []
    for done in range(TRIES):
        field = np.pad(np.broadcast_to(bias, (*sides, len(codes[0]))), [*around, (0, 0)], "edge")
        grid = cascade.split_top(
            blank, replace(state, rng=np.random.default_rng(seed)), to_families(field, ndim)
        )
        shares = codes[trimmed(grid, margin)]
        mean = smoothed(shares, wanted, width)
        miss = smoothed(wanted, wanted, width) - mean
        tries.append((float(np.square(miss).sum()), grid))
        response = smoothed(shares**2, wanted, width) - mean**2 + 0.2 * np.abs(miss) + 1e-4
        step = (
            GAIN * miss / response / (1 + done / 6)
        )  # Later steps are shorter, since they mostly follow chance.
        bias = np.clip(bias + step.clip(-MAX_STEP, MAX_STEP), -MAX_BIAS, MAX_BIAS)
    return min(tries, key=lambda attempt: attempt[0])[1]


def _on_cells(profile: np.ndarray, cell: int) -> np.ndarray:
    """Its means over cells of side `cell`, of which the last may be cut short."""
    for axis, side in enumerate(profile.shape[:-1]):
        starts = np.arange(0, side, cell)
        sizes = np.diff(starts, append=side).reshape(-1, *[1] * (profile.ndim - axis - 1))
        profile = np.add.reduceat(profile, starts, axis) / sizes
    return profile.astype(np.float32)
