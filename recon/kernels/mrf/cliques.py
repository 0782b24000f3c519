"""The patterns of 2×2(×2) voxels that a voxel is part of."""

import numpy as np

from recon.kernels.jit import inline, kernel

CENTRE = 13  # Of the 27 voxels around a cell, in raster order.


@kernel
def patterns_around(labels: np.ndarray, cells: np.ndarray, phases: int, wrap: bool) -> np.ndarray:
    """Each phase's pattern in the blocks that hold each of `cells` (ndim, n): (n, phases, blocks).

    `labels` has three axes. In block b the cell is corner b, and that bit is clear. In a block that
    crosses the border it is set.
    """
    ndim, count = cells.shape
    depth, height, width = labels.shape
    patterns = np.empty((count, phases, 1 << ndim), np.uint8)
    near = np.empty(phases + 1, np.int64)  # A bit for each voxel: of each phase, and last outside.
    for row in range(count):
        z0, y0, x0 = cells[0, row] * (ndim == 3), cells[-2, row], cells[-1, row]
        near[:] = 0
        if 0 < z0 < depth - 1 and 0 < y0 < height - 1 and 0 < x0 < width - 1:
            for k in range(9):
                z, y = np.uint64(z0 + k // 3 - 1), np.uint64(y0 + k % 3 - 1)
                for step in range(3):
                    near[labels[z, y, np.uint64(x0 + step - 1)]] |= 1 << 3 * k + step
        else:
            for k in range(27) if ndim == 3 else range(9, 18):
                z1, y1, x1 = z0 + k // 9 - 1, y0 + k // 3 % 3 - 1, x0 + k % 3 - 1
                is_inside = wrap or (0 <= z1 < depth and 0 <= y1 < height and 0 <= x1 < width)
                near[labels[z1 % depth, y1 % height, x1 % width] if is_inside else phases] |= 1 << k
        for block in range(1 << ndim):
            first = CENTRE - 9 * (block >> 2) - 3 * (block >> 1 & 1) - (block & 1)
            crosses = _corners(near[phases] >> first) != 0
            for phase in range(phases):
                patterns[row, phase, block] = (
                    _corners(near[phase] >> first) & ~(1 << block) | crosses << block
                )
    return patterns


@kernel
def summed_gains(gains: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """The sum over each cell's blocks of `gains` (phases, blocks, patterns): (n, phases)."""
    count, phases, blocks = patterns.shape
    total = np.zeros((count, phases), np.float32)
    for row in range(count):
        for phase in range(phases):
            for block in range(blocks):
                total[row, phase] += gains[phase, block, patterns[row, phase, block]]
    return total


@inline
def _corners(bits: int) -> int:
    """The pattern of the block that starts at the lowest of 3×3×3 `bits`."""
    return bits & 3 | bits >> 1 & 12 | bits >> 5 & 48 | bits >> 6 & 192
