"""How far the gap between two walls reaches sideways, which gives a meniscus its second radius."""

import numpy as np

from recon.kernels.jit import kernel, lean_call
from recon.resources import over_range

DIRECTIONS = 4  # Of the chords in the gap's plane.
COMPASS = tuple((np.cos(angle), np.sin(angle)) for angle in np.arange(2 * DIRECTIONS) * np.pi / DIRECTIONS)
ENDLESS = 32  # In radii of the ball. A wider gap would raise the curvature by under 3 %.


def half_widths(radii: np.ndarray, spacing: np.ndarray, wraps: np.ndarray) -> np.ndarray:
    """Half the shortest chord along the gap, for the voxels midway between walls, and 0 for the others.

    `radii` (z, y, x) are the distances to the nearest wall. In a tube the result is its radius, and in a slit
    that spans the image it is infinite.
    """
    out = np.zeros(radii.shape, np.float32)
    over_range(lambda first, end: _half_widths(radii, spacing, wraps, first, end, out), len(radii))
    return out


@kernel
def _half_widths(
    radii: np.ndarray, spacing: np.ndarray, wraps: np.ndarray, first: int, end: int, out: np.ndarray
) -> None:
    tensor, frame, ends = np.empty((3, 3)), np.empty((3, 3)), np.empty(2)
    point, heading, normal = np.empty(3), np.empty(3), frame[0]
    for z in range(first, end):
        for y in range(radii.shape[1]):
            for x in range(radii.shape[2]):
                radius = np.float64(radii[z, y, x])
                if not radius:
                    continue
                _structure_tensor(radii, spacing, wraps, z, y, x, tensor)
                _principal_frame(tensor, frame)
                point[0], point[1], point[2] = z * spacing[0], y * spacing[1], x * spacing[2]
                reach = 2 * spacing.max()
                if (
                    max(
                        _at(radii, spacing, wraps, point, normal, reach),
                        _at(radii, spacing, wraps, point, normal, -reach),
                    )
                    > radius
                ):
                    continue
                shortest = np.inf
                for turn in range(DIRECTIONS):
                    if shortest <= radius + 0.5:
                        break
                    for side in range(2):
                        cos, sin = COMPASS[turn + side * DIRECTIONS]
                        for axis in range(3):
                            heading[axis] = cos * frame[1, axis] + sin * frame[2, axis]
                        point[0], point[1], point[2] = z * spacing[0], y * spacing[1], x * spacing[2]
                        ends[side] = _ray(
                            radii,
                            spacing,
                            wraps,
                            point,
                            heading,
                            normal,
                            radius,
                            2 * min(shortest, ENDLESS * radius),
                        )
                    # A gap that one face of the image cuts is continued by its mirror image.
                    if ends.max() > 0:
                        shortest = min(shortest, np.abs(ends).sum() / (2 if ends.min() > 0 else 1))
                # The shortest chord may lie between two that were tried, and ends up to half a voxel late.
                out[z, y, x] = max(shortest * np.cos(np.pi / 2 / DIRECTIONS) - 0.5, radius)


@lean_call
def _place(index: int, side: int, wraps: bool) -> int:
    return index if 0 <= index < side else index % side if wraps else min(max(index, 0), side - 1)


@lean_call
def _at(
    radii: np.ndarray,
    spacing: np.ndarray,
    wraps: np.ndarray,
    point: np.ndarray,
    way: np.ndarray,
    length: float,
) -> float:
    z = _place(round((point[0] + length * way[0]) / spacing[0]), radii.shape[0], wraps[0])
    y = _place(round((point[1] + length * way[1]) / spacing[1]), radii.shape[1], wraps[1])
    x = _place(round((point[2] + length * way[2]) / spacing[2]), radii.shape[2], wraps[2])
    return np.float64(radii[z, y, x])


