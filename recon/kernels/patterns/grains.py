"""Distances to packed grains, and the patterns of a thresholded field."""

import numpy as np

from recon.kernels.jit import float_kernel, kernel


@float_kernel
def nearest_two(
    centres: np.ndarray, radii: np.ndarray, box: np.ndarray, z: float, reach: float, out: np.ndarray
) -> None:
    """Fill `out` (2, y, x) with the signed distances to the nearest grain's surface and to the next one's.

    The plane lies at height `z` in a periodic `box`, whose cross-section it covers. Distances end at `reach`.
    """
    height, width = out.shape[1:]
    step_y, step_x = box[1] / height, box[2] / width
    out[:] = reach
    for grain in range(len(radii)):
        radius = radii[grain]
        dz = (z - centres[grain, 0] + radius + reach) % box[0] - radius - reach
        while dz < radius + reach:  # A box may be so thin that several of a grain's images cut the plane.
            half = np.sqrt(max((radius + reach) ** 2 - dz**2, 0.0))
            y, x = centres[grain, 1], centres[grain, 2]
            for row in range(int(np.ceil((y - half) / step_y)), int(np.floor((y + half) / step_y)) + 1):
                across = dz**2 + (row * step_y - y) ** 2
                span = np.sqrt(max((radius + reach) ** 2 - across, 0.0))
                first, second = out[0, row % height], out[1, row % height]
                start = int(np.ceil((x - span) / step_x))
                at = start % width
                for column in range(start, int(np.floor((x + span) / step_x)) + 1):
                    distance = np.sqrt(across + (column * step_x - x) ** 2) - radius
                    second[at] = min(second[at], max(first[at], distance))
                    first[at] = min(first[at], distance)
                    at = at + 1 if at + 1 < width else 0
            dz += box[0]


@kernel
def resampled_mask(field: np.ndarray, level: float, step_y: float, step_x: float, out: np.ndarray) -> None:
    """Where the periodic `field` (y, x) is below `level`, interpolated on a grid with the given steps."""
    height, width = field.shape
    places = np.arange(out.shape[1]) * step_x
    lefts, shares = places.astype(np.int64) % width, (places % 1).astype(np.float32)
    line = np.empty(width + 1, np.float32)
    for y in range(out.shape[0]):
        top, share = int(y * step_y), np.float32(y * step_y % 1)
        upper, lower = field[top % height], field[(top + 1) % height]
        for x in range(width):
            line[x] = upper[x] + share * (lower[x] - upper[x])
        line[width] = line[0]
        for x in range(out.shape[1]):
            left = line[lefts[x]]
            out[y, x] = left + shares[x] * (line[lefts[x] + 1] - left) < level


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
