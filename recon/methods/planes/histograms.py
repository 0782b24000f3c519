"""The histograms of 3×3 patterns that the planes of a sample are to have.

Histograms are arrays of shares whose last two axes are (spacings, 512).
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from recon.data.symmetry import all_symmetries, symmetries_of, transformed
from recon.kernels.patterns.planes import count_in_image
from recon.methods.planes.slices import PLANE_AXES, Slices, inner_box

BITS = np.arange(512)[:, None] >> np.arange(9) & 1  # Of each pattern: bit 3·column + row.
RARE = 1e-5  # Shares below this are noise.
LEAST_ANISOTROPY = 0.3  # This share is kept even if halves disagree: few materials have none.
SQUARE_SYMMETRIES = all_symmetries(2)
MIRRORS = SQUARE_SYMMETRIES[:4]  # Those that do not swap the axes.
HALF_TURNS = np.array([np.eye(2, dtype=int), -np.eye(2, dtype=int)])


def spacings_up_to(widest: float) -> list[int]:
    return [1 << k for k in range(int(widest).bit_length())]


def pattern_shares(masks: Sequence[np.ndarray], spacings: Sequence[int]) -> np.ndarray:
    """The histograms of the patterns that lie wholly inside the 2D `masks`."""
    counts = np.zeros((len(spacings), 512), np.int64)
    for mask in masks:
        voxels = np.ascontiguousarray(mask).view(np.uint8)
        for spacing, row in zip(spacings, counts, strict=True):
            count_in_image(voxels, spacing, row)
    return counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)


def of_image(masks: Slices, spacings: Sequence[int], fraction: float) -> np.ndarray:
    """(1, spacings, 512), for a 2D sample. It is like the first slice and those parallel to that."""
    images = masks.normal_to(masks.normals[0])
    return with_fraction(symmetrised(pattern_shares(images, spacings), _symmetries(images)), fraction)[None]


def of_volume(masks: Slices, spacings: Sequence[int], fraction: float) -> np.ndarray:
    """(3, spacings, 512), for the planes normal to z, y and x.

    Slices differ from each other by chance too, and a volume that copied that would conduct too unevenly.
    So the anisotropy is kept as far as two halves of the slices agree on it.
    """
    if masks.is_isotropic:
        shares = symmetrised(pattern_shares(masks.images, spacings), SQUARE_SYMMETRIES)
        return np.array([with_fraction(shares, fraction)] * 3)
    symmetries = [_symmetries(images) for images in masks.by_plane()]

    def mean_and_anisotropy(part: Slices) -> tuple[np.ndarray, np.ndarray]:
        each = [pattern_shares(images, spacings) for images in part.by_plane()]
        shares = with_fraction(np.array(list(map(symmetrised, each, symmetries))), fraction)
        mean = symmetrised(shares.mean(axis=0), SQUARE_SYMMETRIES)
        return mean, shares - mean

    mean, anisotropy = mean_and_anisotropy(masks)

    def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a * b / (mean + RARE)).sum(axis=(0, 2)) + 1e-12

    halves = [[mean_and_anisotropy(masks.half(axis, part))[1] for part in (0, 1)] for axis in (0, 1)]
    agreed = np.mean([product(*pair) for pair in halves], axis=0) / product(anisotropy, anisotropy)
    return reconciled(
        mean + np.interp(agreed, (0, 1), (LEAST_ANISOTROPY, 1))[:, None] * anisotropy, set(masks.normals)
    )


def _symmetries(images: Sequence[np.ndarray]) -> np.ndarray:
    boxes = [inner_box(image) for image in images]
    widest = max(min(box.shape) for box in boxes)
    return symmetries_of([box for box in boxes if 2 * min(box.shape) >= widest])


def symmetrised(shares: np.ndarray, symmetries: np.ndarray) -> np.ndarray:
    return np.mean([shares[..., _turned_patterns(*matrix.ravel())] for matrix in symmetries], axis=0)


@cache
def _turned_patterns(*matrix: int) -> np.ndarray:
    places = np.arange(9).reshape(3, 3).T
    return BITS @ (1 << transformed(places, np.reshape(matrix, (2, 2))).T.ravel())


def with_fraction(shares: np.ndarray, fraction: float) -> np.ndarray:
    """The nearest histograms, in relative entropy, in which the phase has this fraction.

    Slices differ in their fractions, and wide patterns see less of an image's rim than narrow ones do.
    No volume could match histograms that disagree on the fraction.
    """
    filled, shares = BITS.mean(axis=1), shares + 1e-12
    for _ in range(50):  # Newton's method, for the strength of an exponential weighting.
        shares /= shares.sum(axis=-1, keepdims=True)
        mean = shares @ filled
        if np.abs(mean - fraction).max() < 1e-9:
            break
        strength = (fraction - mean) / (shares @ filled**2 - mean**2)
        shares *= np.exp(strength.clip(-2, 2)[..., None] * filled)
    return shares


def reconciled(shares: np.ndarray, seen: set[int]) -> np.ndarray:
    """Histograms (3, spacings, 512) that agree on the lines of three voxels along each axis.

    Two planes share each axis. Potentials would grow without end if they were asked for different lines.
    This is iterative proportional fitting to the mean of the lines in the planes that were `seen`.
    """
    grids = BITS.reshape(512, 3, 3)  # By pattern, column and row.
    # For a pattern's three columns and its three rows, (512, 8) matrices that say which line each one is.
    lines = [np.eye(8)[grid @ (1, 2, 4)].swapaxes(0, 1) for grid in (grids, grids.swapaxes(1, 2))]
    uses = [
        (plane, axis, line)
        for plane, axes in enumerate(PLANE_AXES)
        for axis, parallel in zip(axes, lines, strict=True)
        for line in parallel
    ]
    wanted = [
        np.mean(
            [shares[plane] @ line for plane, along, line in uses if along == axis and plane in seen], axis=0
        )
        for axis in range(3)
    ]
    shares = shares.copy()
    for plane, axis, line in 20 * uses:
        shares[plane] *= (wanted[axis] / (shares[plane] @ line)) @ line.T
    return shares


def mean_chords(shares: np.ndarray) -> np.ndarray:
    """Along z, y and x, the mean chord of a phase and that of the rest, added up, in units of the spacing.

    `shares` are (planes, 512). The axis that a single plane lacks gets the mean of the others.
    """
    rates = np.stack([shares @ (BITS[:, 4] != BITS[:, other]) for other in (3, 1)], axis=1) + 1e-9
    if len(shares) == 1:
        return 2 / np.array([rates.mean(), *rates[0]])
    return 2 / (np.bincount(np.ravel(PLANE_AXES), rates.ravel()) / 2)
