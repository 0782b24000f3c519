"""The arguments that every measurement shares: a mask, and the size of its voxels."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np

from recon.errors import ReconError, by
from recon.image.microstructure import one_an_axis

VoxelSize = float | Sequence[float] | None


def as_mask(image: Any) -> Any:
    """The non-zero voxels of a 2D or 3D image, on the device that holds it."""
    on_device = hasattr(image, "__cuda_array_interface__")
    array = import_module("cupy").asarray(image) if on_device else np.asarray(image)
    if array.ndim not in (2, 3) or not array.size:
        raise ReconError(f"The mask has the shape ({by(array.shape)}). Give a 2D or 3D one.")
    if array.dtype == bool:
        return array
    mask = array != 0
    if (mask & (array != array.ravel()[mask.argmax()])).any():
        raise ReconError(
            "A mask holds zero and one other value. Pass `image == phase` for a segmented image."
        )
    return mask


def spacing_of(voxel_size: VoxelSize, ndim: int) -> np.ndarray:
    """One length an axis. With no voxel size, lengths are in voxels."""
    return np.array(one_an_axis(voxel_size, ndim) or (1.0,) * ndim)
