"""What the annealing kernels work on, and how they read and change it.

Images are (z, y, x), with one layer in 2D. A voxel's code is 2·phase + 1 if it is known to be at a
surface, and else 2·phase. There is one copy of the codes for each direction, sheared so that every
line of that direction is contiguous.

A target is one function that, for one changed voxel, adds the change of its counts to `delta`.
Whatever else it changes goes through `remember`, so accepting and undoing are the same for all.
"""

from typing import NamedTuple

import numpy as np

from recon.kernels.jit import lean, prefetch

OUTSIDE = 255
PLAIN = 0  # The copy for the direction (0, 0, 1) is the image itself.
S2, LINEAL_PATH, CHORDS, FSS, FSV, LAYERS, C2, PORE_SIZE = range(8)
S2_RADIAL, FSS_RADIAL, FSV_RADIAL, C2_RADIAL = range(8, 12)
LABELS, DISTANCES, VISITS = range(3)  # Rows of `State.fields`.
JOURNAL, NEXT_LABEL, STAMP = range(3)  # Entries of `State.counters`.

Voxel = tuple[int, int, int]


class Disc(NamedTuple):
    """The displacements of the radial targets, row by row. See `radial`."""

    rows: np.ndarray  # (rows, 4): dz, dy, the largest |dx|, and the number of the row's middle displacement.
    by_distance: np.ndarray  # The displacements' numbers, nearest first.
    ends: np.ndarray  # (lags + 1,): where each rounded distance ends among those.
    maps: np.ndarray  # As `State.starts`: the row of `changes` for each target and phase, or −1.
    changes: np.ndarray  # (maps, displacements) int32: how a trial has changed the pairs at each.


class State(NamedTuple):
    shape: Voxel
    periodic: bool
    lags: int
    axes: int  # The first so many directions are the axes.
    tracks_surface: bool
    connected_phase: int  # No swap may cut a connection of this phase. −1 is none.
    steps: np.ndarray  # (directions, 3). The first entry that is not zero is 1.
    codes: np.ndarray  # (directions, voxels)
    starts: np.ndarray  # (targets, phases): where the counts of each begin, or −1 if it is none.
    residual: np.ndarray  # Each count less its target.
    weights: np.ndarray
    delta: np.ndarray
    line: np.ndarray  # (2, lags): the codes ahead of a voxel, and behind it.
    disc: Disc
    ball: np.ndarray  # (offsets, 4): dz, dy, dx and the squared distance, nearest first.
    fields: np.ndarray  # (3, voxels) int32, where a target needs them.
    journal: np.ndarray  # (entries, 3): the row, voxel and old value of each change to `fields`.
    queue: np.ndarray
    scratch: np.ndarray
    counters: np.ndarray


@lean
def voxel_at(s: State, index: int) -> Voxel:
    row, x = divmod(np.uint32(index), np.uint32(s.shape[2]))
    z, y = divmod(np.uint32(row), np.uint32(s.shape[1]))
    return np.int64(z), np.int64(y), np.int64(x)


@lean
def _wrapped(coordinate: int, side: int) -> int:
    return coordinate + side if coordinate < 0 else coordinate - side if coordinate >= side else coordinate


@lean
def index_of(s: State, v: Voxel, dz: int, dy: int, dx: int) -> int:
    """The voxel at an offset of at most one side from `v`, or −1 if that is outside."""
    depth, height, width = s.shape
    z, y, x = v[0] + dz, v[1] + dy, v[2] + dx
    if s.periodic:
        z, y, x = _wrapped(z, depth), _wrapped(y, height), _wrapped(x, width)
    elif not (0 <= z < depth and 0 <= y < height and 0 <= x < width):
        return -1
    return (z * height + y) * width + x


@lean
def along(s: State, v: Voxel, direction: int, lag: int) -> int:
    step = s.steps[direction]
    return index_of(s, v, lag * step[0], lag * step[1], lag * step[2])


@lean
def face_neighbour(s: State, v: Voxel, face: int) -> int:
    return along(s, v, face >> 1, 2 * (face & 1) - 1)


@lean
def _sheared(coordinate: int, shift: int, side: int) -> int:
    moved = coordinate - shift
    while moved < 0:
        moved += side
    while moved >= side:
        moved -= side
    return moved


@lean
def place(s: State, v: Voxel, direction: int) -> tuple[int, int, int]:
    """Where the line through `v` starts in the direction's copy, `v`'s place on it, and its length."""
    (z, y, x), (depth, height, width), step = v, s.shape, s.steps[direction]
    if step[0]:
        return (
            (_sheared(y, step[1] * z, height) * width + _sheared(x, step[2] * z, width)) * depth,
            z,
            depth,
        )
    if step[1]:
        return (z * width + _sheared(x, step[2] * y, width)) * height, y, height
    return (z * height + y) * width, x, width


@lean
def write_code(s: State, v: Voxel, code: int) -> None:
    for direction in range(len(s.steps)):
        start, at, _ = place(s, v, direction)
        s.codes[direction, np.uint64(start + at)] = code


@lean
def fetch_lines(s: State, v: Voxel) -> None:
    """Ask the memory for all the lines through `v` at once, so that the waits overlap."""
    for direction in range(len(s.steps)):
        start, at, length = place(s, v, direction)
        for end in (max(at - s.lags, 0), min(at + s.lags, length - 1)):
            prefetch(s.codes.ctypes.data + direction * s.codes.shape[1] + start + end)  # type: ignore[call-arg]


@lean
def read_line(s: State, v: Voxel, direction: int) -> None:
    """Fill `s.line` with the codes on both sides of `v`."""
    start, at, length = place(s, v, direction)
    codes, ahead, behind = s.codes[direction], min(s.lags, length - 1 - at), min(s.lags, at)
    if not s.periodic:  # A sheared line also ends where it leaves through a side.
        for axis in range(1, 3):
            step = s.steps[direction, axis]
            if step:
                before, after = v[axis], s.shape[axis] - 1 - v[axis]
                ahead, behind = (
                    min(ahead, after if step > 0 else before),
                    min(behind, before if step > 0 else after),
                )
    here, one = np.uint64(start + at), np.uint64(1)
    for lag in range(np.uint64(ahead)):
        s.line[0, lag] = codes[here + one + lag]
    for lag in range(np.uint64(behind)):
        s.line[1, lag] = codes[here - one - lag]
    for side in range(2):
        seen, sense = (behind, -1) if side else (ahead, 1)
        if s.periodic and seen < s.lags:
            start, at, _ = place(s, voxel_at(s, along(s, v, direction, sense * (seen + 1))), direction)
        for lag in range(seen, s.lags):
            s.line[side, np.uint64(lag)] = codes[start + at + sense * (lag - seen)] if s.periodic else OUTSIDE


@lean
def remember(s: State, row: int, index: int, value: int) -> None:
    """Set `fields[row, index]`, in a way that `forget` can undo."""
    entry = s.journal[s.counters[JOURNAL]]
    entry[0], entry[1], entry[2] = row, index, s.fields[row, index]
    s.counters[JOURNAL] += 1
    s.fields[row, index] = value


@lean
def forget(s: State) -> None:
    for at in range(s.counters[JOURNAL] - 1, -1, -1):
        s.fields[s.journal[at, 0], s.journal[at, 1]] = s.journal[at, 2]
