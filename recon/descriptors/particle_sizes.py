"""The sizes of particles, also of those that the image's faces cut."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from recon.image.masks import VoxelSize, as_mask, spacing_of
from recon.kernels.cuda import to_host
from recon.kernels.descriptors.distances import squared_distance_transform
from recon.kernels.descriptors.flooding import bodies


def particle_radii(mask: Any, voxel_size: VoxelSize = None) -> NDArray[np.float64]:
    """For each particle that has its centre in the image, the radius of the ball of its volume.

    Particles are cut apart as by `label_particles`. Leaving out those that a face cuts would favour the
    small ones. So the part beyond a face is taken to mirror the rest, about the centre of the largest ball
    that fits. That suits spheres, though one whose centre is near a face can be a tenth too large.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    voxel_size : float or sequence of float, optional
        In µm: one number, or one for each axis.

    Returns
    -------
    ndarray, (particles,)
        In µm, or in voxels without a voxel size.

    Examples
    --------
    >>> y, x = np.indices((30, 30))
    >>> particle_radii(np.hypot(y - 6, x - 15) < 10).round().tolist()
    [10.0]
    """
    mask = to_host(as_mask(mask))
    if mask.all():
        return np.zeros(0)
    spacing = spacing_of(voxel_size, mask.ndim)
    squared = squared_distance_transform(mask, spacing / spacing.max())
    labels = bodies(squared, [False] * mask.ndim)
    voxels = [
        _completed(labels[box] == label, squared[box], box, mask.shape)
        for label, box in enumerate(ndimage.find_objects(labels), 1)
    ]
    volumes = np.array([count for count in voxels if count]) * spacing.prod()
    return np.asarray(np.cbrt(volumes * 3 / (4 * math.pi)) if mask.ndim == 3 else np.sqrt(volumes / math.pi))


def _completed(
    particle: np.ndarray, squared: np.ndarray, box: tuple[slice, ...], shape: tuple[int, ...]
) -> float:
    """How many voxels it has, with those beyond the faces. 0 if its centre lies there."""
    depths = squared * particle
    centre, weights = np.argwhere(depths == depths.max()).mean(axis=0), particle.astype(float)
    for axis, (middle, span, side) in enumerate(zip(centre, box, shape, strict=True)):
        if not 0.5 <= span.start + middle <= side - 1.5:
            return 0
        if inwards := (span.start == 0) - (span.stop == side):
            weights = (
                weights
                * 2
                * np.clip(inwards * (np.indices(particle.shape, sparse=True)[axis] - middle) + 0.5, 0, 1)
            )
    return float(weights.sum())
