"""How far overlapping spheroids reach into each other, by Perram and Wertheim's contact function."""

import numpy as np

from recon.kernels.jit import float_kernel


@float_kernel
def overlaps(
    centres: np.ndarray,
    radii: np.ndarray,
    axes: np.ndarray,
    aspect: float,
    period: np.ndarray,
    pairs: np.ndarray,
) -> np.ndarray:
    """For each spheroid (5,): the sum of the shifts that would free it, their number, and their length.

    `aspect` is the ratio of the length along `axes` to that across. The function is taken where it would
    peak for spheres, so it never misses an overlap.
    """
    found, across = np.zeros((len(centres), 5)), aspect ** (-2 / 3)
    longest, excess = across * max(aspect**2, 1.0), aspect**2 - 1
    for pair in range(len(pairs)):
        i, j = pairs[pair, 0], pairs[pair, 1]
        dz, dy, dx = (
            centres[i, 0] - centres[j, 0],
            centres[i, 1] - centres[j, 1],
            centres[i, 2] - centres[j, 2],
        )
        dz -= period[0] * np.rint(dz / period[0])
        dy -= period[1] * np.rint(dy / period[1])
        dx -= period[2] * np.rint(dx / period[2])
        both = radii[i] + radii[j]
        if dz**2 + dy**2 + dx**2 >= longest * both**2:
            continue
        # The normal solves (I + p u uᵀ + q v vᵀ) n = d, for the two axes u and v.
        u, v, p, q = axes[i], axes[j], excess * radii[i] / both, excess * radii[j] / both
        cosine = u[0] * v[0] + u[1] * v[1] + u[2] * v[2]
        du, dv = dz * u[0] + dy * u[1] + dx * u[2], dz * v[0] + dy * v[1] + dx * v[2]
        determinant = (1 + p) * (1 + q) - p * q * cosine**2
        a = p * (du * (1 + q) - q * cosine * dv) / determinant
        b = q * (dv * (1 + p) - p * cosine * du) / determinant
        normal = (dz - a * u[0] - b * v[0], dy - a * u[1] - b * v[1], dx - a * u[2] - b * v[2])
        product = dz * normal[0] + dy * normal[1] + dx * normal[2] + 1e-18
        ratio = np.sqrt(product / across) / both
        if ratio < 1:
            size = np.sqrt(normal[0] ** 2 + normal[1] ** 2 + normal[2] ** 2) + 1e-9
            depth = (1 / ratio - 1) * product / size
            for each, sense in ((i, 1.0), (j, -1.0)):
                for axis in range(3):
                    found[each, axis] += sense * depth * normal[axis] / size
                found[each, 3] += 1
                found[each, 4] += depth
    return found