@lean_call
def _structure_tensor(
    radii: np.ndarray, spacing: np.ndarray, wraps: np.ndarray, z: int, y: int, x: int, tensor: np.ndarray
) -> None:
    """Of the slopes in the eight cells around a voxel. On a ridge they are opposite, and would cancel."""
    tensor[:] = 0
    depth, height, width = radii.shape
    for corner in range(8):
        sz, sy, sx = 2 * (corner >> 2) - 1, (corner & 2) - 1, 2 * (corner & 1) - 1
        k, j, i = (
            _place(z + sz, depth, wraps[0]),
            _place(y + sy, height, wraps[1]),
            _place(x + sx, width, wraps[2]),
        )
        a, b, c, d = radii[z, y, x], radii[z, y, i], radii[z, j, x], radii[z, j, i]
        e, f, g, h = radii[k, y, x], radii[k, y, i], radii[k, j, x], radii[k, j, i]
        slope = (
            sz * (e + f + g + h - a - b - c - d) / spacing[0],
            sy * (c + d + g + h - a - b - e - f) / spacing[1],
            sx * (b + d + f + h - a - c - e - g) / spacing[2],
        )
        for row in range(3):
            for column in range(3):
                tensor[row, column] += slope[row] * slope[column]
    tensor[0, 0] += 1e-9  # A plateau gets some direction too.


@lean_call
def _principal_frame(tensor: np.ndarray, frame: np.ndarray) -> None:
    """Its first row is the largest eigenvector, by power iteration. The others complete it."""
    start = 0 if tensor[0, 0] >= max(tensor[1, 1], tensor[2, 2]) else 1 if tensor[1, 1] >= tensor[2, 2] else 2
    a, b, c = tensor[start, 0], tensor[start, 1], tensor[start, 2]
    for _ in range(4):
        a, b, c = (
            tensor[0, 0] * a + tensor[0, 1] * b + tensor[0, 2] * c,
            tensor[1, 0] * a + tensor[1, 1] * b + tensor[1, 2] * c,
            tensor[2, 0] * a + tensor[2, 1] * b + tensor[2, 2] * c,
        )
    norm = (-1 if a < 0 else 1) * np.sqrt(a * a + b * b + c * c)
    a, b, c = a / norm, b / norm, c / norm
    frame[0, 0], frame[0, 1], frame[0, 2] = a, b, c
    frame[1, 0], frame[1, 1], frame[1, 2] = -b, 1 - b * b / (1 + a), -b * c / (1 + a)
    frame[2, 0], frame[2, 1], frame[2, 2] = -c, -b * c / (1 + a), 1 - c * c / (1 + a)


@lean_call
def _ray(
    radii: np.ndarray,
    spacing: np.ndarray,
    wraps: np.ndarray,
    point: np.ndarray,
    heading: np.ndarray,
    normal: np.ndarray,
    start_radius: float,
    most: float,
) -> float:
    """The way to where the gap closes. It is negative if the ray leaves the image, and infinite past `most`.

    It keeps to the middle of the gap, so that it follows a crack that bends.
    """
    length, inside, here = 0.0, 0.0, start_radius
    while here > start_radius / 2:
        if length > most:
            return np.inf
        step = max(1.0, min(here / 2, here - start_radius / 2))
        length, beyond = length + step, 0.0
        for axis in range(3):
            point[axis] += step * heading[axis]
            if not wraps[axis]:
                beyond = max(beyond, -point[axis], point[axis] - (radii.shape[axis] - 1) * spacing[axis])
        # A ray that only grazes a face goes on in the face's prolongation.
        if beyond > start_radius:
            return -inside - 0.5
        inside = inside if beyond else length
        here, shift = _at(radii, spacing, wraps, point, normal, 0.0), 0.0
        for aside in (-0.75 * step, 0.75 * step):
            there = _at(radii, spacing, wraps, point, normal, aside)
            if there > here:
                here, shift = there, aside
        for axis in range(3):
            point[axis] += shift * normal[axis]
    return length + here
