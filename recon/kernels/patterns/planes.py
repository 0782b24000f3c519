"""The patterns of a thresholded plane."""

import numpy as np

from recon.kernels.jit import kernel


@kernel
def resampled_mask(field: np.ndarray, level: float, step_y: float, step_x: float, out: np.ndarray) -> None:
    """Where `field` (y, x) is below `level`, interpolated on a grid with the given steps."""
    places = np.arange(out.shape[1]) * step_x
    lefts, shares = places.astype(np.uint64), (places % 1).astype(np.float32)
    line = np.empty(field.shape[1], np.float32)
    for y in range(out.shape[0]):
        top, share = int(y * step_y), np.float32(y * step_y % 1)
        upper, lower = field[top], field[top + 1]
        for x in range(len(line)):
            line[x] = upper[x] + share * (lower[x] - upper[x])
        for x in range(out.shape[1]):
            left = line[lefts[x]]
            out[y, x] = left + shares[x] * (line[lefts[x] + np.uint64(1)] - left) < level


@kernel
def count_in_image(mask: np.ndarray, spacing: int, counts: np.ndarray) -> None:
    """Add to `counts` (512,) the 3×3 patterns that lie wholly inside `mask` (y, x), which holds 0 and 1.

    Patterns that hold any other value are left out.
    """
    height, width = mask.shape
    columns = np.empty(width, np.uint32)
    for y in range(height - 2 * spacing):
        a, b, c = mask[y], mask[y + spacing], mask[y + 2 * spacing]
        for x in range(width):
            columns[x] = a[x] + 2 * b[x] + 4 * c[x] if a[x] | b[x] | c[x] < 2 else 512
        middle, right = columns[spacing:], columns[2 * spacing :]
        for x in range(width - 2 * spacing):
            pattern = np.uint64(columns[x] | middle[x] << 3 | right[x] << 6)
            if pattern < 512:
                counts[pattern] += 1
