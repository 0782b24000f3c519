"""Walls that are flat and lie along the axes, whose voxel faces are their true area.

A face belongs to one if, along each axis in its plane, it lies in a long run of faces that does not end in a
step of one voxel nearby. Such steps make the terraces of a curved or a tilted wall.
"""

import itertools
import math

import numpy as np

from recon.kernels.jit import kernel, lean_call
from recon.resources import over_range

BEYOND = -1  # The label of what is no specimen. A wall is taken to go on there.
LEAST_RUN, REACH = 6, 8
MARGIN = REACH + 1


def flat_walls(labels: np.ndarray, spacing: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """(2, labels): the area of each positive label's flat walls, and what `estimates` has made of them.

    `labels` has `MARGIN` further voxels on each side. `estimates` has an area for each pattern of 2×2(×2).
    """
    labels, ndim = np.ascontiguousarray(labels), labels.ndim
    strides, areas = np.array(labels.strides) // labels.itemsize, spacing.prod() / spacing
    corners = np.array([*itertools.product((0, 1), repeat=ndim)])
    bits = np.arange(len(estimates))[:, None] >> np.arange(len(corners)) & 1
    faces = [
        np.diff(bits.reshape(-1, *[2] * ndim), axis=axis + 1).reshape(len(bits), -1) for axis in range(ndim)
    ]
    shares = estimates / np.maximum(areas @ np.count_nonzero(faces, axis=2), 1e-30)
    rows = np.arange(math.prod(labels.shape[:-1])).reshape(labels.shape[:-1])
    starts = rows[(slice(MARGIN, -MARGIN),) * (ndim - 1)].ravel() * labels.shape[-1] + MARGIN
    width, bins = labels.shape[-1] - 2 * MARGIN, max(int(labels.max()), 1) + 1

    def part(first: int, end: int) -> np.ndarray:
        found = np.zeros((2, bins))
        for axis, area in enumerate(areas):
            along, cells = np.delete(strides, axis), -corners[corners[:, axis] == 0] @ strides
            geometry = strides[axis], along[0], along[-1], cells, corners @ strides
            found += area * _count(labels.ravel(), starts[first:end], width, *geometry, shares, bins)
        return found

    return np.asarray(np.sum(over_range(part, len(starts), (1 << 19) // width), axis=0))


@kernel
def _count(
    labels: np.ndarray,
    starts: np.ndarray,
    width: int,
    normal: int,
    u: int,
    v: int,
    cells: np.ndarray,
    corners: np.ndarray,
    shares: np.ndarray,
    bins: int,
) -> np.ndarray:
    found, is_likely, half = np.zeros((2, bins)), np.empty(width, np.uint8), LEAST_RUN // 2
    for start in starts:
        # A test that vectorises, and leaves few faces for the walk along their runs.
        low, high = labels[start:], labels[start + normal :]
        for x in range(width):
            is_likely[x] = (low[x] != high[x]) & (low[x] != BEYOND) & (high[x] != BEYOND)
        for step in (half * u, half * v):
            a, b = labels[start - step :], labels[start + normal - step :]
            c, d = labels[start + step :], labels[start + normal + step :]
            for x in range(width):
                is_likely[x] &= (
                    ((a[x] == low[x]) & (b[x] != low[x])) | ((b[x] == high[x]) & (a[x] != high[x]))
                    | ((c[x] == low[x]) & (d[x] != low[x])) | ((d[x] == high[x]) & (c[x] != high[x]))
                    | (min(min(a[x], b[x]), min(c[x], d[x])) == BEYOND)
                )  # fmt: skip
        for x in range(width):
            if not is_likely[x]:
                continue
            for at, out in ((start + x, normal), (start + x + normal, -normal)):
                phase = labels[at]
                if phase > 0 and _is_in_run(labels, at, out, u) and _is_in_run(labels, at, out, v):
                    found[0, phase] += 1
                    for cell in cells:
                        pattern, is_seen = 0, True
                        for bit, corner in enumerate(corners):
                            pattern |= (labels[start + x + cell + corner] == phase) << bit
                            is_seen &= labels[start + x + cell + corner] != BEYOND
                        found[1, phase] += is_seen * shares[pattern]
    return found


@lean_call
def _is_in_run(labels: np.ndarray, at: int, out: int, along: int) -> bool:
    """Of the face of voxel `at` towards `at + out`."""
    phase, length = labels[at], 1
    for step in (along, -along):
        for k in range(1, REACH + 1):
            here = at + k * step
            if labels[here] == BEYOND or labels[here + out] == BEYOND:
                length += REACH
                break
            if labels[here + out] == phase or labels[here] != phase:
                is_filled = labels[here] == phase
                further = labels[here + 2 * out] if is_filled else labels[here - out]
                if (labels[here + out] == phase) != is_filled or (
                    further != BEYOND and (further == phase) != is_filled
                ):
                    return False
                break
            length += 1
    return length >= LEAST_RUN
