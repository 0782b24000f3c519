"""The patterns of 2×2(×2) voxels that a voxel is part of."""

import numpy as np

from recon.kernels.jit import kernel

OUTSIDE = 255


@kernel
def patterns_around(labels: np.ndarray, cells: np.ndarray, phases: int, wrap: bool) -> np.ndarray:
    """Each phase's pattern in the blocks that hold each of `cells` (ndim, n): (n, phases, blocks).

    `labels` has three axes. In block b the cell is corner b, and that bit is clear. In a block that
    crosses the border it is set.
    """
    ndim, count = cells.shape
    depth, height, width = labels.shape
    patterns = np.zeros((count, phases, 1 << ndim), np.uint8)
    near = np.empty(27, np.uint8)
    for row in range(count):
        z0, y0, x0 = cells[0, row] * (ndim == 3), cells[-2, row], cells[-1, row]
        for k in range(27):
            z, y, x = z0 + k // 9 - 1, y0 + k // 3 % 3 - 1, x0 + k % 3 - 1
            if 0 <= z < depth and 0 <= y < height and 0 <= x < width:
                near[k] = labels[z, y, x]
            else:
                near[k] = labels[z % depth, y % height, x % width] if wrap else OUTSIDE
        for block in range(1 << ndim):
            first = 13 - _place(block)
            for corner in range(1 << ndim):
                phase = near[first + _place(corner)]
                if phase == OUTSIDE:
                    patterns[row, :, block] = 1 << block
                    break
                patterns[row, phase, block] |= (corner != block) << corner
    return patterns


@kernel
def _place(corner: int) -> int:
    return 9 * (corner >> 2) + 3 * (corner >> 1 & 1) + (corner & 1)
