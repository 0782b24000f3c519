"""One step of a linear two-relaxation-time lattice Boltzmann scheme, on pore voxels alone."""

import numpy as np

from recon.kernels.jit import float_kernel

BLOCK = 256


@float_kernel
def stream_and_collide(
    old: np.ndarray,
    sources: np.ndarray,
    velocities: np.ndarray,
    weights: np.ndarray,
    directions: int,
    rates: tuple[float, float],
    new: np.ndarray,
    lo: int,
    hi: int,
) -> None:
    """Populations are (directions, cells), and direction −1 − q opposes q. A unit force acts on axis 0.

    `sources` holds the flat place that each population comes from, or its complement if it
    arrives negated.
    """
    flat, (even_rate, odd_rate) = old.ravel(), rates
    f, moments = np.empty((directions, BLOCK)), np.empty((4, BLOCK))
    for first in range(lo, hi, BLOCK):
        count = min(BLOCK, hi - first)
        moments[:] = 0
        for q in range(directions):
            origins, (cz, cy, cx) = sources[q, first : first + count], velocities[q]
            for k in range(count):
                flip = origins[k] >> 31
                f[q, k] = flat[np.uint32(origins[k] ^ flip)] * (1 + 2 * flip)
            for k in range(count):
                moments[0, k] += cz * f[q, k]
                moments[1, k] += cy * f[q, k]
                moments[2, k] += cx * f[q, k]
                moments[3, k] += f[q, k]
        for q in range(directions):
            out, back, weight = new[q, first : first + count], f[directions - 1 - q], weights[q]
            cz, cy, cx = (
                3 * weight * velocities[q, 0],
                3 * weight * velocities[q, 1],
                3 * weight * velocities[q, 2],
            )
            for k in range(count):
                even = (f[q, k] + back[k]) / 2 - weight * moments[3, k]
                odd = (f[q, k] - back[k]) / 2 - cz * moments[0, k] - cy * moments[1, k] - cx * moments[2, k]
                out[k] = f[q, k] - even_rate * even - odd_rate * odd + cz
