"""Sizes from the distance transform: the pore-size density and the local thickness."""

from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray

from recon.descriptors.lags import Floats
from recon.image.masks import VoxelSize, as_mask, spacing_of
from recon.kernels.cuda import namespace, on_device, on_its_gpu
from recon.kernels.descriptors.balls import covering_radii, covering_radii_on_device
from recon.kernels.descriptors.distances import squared_distance_transform, transform_on_device


class PoreSizes(TypedDict):
    radius: Floats
    density: Floats
    mean: float


@on_its_gpu
def pore_size(mask: Any, periodic: bool = False, voxel_size: VoxelSize = None) -> PoreSizes | None:
    """The pore-size density: that of the distance from a point of the phase to the nearest interface.

    The interface lies half a voxel before the nearest voxel of another phase.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    periodic : bool
        Whether opposite faces join.
    voxel_size : float or sequence of float, optional
        In µm: one number, or one for each axis. Without it, lengths are in voxels.

    Returns
    -------
    dict or None
        `radius` has the centres of bins one voxel wide, `density` the density there (per µm), and `mean`
        is the mean distance. None if there is no interface.

    Examples
    --------
    >>> pore_size([[0, 1, 1, 0]] * 3)["mean"]
    0.5
    """
    mask = as_mask(mask)
    if mask.all() or not mask.any():
        return None
    spacing = spacing_of(voxel_size, mask.ndim)
    squared, inner = squared_distances(mask, spacing, periodic)
    distances = namespace(mask).sqrt(squared[inner][mask]) - spacing.min() / 2
    return distribution(distances, spacing.min(), "radius")


@on_its_gpu
def local_thickness(
    mask: Any, periodic: bool = False, voxel_size: VoxelSize = None
) -> NDArray[np.float32] | None:
    """For each voxel, the diameter of the largest ball in the phase that covers it.

    A ball reaches from its centre to the centre of the nearest voxel of another phase.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    periodic : bool
        Whether opposite faces join.
    voxel_size : float or sequence of float, optional
        In µm: one number, or one for each axis. Without it, lengths are in voxels.

    Returns
    -------
    ndarray of float32, of the mask's shape, or None
        In µm, and 0 outside the phase. None if there is no other phase.

    Examples
    --------
    >>> local_thickness([[0, 1, 1, 1, 0]] * 3)[1].tolist()
    [0.0, 4.0, 4.0, 4.0, 0.0]
    """
    mask = as_mask(mask)
    if mask.all():
        return None
    spacing = spacing_of(voxel_size, mask.ndim)
    squared, inner = squared_distances(mask, spacing, periodic)
    if periodic and not on_device(mask):  # The balls beyond the faces need their true radii too.
        squared = np.pad(squared[inner], [(part.start, part.start) for part in inner], "wrap")
    volume, sizes = squared.reshape(-1, *squared.shape[-2:]), np.array([spacing[0], *spacing[-2:]])
    radii = (
        covering_radii_on_device(volume, sizes, periodic)
        if on_device(mask)
        else covering_radii(volume, sizes)
    )
    namespace(mask).sqrt(radii, out=radii)
    radii *= 2
    return radii.reshape(squared.shape)[inner]


def distribution(lengths: Any, width: float, name: str) -> Any:
    xp = namespace(lengths)
    counts = xp.bincount((lengths / width + 1e-4).astype(np.int32))
    return {
        name: (xp.arange(len(counts)) + 0.5) * width,
        "density": counts / (lengths.size * width),
        "mean": float(lengths.mean(dtype=np.float64)),
    }


def squared_distances(mask: Any, spacing: np.ndarray, periodic: bool) -> tuple[Any, tuple[slice, ...]]:
    """The transform and where the image lies in it. On the CPU, a periodic one is continued by a radius."""
    if on_device(mask):
        return transform_on_device(mask, spacing, periodic), (slice(None),) * mask.ndim
    squared = squared_distance_transform(mask, spacing)
    if not periodic:
        return squared, (slice(None),) * mask.ndim
    margins = np.minimum(float(squared.max()) ** 0.5 // spacing + 1, mask.shape).astype(int)
    continued = np.pad(mask, [(m, m) for m in margins.tolist()], "wrap")
    return squared_distances(continued, spacing, False)[0], tuple(slice(m, -m) for m in margins)
