"""Choosing the voxels that a trial swaps."""

import numpy as np

from recon.kernels.annealing.state import PLAIN, State, face_neighbour, index_of, voxel_at
from recon.kernels.jit import lean

MOST_DRAWS = 8192  # If none of so many faces is on an interface, the trial is dropped.
SECOND_VOXEL, ACCEPTANCE = 60, 120  # The numbers of a trial's random draws for these.
ANYWHERE = 64  # One trial in so many takes any two voxels, so that a new cluster can start.
# Sets of the 3×3×3 voxels around one, with bit 9z + 3y + x for each.
FACES = 1 << 4 | 1 << 10 | 1 << 12 | 1 << 14 | 1 << 16 | 1 << 22
BEFORE_LAST_X, BEFORE_LAST_Y = 0o333333333, 0o077077077


@lean
def random(key: int, trial: int, draw: int) -> int:
    """63 bits of SplitMix64."""
    x = np.uint64(key) + np.uint64(trial * 128 + draw) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.int64((x ^ x >> np.uint64(31)) >> np.uint64(1))


@lean
def _find(s: State, key: int, trial: int, draw: int, phase: int, beside: int) -> tuple[int, int]:
    """A voxel of `phase` with a neighbour of phase `beside`, and that phase. −1 is any.

    Every piece of the interface is as likely, since voxels and faces are drawn until a pair fits.
    """
    codes, size, stream = s.codes[PLAIN], s.codes.shape[1], random(key, trial, draw)
    is_anywhere, row, layer = trial % ANYWHERE == 0, s.shape[2], s.shape[2] * s.shape[1]
    for attempt in range(MOST_DRAWS):
        bits = random(stream, 0, attempt)
        index, face = (bits >> 32) * size >> 31, (bits & 0xFFFF) * 2 * s.axes >> 16
        if is_anywhere:
            other = (bits & 0x7FFFFFFF) * size >> 31
        elif s.periodic:
            other = face_neighbour(s, voxel_at(s, index), face)
        else:  # Whether that lies beyond a face of the image is asked last, since it takes divisions.
            stride = 1 + (face >> 1 & 1) * (row - 1) + (face >> 2) * (layer - 1)  # With no branch to guess.
            other = min(max(index + (2 * (face & 1) - 1) * stride, 0), size - 1)
        a, b = codes[np.uint64(index)] >> 1, codes[np.uint64(other)] >> 1
        fits = (a != b) & ((phase < 0) | ((a == phase) & (b == beside)) | ((b == phase) & (a == beside)))
        if fits and (is_anywhere or face_neighbour(s, voxel_at(s, index), face) >= 0):
            return (other, a) if b == phase else (index, b)
    return -1, -1


@lean
def is_bridge(s: State, index: int) -> bool:
    """Whether the voxel is of `connected_phase`, and nothing else nearby joins its face neighbours."""
    codes, v, members = s.codes[PLAIN], voxel_at(s, index), 0
    if codes[index] >> 1 != s.connected_phase:
        return False
    for z in range(3 - s.axes, s.axes):
        for k in range(9):
            other = index_of(s, v, z - 1, k // 3 - 1, k % 3 - 1)
            if other >= 0 and other != index and codes[np.uint64(other)] >> 1 == s.connected_phase:
                members |= 1 << 9 * z + k
    touching, before = members & FACES, 0
    reached = touching & -touching
    while reached != before:
        before = reached
        along_x = (reached & BEFORE_LAST_X) << 1 | reached >> 1 & BEFORE_LAST_X
        along_y = (reached & BEFORE_LAST_Y) << 3 | reached >> 3 & BEFORE_LAST_Y
        reached |= (along_x | along_y | reached << 9 | reached >> 9) & members
    return touching & ~reached != 0


@lean
def _is_near(s: State, first: int, second: int) -> bool:
    """Whether changing one voxel could alter what changing the other does to the counts."""
    v, w = voxel_at(s, first), voxel_at(s, second)
    a, b, c = abs(v[0] - w[0]), abs(v[1] - w[1]), abs(v[2] - w[2])
    if s.periodic:
        a, b, c = min(a, s.shape[0] - a), min(b, s.shape[1] - b), min(c, s.shape[2] - c)
    most, least, slack = max(a, b, c), min(a, b, c), 2 * s.tracks_surface
    middle = a + b + c - most - least
    return most <= s.lags + slack and least <= slack and (middle <= slack or most - middle <= 4 * slack)


@lean
def propose(s: State, key: int, trial: int, swaps: np.ndarray) -> None:
    """Fill `swaps` with pairs of voxels. One that is near an earlier pair is dropped (−1)."""
    for move in range(len(swaps)):
        first, wanted = _find(s, key, trial + move, 0, -1, -1)
        second = (
            -1
            if first < 0
            else _find(s, key, trial + move, SECOND_VOXEL, wanted, s.codes[PLAIN, first] >> 1)[0]
        )
        if second >= 0 and s.connected_phase >= 0 and (is_bridge(s, first) or is_bridge(s, second)):
            second = -1
        swaps[move, 0], swaps[move, 1] = first, second
    for move in range(len(swaps) - 1, 0, -1):
        for earlier in range(move):
            for k in range(4):
                is_open = swaps[move, 1] >= 0 and swaps[earlier, 1] >= 0
                if is_open and _is_near(s, swaps[move, k & 1], swaps[earlier, k >> 1]):
                    swaps[move, 1] = -1
