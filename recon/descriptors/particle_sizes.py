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
    small ones. So the part beyond a face is taken to mirror the rest, about its widest section.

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
        _completed(labels[box] == label, box, mask.shape)
        for label, box in enumerate(ndimage.find_objects(labels), 1)
    ]
    volumes = np.array([count for count in voxels if count]) * spacing.prod()
    return np.asarray(np.cbrt(volumes * 3 / (4 * math.pi)) if mask.ndim == 3 else np.sqrt(volumes / math.pi))


def _completed(particle: np.ndarray, box: tuple[slice, ...], shape: tuple[int, ...]) -> float:
    """How many voxels it has, with those beyond the faces. 0 if its centre lies there."""
    weights = particle.astype(float)
    for axis, (span, side) in enumerate(zip(box, shape, strict=True)):
        if inwards := (span.start == 0) - (span.stop == side):
            sections = np.moveaxis(particle, axis, 0)[::inwards].reshape(particle.shape[axis], -1).sum(axis=1)
            if (depth := _centre(sections ** (2 / (particle.ndim - 1)))) is None:
                return 0
            from_face = np.expand_dims(np.arange(len(sections))[::inwards], [*range(1, particle.ndim - axis)])
            weights *= 2 * np.clip(from_face - depth + 0.5, 0, 1)
    return float(weights.sum())


def _centre(squared_widths: np.ndarray) -> float | None:
    """How far from the face it is, if it is inside. An ellipsoid's squared widths lie on a parabola."""
    if len(squared_widths) < 3:
        return None
    _, slope, bend = np.polynomial.polynomial.polyfit(range(len(squared_widths)), squared_widths, 2)
    depth = -slope / (2 * bend) if bend < 0 else -math.inf
    return min(depth, (len(squared_widths) - 1) / 2) if depth > -0.5 else None
