"""C2, following the clusters as they merge and split.

Searches start from all the neighbours of a changed voxel at once, and stop when one is left
running. So only the smaller pieces are ever walked, and a spanning cluster costs no more.
"""

import numpy as np

from recon.kernels.annealing import radial
from recon.kernels.annealing.state import (
    C2,
    C2_RADIAL,
    LABELS,
    NEXT_LABEL,
    PLAIN,
    STAMP,
    VISITS,
    State,
    Voxel,
    along,
    face_neighbour,
    index_of,
    remember,
    voxel_at,
)
from recon.kernels.jit import lean, lean_call

GROUP, PENDING = 0, 1  # Rows of `State.scratch`, with a column for each search.


@lean
def _is_followed(s: State, phase: int) -> bool:
    return bool(s.starts[C2, phase] >= 0 or s.starts[C2_RADIAL, phase] >= 0)


@lean_call
def leave_cluster(s: State, v: Voxel, phase: int) -> None:
    if not _is_followed(s, phase):
        return
    _relabel(s, index_of(s, v, 0, 0, 0), 0, phase)
    found, survivor = _search(s, v, phase, False)
    for at in range(found):
        group = s.scratch[GROUP, s.fields[VISITS, s.queue[at]] & 7]
        if group != survivor:
            _relabel(s, s.queue[at], s.counters[NEXT_LABEL] + group, phase)
    s.counters[NEXT_LABEL] += 6


@lean_call
def join_cluster(s: State, v: Voxel, phase: int) -> None:
    if not _is_followed(s, phase):
        return
    found, survivor = _search(s, v, phase, True)
    label = s.fields[LABELS, s.queue[survivor]] if found else s.counters[NEXT_LABEL]
    s.counters[NEXT_LABEL] += 1
    for at in range(found):
        if s.fields[LABELS, s.queue[at]] != label:
            _relabel(s, s.queue[at], label, phase)
    _relabel(s, index_of(s, v, 0, 0, 0), label, phase)


@lean_call
def _relabel(s: State, index: int, label: int, phase: int) -> None:
    v, before = voxel_at(s, index), s.fields[LABELS, index]
    radial.cluster_pairs(s, v, phase, before, -1)
    radial.cluster_pairs(s, v, phase, label, 1)
    for axis in range(s.axes if s.starts[C2, phase] >= 0 else 0):
        first = s.starts[C2, phase] + axis * s.lags - 1
        for sense in (-1, 1):
            for lag in range(1, s.lags + 1):
                other = along(s, v, axis, sense * lag)
                if other < 0:
                    break
                theirs = s.fields[LABELS, np.uint64(other)]
                if theirs:
                    s.delta[first + lag] += np.int32(theirs == label) - np.int32(theirs == before)
    remember(s, LABELS, index, label)


@lean_call
def _search(s: State, v: Voxel, phase: int, one_a_cluster: bool) -> tuple[int, int]:
    """Breadth-first searches from the neighbours of `v`, which join when they meet.

    Gives how many voxels are in `s.queue`, and the search that was still running.
    """
    s.counters[STAMP] += 8
    stamp, groups, pending, found = s.counters[STAMP], s.scratch[GROUP], s.scratch[PENDING], 0
    for face in range(2 * s.axes):
        other = face_neighbour(s, v, face)
        is_new = other >= 0 and s.codes[PLAIN, other] >> 1 == phase and s.fields[LABELS, other] > 0
        for earlier in range(found):
            same = s.fields[LABELS, s.queue[earlier]] == s.fields[LABELS, other]
            is_new = is_new and s.queue[earlier] != other and not (one_a_cluster and same)
        if is_new:
            s.queue[found], s.fields[VISITS, other] = other, stamp + found
            groups[found], pending[found] = found, 1
            found += 1
    searches, running, done = found, found, 0
    while running > 1:
        index = s.queue[done]
        group, here = groups[s.fields[VISITS, index] & 7], voxel_at(s, index)
        for face in range(2 * s.axes):
            other = face_neighbour(s, here, face)
            if other < 0 or s.fields[LABELS, other] != s.fields[LABELS, index]:
                continue
            if s.fields[VISITS, other] & ~7 != stamp:
                s.queue[found], s.fields[VISITS, other] = other, stamp + group
                found, pending[group] = found + 1, pending[group] + 1
            theirs = groups[s.fields[VISITS, other] & 7]
            if theirs != group:
                pending[group], pending[theirs], running = (pending[group] + pending[theirs], 0, running - 1)
                for k in range(searches):
                    groups[k] = group if groups[k] == theirs else groups[k]
        pending[group], done = pending[group] - 1, done + 1
        if not pending[group]:
            running -= 1
            if not running:  # The last two met, and ended, in one voxel.
                return found, group
    survivor = 0
    for k in range(searches):
        survivor = k if pending[k] else survivor
    return found, survivor
