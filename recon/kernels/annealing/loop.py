"""Trial swaps under the Metropolis rule. loop.cu is its twin.

Random numbers depend on the key and the trial's number alone, and energies are whole numbers, so
neither the order of a sum nor the processor changes a decision.
"""

import numpy as np

from recon.kernels.annealing import clusters, lines, radial
from recon.kernels.annealing.candidates import ACCEPTANCE, propose, random
from recon.kernels.annealing.pore_sizes import pore_sizes
from recon.kernels.annealing.state import (
    C2,
    JOURNAL,
    PLAIN,
    STAMP,
    VISITS,
    State,
    Voxel,
    face_neighbour,
    fetch_lines,
    forget,
    read_line,
    voxel_at,
    write_code,
)
from recon.kernels.jit import kernel, lean, lean_call, lean_kernel

# Quantiles of the exponential distribution: a rise in energy is accepted below T times one of them.
LENIENCIES = -np.log((np.arange(4096) + 0.5) / 4096)
ACCEPTED, RISES, RISES_ACCEPTED, TOTAL_RISE = range(4)  # Entries of a tally.


@lean
def _recode(s: State, v: Voxel, old: int, new: int) -> None:
    """Give a voxel another code, and count what that changes along its lines."""
    turns = old >> 1 != new >> 1
    for direction in range(len(s.steps) if turns else s.axes):
        read_line(s, v, direction)
        if turns:
            lines.two_point(s, direction, old >> 1, -1)
            lines.two_point(s, direction, new >> 1, 1)
        if turns and direction < s.axes:
            for phase, sign in ((old >> 1, -1), (new >> 1, 1)):
                lines.lineal_path(s, direction, phase, sign)
                lines.chords(s, direction, phase, sign)
                lines.layers(s, v, direction, phase, sign)
        if s.tracks_surface and direction < s.axes:
            lines.surface_pairs(s, direction, old, -1)
            lines.surface_pairs(s, direction, new, 1)
    if len(s.disc.changes):
        for code, sign in ((old, -1), (new, 1)):
            if turns:
                radial.two_point(s, v, code >> 1, sign)
            radial.surface_pairs(s, v, code, sign)
    write_code(s, v, new)


@lean_call
def _mark_surface(s: State, v: Voxel, counts: bool) -> None:
    """Bring the surface bits of `v` and of its neighbours up to date."""
    for face in range(-1, 2 * s.axes):
        index = face_neighbour(s, v, face) if face >= 0 else (v[0] * s.shape[1] + v[1]) * s.shape[2] + v[2]
        if index < 0:
            continue
        here, old, is_surface = voxel_at(s, index), np.int64(s.codes[PLAIN, index]), False
        for side in range(2 * s.axes):
            other = face_neighbour(s, here, side)
            is_surface |= other >= 0 and s.codes[PLAIN, other] >> 1 != old >> 1
        if is_surface != old & 1:
            if counts:
                _recode(s, here, old, old ^ 1)
            else:
                write_code(s, here, old ^ 1)


@lean
def _turn(s: State, index: int, new: int, is_wide: bool) -> None:
    """Give a voxel another phase, and propose the change to every target."""
    v, code = voxel_at(s, index), np.int64(s.codes[PLAIN, index])
    old = code >> 1
    if is_wide:
        clusters.leave_cluster(s, v, old)
    _recode(s, v, code, 2 * new + (code & 1))
    if s.tracks_surface:
        _mark_surface(s, v, True)
    if is_wide:
        clusters.join_cluster(s, v, new)
        pore_sizes(s, v, old, new)


@lean
def _undo(s: State, index: int, phase: int) -> None:
    v = voxel_at(s, index)
    write_code(s, v, 2 * phase + (s.codes[PLAIN, index] & 1))
    if s.tracks_surface:
        _mark_surface(s, v, False)


def anneal(s: State, key: int, first: int, rounds: int, moves: int, temperature: float) -> np.ndarray:
    """`rounds` rounds of `moves` trials, numbered from `first`. Gives their tally.

    With a negative temperature nothing is accepted, which measures the rises in energy.
    """
    tally, swaps = np.zeros(4), np.empty((moves, 2), np.int64)
    if s.counters[STAMP] > 1 << 30:
        s.fields[VISITS], s.counters[STAMP] = 0, 0
    is_wide = bool(s.starts[C2:].max() >= 0)
    _run(s, key, first, rounds, swaps, temperature, is_wide, tally)
    return tally


@lean_kernel
def _run(
    s: State,
    key: int,
    first: int,
    rounds: int,
    swaps: np.ndarray,
    temperature: float,
    is_wide: bool,
    tally: np.ndarray,
) -> None:
    for trial in range(first, first + rounds * len(swaps), len(swaps)):
        propose(s, key, trial, swaps)
        for move in range(len(swaps)):
            p, q = swaps[move, 0], swaps[move, 1]
            if q < 0:
                continue
            a, b = np.int64(s.codes[PLAIN, p] >> 1), np.int64(s.codes[PLAIN, q] >> 1)
            s.counters[JOURNAL] = 0
            fetch_lines(s, voxel_at(s, p))
            fetch_lines(s, voxel_at(s, q))
            for index, phase in ((p, b), (q, a)):
                _turn(s, index, phase, is_wide)
            if is_wide:
                radial.bin_pairs(s)
            rise = 0
            for k in range(len(s.delta)):
                change = np.float64(s.delta[k])
                rise += np.int64(s.weights[k] * (change * (2 * np.float64(s.residual[k]) + change)))
            leniency = LENIENCIES[random(key, trial + move, ACCEPTANCE) & 4095]
            accepted = temperature >= 0 and rise <= temperature * leniency
            for k in range(len(s.delta) * accepted):
                s.residual[k] += s.delta[k]
            for k in range(len(s.delta)):
                s.delta[k] = 0
            if not accepted:
                _undo(s, q, b)
                _undo(s, p, a)
                forget(s)
            tally[ACCEPTED] += accepted
            if rise > 0:
                tally[RISES] += 1
                tally[RISES_ACCEPTED] += accepted
                tally[TOTAL_RISE] += rise


@kernel
def shear(s: State, codes: np.ndarray) -> None:
    """Fill every direction's copy from the plain `codes`."""
    for index in range(len(codes)):
        write_code(s, voxel_at(s, index), codes[index])
