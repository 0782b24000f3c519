"""The pore sizes, which a voxel changes within a small ball around it."""

import numpy as np

from recon.kernels.annealing.state import (
    DISTANCES,
    PLAIN,
    PORE_SIZE,
    State,
    Voxel,
    index_of,
    remember,
    voxel_at,
)
from recon.kernels.jit import lean, lean_call


@lean_call
def pore_sizes(s: State, v: Voxel, old: int, new: int) -> None:
    """Keeps each voxel's squared distance to another phase, or one more than the ball reaches.

    The counts are by the distance rounded down, and leave out what is beyond the ball.
    """
    if s.starts[PORE_SIZE, old] < 0 and s.starts[PORE_SIZE, new] < 0:
        return
    index = index_of(s, v, 0, 0, 0)
    _tally(s, index, old, -1)
    remember(s, DISTANCES, index, _nearest(s, v, new, 0))
    _tally(s, index, new, 1)
    for k in range(len(s.ball)):
        other, squared = index_of(s, v, s.ball[k, 0], s.ball[k, 1], s.ball[k, 2]), s.ball[k, 3]
        if other < 0 or squared > s.fields[DISTANCES, other]:
            continue
        phase = s.codes[PLAIN, other] >> 1
        if phase in (old, new) and s.starts[PORE_SIZE, phase] >= 0:
            _tally(s, other, phase, -1)
            remember(
                s,
                DISTANCES,
                other,
                squared if phase == old else _nearest(s, voxel_at(s, other), phase, squared),
            )
            _tally(s, other, phase, 1)


@lean
def _nearest(s: State, v: Voxel, phase: int, least: int) -> int:
    for k in range(len(s.ball)):
        if s.ball[k, 3] >= least:
            other = index_of(s, v, s.ball[k, 0], s.ball[k, 1], s.ball[k, 2])
            if other >= 0 and s.codes[PLAIN, other] >> 1 != phase:
                return s.ball[k, 3]
    return s.ball[-1, 3] + 1


@lean
def _tally(s: State, index: int, phase: int, sign: int) -> None:
    squared = s.fields[DISTANCES, index]
    if s.starts[PORE_SIZE, phase] >= 0 and squared <= s.ball[-1, 3]:
        s.delta[s.starts[PORE_SIZE, phase] + int(np.sqrt(squared)) - 1] += sign
