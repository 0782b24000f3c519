"""How often each of the 256 patterns of 2×2×2 voxels occurs."""

from typing import Any

import numpy as np

from recon.kernels import cuda
from recon.kernels.jit import kernel
from recon.resources import over_range


def configurations(mask: Any) -> Any:
    """The histogram of patterns. Bit 4·dz + 2·dy + dx of a pattern is the voxel at that corner."""
    xp = cuda.namespace(mask)
    voxels = xp.ascontiguousarray(mask).view(np.uint8)
    if cuda.on_device(mask):
        counts, blocks = xp.zeros(256, np.int64), cuda.blocks_for(mask.size)
        cuda.launch("descriptors/configurations.cu", "configurations", blocks, voxels, *mask.shape, counts)
        return counts
    grain = (1 << 18) // mask[0].size
    return np.sum(over_range(lambda a, b: _count(voxels, a, b), len(mask) - 1, grain), axis=0)


@kernel
def _count(voxels: np.ndarray, z0: int, z1: int) -> np.ndarray:
    _, height, width = voxels.shape
    counts = np.zeros((4, 256), np.int64)  # Equal patterns in a row do not wait on one counter.
    column = np.empty(width, np.uint8)
    patterns = np.empty(max(width - 1, 0), np.uint8)
    for z in range(z0, z1):
        for y in range(height - 1):
            a, b, c, d = voxels[z, y], voxels[z, y + 1], voxels[z + 1, y], voxels[z + 1, y + 1]
            for x in range(width):
                column[x] = (a[x] != 0) | (b[x] != 0) << 2 | (c[x] != 0) << 4 | (d[x] != 0) << 6
            following = column[1:]
            for x in range(width - 1):
                patterns[x] = column[x] | following[x] << 1
            for x in range(width - 1):
                counts[np.uint64(x & 3), patterns[x]] += 1
    return counts.sum(axis=0)
