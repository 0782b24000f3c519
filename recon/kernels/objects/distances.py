"""Distances to spheroids, capsules and cell walls, on one plane of voxels."""

import numpy as np

from recon.kernels.jit import float_kernel, lean

F = np.float32


@float_kernel
def to_spheroids(
    centres: np.ndarray,
    radii: np.ndarray,
    forms: np.ndarray,
    steps: np.ndarray,
    reach: float,
    out: np.ndarray,
) -> None:
    """Lower the layers of `out` (layers, y, x) to the least distances on the plane z = 0, the nearest first.

    A distance is √(dᵀ F d) less the radius, with F from `forms` (spheroids, 3, 3).
    """
    height, width = out.shape[1:]
    row = np.empty(width, F)
    for k in range(len(radii)):
        form, dz, limit = forms[k], -centres[k, 0], (radii[k] + reach) ** 2
        # Completing the square in x, and then in y, gives the ellipse in which the reach cuts the plane.
        xx, xy, xz = form[2, 2], form[2, 1] / form[2, 2], form[2, 0] / form[2, 2]
        yy = form[1, 1] - xx * xy**2
        yz = (form[1, 0] - xx * xy * xz) / yy
        off_plane = (form[0, 0] - xx * xz**2 - yy * yz**2) * dz**2
        if off_plane >= limit:
            continue
        middle, half = centres[k, 1] - yz * dz, np.sqrt((limit - off_plane) / yy)
        for y in range(*_voxels(middle - half, middle + half, steps[1], height)):
            off_row = off_plane + yy * (y * steps[1] - middle) ** 2
            x = centres[k, 2] - xz * dz - xy * (y * steps[1] - centres[k, 1])
            span = np.sqrt(max(limit - off_row, 0.0) / xx)
            first, end = _voxels(x - span, x + span, steps[2], width)
            start, step = F(np.sqrt(xx) * (first * steps[2] - x)), F(np.sqrt(xx) * steps[2])
            across, radius, count = F(max(off_row, 0.0)), F(radii[k]), np.int32(end - first)
            for i in range(count):
                row[i] = np.sqrt(across + (start + F(np.int32(i)) * step) ** 2) - radius
            for layer in range(len(out)):
                kept = out[layer, y, first:end]
                for i in range(count):
                    kept[i], row[i] = min(kept[i], row[i]), max(kept[i], row[i])


@float_kernel
def to_capsules(
    middles: np.ndarray,
    halves: np.ndarray,
    radii: np.ndarray,
    steps: np.ndarray,
    reach: float,
    out: np.ndarray,
) -> None:
    """Lower `out` (y, x) to the least distance on the plane z = 0. Axes run to `middles` ± `halves`."""
    height, width = out.shape
    for k in range(len(radii)):
        (mz, my, mx), (hz, hy, hx), limit = middles[k], halves[k], radii[k] + reach
        off_plane = max(abs(mz) - abs(hz), 0.0)
        if off_plane >= limit:
            continue
        rim = np.sqrt(limit**2 - off_plane**2)
        first, end = _voxels(mx - abs(hx) - rim, mx + abs(hx) + rim, steps[2], width)
        inverse, radius = F(1 / (hz**2 + hy**2 + hx**2 + 1e-12)), F(radii[k])
        start, step, dz = F(first * steps[2] - mx), F(steps[2]), F(-mz)
        az, ay, ax = F(hz), F(hy), F(hx)
        for y in range(*_voxels(my - abs(hy) - rim, my + abs(hy) + rim, steps[1], height)):
            kept, dy = out[y, first:end], F(y * steps[1] - my)
            for i in range(len(kept)):
                dx = start + F(np.int32(i)) * step
                along = min(max((dz * az + dy * ay + dx * ax) * inverse, F(-1)), F(1))
                squared = (dz - along * az) ** 2 + (dy - along * ay) ** 2 + (dx - along * ax) ** 2
                kept[i] = min(kept[i], np.sqrt(squared) - radius)


@float_kernel
def to_walls(seeds: np.ndarray, steps: np.ndarray, reach: float, out: np.ndarray) -> None:
    """Lower `out` (y, x) to the distance from the walls of Voronoi's cells, on the plane z = 0.

    A first pass finds the offset from each voxel's own seed, and a second the nearest bisector with another.
    """
    height, width = out.shape
    own = np.full((4, height, width), F(reach**2))  # The squared distance, and the offset.
    for is_second in (False, True):
        for k in range(len(seeds)):
            dz, half = F(-seeds[k, 0]), np.sqrt(max(reach**2 - seeds[k, 0] ** 2, 0.0))
            first, end = _voxels(seeds[k, 2] - half, seeds[k, 2] + half, steps[2], width)
            start, step = F(first * steps[2] - seeds[k, 2]), F(steps[2])
            for y in range(*_voxels(seeds[k, 1] - half, seeds[k, 1] + half, steps[1], height)):
                dy, kept, least = F(y * steps[1] - seeds[k, 1]), out[y, first:end], own[0, y, first:end]
                oz, oy, ox = own[1, y, first:end], own[2, y, first:end], own[3, y, first:end]
                for i in range(len(kept)):
                    dx = start + F(np.int32(i)) * step
                    squared = dz**2 + dy**2 + dx**2
                    if is_second:
                        apart = np.sqrt((dz - oz[i]) ** 2 + (dy - oy[i]) ** 2 + (dx - ox[i]) ** 2)
                        distance = (squared - least[i]) / (apart + apart)
                        kept[i] = min(kept[i], distance) if apart > F(1e-4) else kept[i]
                    elif squared < least[i]:
                        least[i], oz[i], oy[i], ox[i] = squared, dz, dy, dx


@lean
def _voxels(low: float, high: float, step: float, count: int) -> tuple[int, int]:
    first = max(int(np.ceil(low / step)), 0)
    return first, max(min(int(np.floor(high / step)) + 1, count), first)
