"""The exact Euclidean distance transform, axis by axis.

Each pass looks only as far as the nearest wall found so far, a whole row at a time. That beats the
linear-time algorithms until pores are hundreds of voxels wide.
"""

from typing import Any

import numpy as np

from recon.kernels import cuda
from recon.kernels.jit import kernel
from recon.resources import over_range

FAR = np.float32(1e30)
SOURCE = cuda.Source("descriptors/distances.cu")
VOXELS_A_LAUNCH = 1 << 24  # Where walls are far, more could trip a display's watchdog.


def squared_distance_transform(mask: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """float32: from each voxel of `mask` to the nearest one outside it. The border is no wall."""
    volume, sizes = (np.ascontiguousarray(mask).reshape(-1, *mask.shape[-2:]), [spacing[0], *spacing[-2:]])
    out, grain = np.empty(volume.shape, np.float32), (1 << 17) // volume[0].size
    over_range(lambda lo, hi: _in_planes(volume, sizes[1], sizes[2], out, lo, hi), len(out), grain)
    if mask.ndim == 3:
        grain = (1 << 17) // volume[:, 0].size
        over_range(lambda lo, hi: _across_planes(out, sizes[0], lo, hi), mask.shape[1], grain)
    return out.reshape(mask.shape)


def transform_on_device(mask: Any, spacing: np.ndarray, periodic: bool) -> Any:
    """As `squared_distance_transform`, in two arrays of float32 whatever the shape."""
    xp, grid = cuda.cupy(), SOURCE.struct("Grid", sides=cuda.grid(mask.shape)[0], is_periodic=periodic)
    source, out = xp.ascontiguousarray(mask).view(np.uint8), xp.empty(mask.shape, np.float32)
    for axis, step in zip((2, 1, 0), spacing[::-1].tolist(), strict=False):
        name, axes = ("along_rows", ()) if axis == 2 else ("across_rows", (axis,))
        for first in range(0, mask.size, VOXELS_A_LAUNCH):
            count = min(VOXELS_A_LAUNCH, mask.size - first)
            SOURCE.launch(name, cuda.blocks_for(count), grid, source, out, *axes, float(step), first, count)
        source, out = out, xp.empty_like(out) if axis == 2 else source
    return source


@kernel
def _in_planes(mask: np.ndarray, dy: float, dx: float, out: np.ndarray, lo: int, hi: int) -> None:
    _, height, width = mask.shape
    rows, gaps = np.empty((height, width), np.float32), np.empty(width, np.int32)
    for z in range(lo, hi):
        for y in range(height):
            gap = width
            for x in range(width):
                gaps[x] = gap = (gap + 1) * mask[z, y, x]
            gap = width
            for x in range(width - 1, -1, -1):
                gaps[np.uint64(x)] = gap = min(gap + 1, gaps[np.uint64(x)])
            for x in range(width):
                rows[y, x] = (gaps[x] * dx) ** 2 if gaps[x] < width else FAR
        _spread(rows, dy, out[z])


@kernel
def _across_planes(out: np.ndarray, dz: float, lo: int, hi: int) -> None:
    depth, _, width = out.shape
    rows, result = np.empty((depth, width), np.float32), np.empty((depth, width), np.float32)
    for y in range(lo, hi):
        for z in range(depth):
            for x in range(width):
                rows[z, x] = out[z, y, x]
        _spread(rows, dz, result)
        for z in range(depth):
            for x in range(width):
                out[z, y, x] = result[z, x]


@kernel
def _spread(rows: np.ndarray, step: float, out: np.ndarray) -> None:
    """out[i] = min over j of rows[j] + (step · (i − j))²"""
    count, width = rows.shape
    for i in range(count):
        best = out[i]
        for x in range(width):
            best[x] = rows[i, x]
        for k in range(1, max(i + 1, count - i)):
            cost, open_ = np.float32((k * step) ** 2), np.int32(0)
            before, after = rows[i - k if i >= k else i], rows[i + k if i + k < count else i]
            for x in range(width):
                open_ |= np.int32(best[x] > cost)
                best[x] = min(best[x], min(before[x], after[x]) + cost)
            if not open_:
                break
