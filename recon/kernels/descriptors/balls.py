"""Painting each voxel with the largest inscribed ball that covers it."""

import itertools
from typing import Any

import numpy as np

from recon.kernels import cuda
from recon.kernels.descriptors.distances import SOURCE
from recon.kernels.jit import inline, kernel
from recon.resources import in_threads, over_range

OPEN = 1 - 1e-6  # A ball holds the voxels strictly nearer than its radius, despite rounding.
SLAB = 16
PAINTED_A_LAUNCH = 1 << 32  # Voxels at most. More could trip a display's watchdog.


def covering_radii(squared: np.ndarray, spacing: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
    """The squared radius of the largest ball over each voxel, given 3D squared distances.

    If the balls have other `values`, it is the largest of those.
    """
    values = squared if values is None else values
    norms, reaches = _reach_table(float(squared.max()), spacing, squared.shape)
    parts = over_range(lambda a, b: _centres(squared, values, norms, reaches, a, b), len(squared))
    centres, out = np.concatenate(parts), values.copy()
    in_threads(
        lambda z: _paint(squared, values, centres, spacing, z, min(z + SLAB, len(out)), out),
        range(0, len(out), SLAB),
    )
    return out


def covering_radii_on_device(squared: Any, spacing: np.ndarray, periodic: bool) -> Any:
    """As `covering_radii`."""
    xp, largest = cuda.cupy(), float(squared.max())
    norms, reaches = map(xp.asarray, _reach_table(largest, spacing, squared.shape))
    out, is_centre = xp.zeros_like(squared), xp.empty(squared.shape, np.uint8)
    balls = SOURCE.struct(
        "Balls",
        {"squared": squared, "norms": norms, "reaches": reaches, "out": out.view(np.int32)},
        grid=cuda.grid(squared.shape, periodic),
        kinds=len(norms),
        **dict(zip(("dz", "dy", "dx"), spacing, strict=True)),
    )
    SOURCE.launch("find_centres", cuda.blocks_for(squared.size), balls, is_centre)
    centres = xp.flatnonzero(is_centre)
    together = 1 + int(PAINTED_A_LAUNCH / np.prod(2 * np.minimum(largest**0.5 / spacing, squared.shape) + 1))
    for first in range(0, len(centres), together):
        SOURCE.launch("paint", len(some := centres[first : first + together]), balls, some, threads=64)
    return out


def _reach_table(
    largest: float, spacing: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """For each ball, how far its voxels lie from each kind of neighbour of its centre, squared."""
    counts = np.minimum(np.sqrt(largest) // spacing + 1, shape).astype(int)

    def squares(step: tuple[int, ...]) -> np.ndarray:
        axes = [((np.arange(n) + d) * h) ** 2 for n, d, h in zip(counts, step, spacing, strict=True)]
        return (axes[0][:, None, None] + axes[1][:, None] + axes[2]).ravel()

    norms, place = np.unique(squares((0, 0, 0)), return_inverse=True)
    reaches = np.zeros((8, len(norms)))
    for row, step in zip(reaches, itertools.product((0, 1), repeat=3), strict=True):
        np.maximum.at(row, place, squares(step))
    return norms, np.maximum.accumulate(reaches, axis=1).T.copy()


@kernel
def _centres(
    squared: np.ndarray, values: np.ndarray, norms: np.ndarray, reaches: np.ndarray, z0: int, z1: int
) -> np.ndarray:
    """Flat indices of the voxels whose balls lie in no larger neighbour's ball, and not on a plateau."""
    depth, height, width = squared.shape
    found = []
    for z in range(z0, z1):
        for y in range(height):
            for x in range(width):
                radius2 = squared[z, y, x]
                if radius2 == 0 or (_is_lowest(squared, z, y, x) and _is_lowest(values, z, y, x)):
                    continue
                ball, is_covered = np.searchsorted(norms, radius2 * OPEN) - 1, False
                for k in range(max(z - 1, 0), min(z + 2, depth)):
                    for j in range(max(y - 1, 0), min(y + 2, height)):
                        for i in range(max(x - 1, 0), min(x + 2, width)):
                            other = squared[np.uint64(k), np.uint64(j), np.uint64(i)]
                            reach = reaches[np.uint64(ball), 4 * (k != z) + 2 * (j != y) + (i != x)]
                            is_covered |= (
                                (other > radius2)
                                & (other * OPEN > reach)
                                & (values[np.uint64(k), np.uint64(j), np.uint64(i)] >= values[z, y, x])
                            )
                    if is_covered:
                        break
                if not is_covered:
                    found.append((z * height + y) * width + x)
    return np.array(found, np.int64)


@inline
def _is_lowest(squared: np.ndarray, z: int, y: int, x: int) -> bool:
    """If no face neighbour has a smaller ball, their balls cover all of this one but its centre."""
    depth, height, width = squared.shape
    return squared[z, y, x] <= min(
        squared[z, y, max(x - 1, 0)],
        squared[z, y, min(x + 1, width - 1)],
        squared[z, max(y - 1, 0), x],
        squared[z, min(y + 1, height - 1), x],
        squared[max(z - 1, 0), y, x],
        squared[min(z + 1, depth - 1), y, x],
    )


@kernel
def _paint(
    squared: np.ndarray,
    values: np.ndarray,
    centres: np.ndarray,
    spacing: np.ndarray,
    z0: int,
    z1: int,
    out: np.ndarray,
) -> None:
    _, height, width = squared.shape
    radii, flat = squared.ravel(), values.ravel()
    for centre in centres:
        z, value = centre // (height * width), flat[centre]
        limit = radii[centre] * OPEN
        if (max(z0 - z, z - z1 + 1, 0) * spacing[0]) ** 2 > limit:
            continue
        y, x = centre // width % height, centre % width
        dz = int(np.sqrt(limit) / spacing[0])
        for k in range(max(z - dz, z0), min(z + dz + 1, z1)):
            disc = limit - ((k - z) * spacing[0]) ** 2
            dy = int(np.sqrt(disc) / spacing[1])
            for j in range(max(y - dy, 0), min(y + dy + 1, height)):
                dx = int(np.sqrt(disc - ((j - y) * spacing[1]) ** 2) / spacing[2])
                for i in range(np.uint64(max(x - dx, 0)), np.uint64(min(x + dx + 1, width))):
                    out[k, j, i] = max(out[k, j, i], value)
