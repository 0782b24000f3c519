"""How fibres and walls are oriented, from the structure tensor."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from recon.descriptors.minkowski import minkowski
from recon.image.masks import VoxelSize, as_mask, spacing_of
from recon.kernels.cuda import to_host
from recon.resources import in_threads

MOST_POINTS = 1 << 16
LEAST_SCALE = 1.5  # In voxels. Over less, the staircase of a wall would set the direction.


def orientation(
    mask: Any, periodic: bool = False, voxel_size: VoxelSize = None
) -> dict[str, NDArray[np.float64]]:
    """Second-order orientation tensors ⟨p pᵀ⟩ (Advani and Tucker, 1987). Each has a trace of 1.

    A fibre's direction at a voxel is that in which the image changes least, within about its radius.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    periodic : bool
        Whether opposite faces join.
    voxel_size : float or sequence of float, optional
        Only the ratios of the sides matter.

    Returns
    -------
    dict of str to ndarray, (ndim, ndim)
        `fibres` is the mean over the phase's volume, and `normals` that of the normals of its walls, which
        suits plates. Rows and columns are in the order of the axes. They are NaN if there is no wall.

    Examples
    --------
    >>> orientation(np.tile([0, 0, 1, 1], (12, 3)))["fibres"].round(2).tolist()
    [[1.0, 0.0], [0.0, 0.0]]
    """
    mask = to_host(as_mask(mask))
    ndim, sizes = mask.ndim, spacing_of(voxel_size, mask.ndim)
    fibres, normals = np.full((2, ndim, ndim), np.nan)
    if mask.all() or not mask.any():
        return {"fibres": fibres, "normals": normals}
    spacing, mode, values = sizes / sizes.max(), "wrap" if periodic else "nearest", mask.astype(np.float32)
    densities = minkowski(mask, periodic, spacing.tolist())
    # Half a radius reaches the walls from a fibre's middle. More would blend fibres that cross.
    scale = max((ndim - 1) / 2 * densities["fraction"] / densities["surface_density"], LEAST_SCALE)
    # Beyond a face the image is not known, so the slopes beside it count for nothing.
    rim = (
        np.zeros(ndim, int)
        if periodic
        else np.minimum(2 // spacing, np.subtract(mask.shape, 1) // 2).astype(int)
    )
    is_known = np.pad(np.ones(mask.shape - 2 * rim, bool), np.column_stack([rim, rim]))
    slopes = in_threads(
        lambda order: (
            is_known
            * ndimage.gaussian_filter(values, 1 / spacing, order, mode=mode)
            / np.float32(spacing @ order)
        ),
        np.eye(ndim, dtype=int),
    )
    places = np.flatnonzero(mask)
    places = np.random.default_rng(0).choice(places, min(len(places), MOST_POINTS), replace=False)
    local = np.empty((len(places), ndim, ndim))

    def fill(pair: tuple[int, int]) -> None:
        product = slopes[pair[0]] * slopes[pair[1]]
        smooth = ndimage.gaussian_filter(
            product, np.minimum(scale / spacing, mask.shape), mode=mode, truncate=3
        )
        for row, column in (pair, pair[::-1]):
            normals[row, column], local[:, row, column] = product.sum(dtype=float), smooth.take(places)

    in_threads(fill, itertools.combinations_with_replacement(range(ndim), 2))
    directions = np.linalg.eigh(local)[1][..., 0]
    return {
        "fibres": directions.T @ directions / len(places),
        "normals": normals / (np.trace(normals) or np.nan),
    }
