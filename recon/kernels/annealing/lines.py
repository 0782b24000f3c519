"""The targets that a voxel changes only along the lines through it, which are in `State.line`."""

import numpy as np

from recon.kernels.annealing.state import CHORDS, FSS, FSV, LAYERS, LINEAL_PATH, OUTSIDE, S2, State, Voxel
from recon.kernels.jit import lean


@lean
def _add_pairs(s: State, start: int, direction: int, code: int, ignored: int, sign: int) -> None:
    """Count the voxels on the line whose code is `code`, apart from its `ignored` bits."""
    if start >= 0:
        first, wanted, mask = (
            np.uint64(start + direction * s.lags),
            np.uint8(code | ignored),
            np.uint8(ignored),
        )
        for lag in range(np.uint64(s.lags)):
            found = np.int32(s.line[0, lag] | mask == wanted) + np.int32(s.line[1, lag] | mask == wanted)
            s.delta[first + lag] += np.int32(sign) * found


@lean
def two_point(s: State, direction: int, phase: int, sign: int) -> None:
    _add_pairs(s, s.starts[S2, phase], direction, 2 * phase, 1, sign)


@lean
def surface_pairs(s: State, direction: int, code: int, sign: int) -> None:
    """Fss and Fsv, for a voxel that takes or leaves `code`."""
    if code & 1:
        _add_pairs(s, s.starts[FSS, code >> 1], direction, code, 0, sign)
    _add_pairs(s, s.starts[FSV, code >> 1], direction, code ^ 1, 0, sign)


@lean
def layers(s: State, v: Voxel, direction: int, phase: int, sign: int) -> None:
    """Count the voxel in its group of layers: 0, 1, 2 to 3, 4 to 7, … voxels below a face."""
    depth, digits = min(v[2 - direction], s.shape[2 - direction] - 1 - v[2 - direction]), 0
    if s.starts[LAYERS, phase] >= 0 and depth < s.lags:
        while depth >> digits:
            digits += 1
        s.delta[s.starts[LAYERS, phase] + direction * s.lags + digits] += sign


@lean
def _run(s: State, side: int, phase: int) -> int:
    length = 0
    while length < s.lags and s.line[side, np.uint64(length)] >> 1 == phase:
        length += 1
    return length


@lean
def lineal_path(s: State, direction: int, phase: int, sign: int) -> None:
    """The segments that pass through the voxel and stay inside its run."""
    if s.starts[LINEAL_PATH, phase] >= 0:
        first = s.starts[LINEAL_PATH, phase] + direction * s.lags - 1
        ahead, behind = _run(s, 0, phase), _run(s, 1, phase)
        for lag in range(1, min(ahead + behind, s.lags) + 1):
            s.delta[np.uint64(first + lag)] += sign * (min(lag, ahead) + min(lag, behind) - lag + 1)


@lean
def chords(s: State, direction: int, phase: int, sign: int) -> None:
    """The voxel joins two chords into one. Those that are cut, or `lags` long, do not count."""
    if s.starts[CHORDS, phase] >= 0:
        first = s.starts[CHORDS, phase] + direction * s.lags - 1
        joined, is_whole = 1, True
        for side in range(2):
            length = _run(s, side, phase)
            ends = length < s.lags and s.line[side, length] != OUTSIDE
            if ends and length:
                s.delta[first + length] -= sign
            joined, is_whole = joined + length, is_whole and ends
        if is_whole and joined < s.lags:
            s.delta[first + joined] += sign
