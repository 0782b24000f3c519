"""The isotropic targets of the lattice-point method (Jiao, 2014): all pairs, binned by their distance.

A changed voxel adds its pairs to a map of displacements, in rows that vectorise. The maps are binned once
for each trial, however many voxels it has changed.
"""

import numpy as np

from recon.kernels.annealing.state import (
    C2_RADIAL,
    FSS_RADIAL,
    FSV_RADIAL,
    LABELS,
    PLAIN,
    S2_RADIAL,
    State,
    Voxel,
    index_of,
)
from recon.kernels.jit import lean, lean_call


@lean_call
def _add_pairs(
    s: State, v: Voxel, row: int, values: np.ndarray, wanted: int, ignored: int, sign: int
) -> None:
    """Count the voxels around `v` whose value is `wanted`, apart from its `ignored` bits."""
    if row < 0:
        return
    changes, x, width = s.disc.changes[row], v[2], s.shape[2]
    mask, match, weight = np.int32(ignored), np.int32(wanted | ignored), np.int32(sign)
    for k in range(len(s.disc.rows)):
        dz, dy, reach, middle = s.disc.rows[k, 0], s.disc.rows[k, 1], s.disc.rows[k, 2], s.disc.rows[k, 3]
        line = index_of(s, v, dz, dy, -x)
        if line < 0:
            continue
        for turn in range(-1 * s.periodic, 1 + s.periodic):  # On a torus, the row goes on beyond each side.
            first, last = max(x - reach, turn * width), min(x + reach + 1, (turn + 1) * width)
            source, target = np.uint64(line + first - turn * width), np.uint64(middle + first - x)
            for at in range(np.uint64(max(last - first, 0))):
                is_pair = np.int32(np.int32(values[source + at]) | mask) == match
                changes[target + at] += weight if is_pair else np.int32(0)


@lean
def two_point(s: State, v: Voxel, phase: int, sign: int) -> None:
    _add_pairs(s, v, s.disc.maps[S2_RADIAL, phase], s.codes[PLAIN], 2 * phase, 1, sign)


@lean
def surface_pairs(s: State, v: Voxel, code: int, sign: int) -> None:
    """Fss and Fsv, for a voxel that takes or leaves `code`."""
    if code & 1:
        _add_pairs(s, v, s.disc.maps[FSS_RADIAL, code >> 1], s.codes[PLAIN], code, 0, sign)
    _add_pairs(s, v, s.disc.maps[FSV_RADIAL, code >> 1], s.codes[PLAIN], code ^ 1, 0, sign)


@lean
def cluster_pairs(s: State, v: Voxel, phase: int, label: int, sign: int) -> None:
    """C2, for a voxel that joins or leaves the cluster `label`. 0 is none."""
    if label:
        _add_pairs(s, v, s.disc.maps[C2_RADIAL, phase], s.fields[LABELS], label, 0, sign)


@lean_call
def bin_pairs(s: State) -> None:
    """Move the maps' counts into `delta`."""
    disc = s.disc
    for target in range(S2_RADIAL, C2_RADIAL + 1):
        for phase in range(disc.maps.shape[1]):
            if disc.maps[target, phase] < 0:
                continue
            changes = disc.changes[disc.maps[target, phase]]
            for lag in range(s.lags):
                total = 0
                for k in range(np.uint64(disc.ends[lag]), np.uint64(disc.ends[lag + 1])):
                    total += changes[disc.by_distance[k]]
                s.delta[s.starts[target, phase] + lag] += total
            for k in range(np.uint64(len(changes))):
                changes[k] = 0
