"""NIfTI, through nibabel."""

from pathlib import Path
from typing import Any

import numpy as np

from recon.config import ReadOptions
from recon.image.formats.stored import Stored
from recon.image.formats.units import spacing


def read(path: Path, options: ReadOptions) -> Stored:
    """Its axes are (x, y, z, time), and are reversed. They are not turned to any anatomical direction."""
    import nibabel

    image: Any = nibabel.load(path, mmap=False)
    voxels, unit = image.dataobj, image.header.get_xyzt_units()[0]
    is_scaled = (voxels.slope, voxels.inter) != (1, 0)
    dtype = np.dtype(np.float32 if is_scaled else voxels.dtype)

    def load_window(window: tuple[slice, ...] = ()) -> np.ndarray:
        return np.asarray(voxels[window[::-1]], dtype).T

    facts = spacing(image.header.get_zooms()[:3][::-1], None if unit == "unknown" else unit, "mm")
    frames = 0 if len(voxels.shape) == 4 else None
    return Stored(voxels.shape[::-1], dtype, load_window, load_window, frame_axis=frames, **facts)
