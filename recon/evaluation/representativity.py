"""How well images of limited size can know a material's fraction."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from recon import descriptors

MOST_VOXELS = 1 << 22  # Correlations are measured in a block of at most this size.
FAINT = 0.01
NORMAL_95 = float(special.ndtri(0.975))


def integral_range(masks: Sequence[np.ndarray]) -> float:
    """A, in voxels: the fraction of N voxels has the variance φ (1 − φ) A / N (Lantuéjoul, 1991).

    It is the sum of the correlation over all displacements. Beyond the distance at which the correlation
    has become faint there is mostly noise, which is left out.
    """
    blocks = [_block(mask) for mask in masks]
    reach, ndim = min(min(block.shape) for block in blocks) // 3, blocks[0].ndim
    variance = sum(block.size * block.var() for block in blocks)
    if not (variance and reach):
        return 1.0
    # From the pairs that straddle an interface, which do not depend on the fraction in an image's rim.
    unlike = sum(b.size * (1 - descriptors.s2_map(b, reach) - descriptors.s2_map(~b, reach)) for b in blocks)
    correlation = 1 - np.ravel(unlike) / (2 * variance)
    shells = (
        np.sqrt(sum(lag**2 for lag in np.ogrid[(slice(-reach, reach + 1),) * ndim]))
        .round()
        .astype(int)
        .ravel()
    )
    means = np.bincount(shells, correlation) / np.bincount(shells)
    is_near = shells <= next((shell for shell in range(reach) if means[shell] < FAINT), reach)
    # Each correlation is low by about A / N, because the image's own mean was taken off.
    shortfall = np.count_nonzero(is_near) / np.mean([block.size for block in blocks])
    return max(float(correlation[is_near].sum() / (1 - shortfall)), 1.0)


def _block(mask: np.ndarray) -> np.ndarray:
    while mask.size > MOST_VOXELS:
        mask = np.array_split(mask, 2, np.argmax(mask.shape))[0]
    return mask


def fraction_errors(masks: Sequence[np.ndarray]) -> np.ndarray:
    """The standard error of each mask's fraction, if they are all pieces of one material."""
    sizes = np.array([mask.size for mask in masks])
    fraction = sum(np.count_nonzero(mask) for mask in masks) / sizes.sum()
    return np.sqrt(fraction * (1 - fraction) * integral_range(masks) / sizes)


def p_value_of_fractions(fractions: np.ndarray, errors: np.ndarray) -> float:
    """The probability that independent pieces of one material differ at least as much as these."""
    mean = np.average(fractions, weights=errors**-2.0)
    return float(special.chdtrc(len(fractions) - 1, np.sum(((fractions - mean) / errors) ** 2)))
