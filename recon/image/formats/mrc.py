"""MRC, as electron microscopes and tomography programs write it, through mrcfile."""

import warnings
from pathlib import Path

import numpy as np

from recon.config import ReadOptions
from recon.image.formats.stored import Stored, layout_of, uncompressed
from recon.image.formats.units import spacing

IMOD_OFFSET, IMOD_STAMP, IMOD_SIGNED = 152, 1146047817, 1


def read(path: Path, options: ReadOptions) -> Stored:
    import mrcfile
    from mrcfile.utils import data_dtype_from_header

    # Instruments bend the standard in ways that do not matter here, such as a missing stamp.
    with (
        warnings.catch_warnings(action="ignore"),
        mrcfile.open(path, permissive=True, header_only=True) as file,
    ):
        header, extended = file.header, None
        if header.exttyp in (b"FEI1", b"FEI2"):
            extended = file.indexed_extended_header
        dtype, offset = data_dtype_from_header(header), header.nbytes + int(header.nsymbt)
        stamp, flags = np.frombuffer(header.tobytes(), header.dtype["mode"], 2, IMOD_OFFSET)
        if dtype == np.int8 and stamp == IMOD_STAMP and not flags & IMOD_SIGNED:
            dtype = np.dtype(np.uint8)
        counts = np.array([header.mx, header.my, header.mz])
        sizes = np.array(header.cella.tolist()) / np.maximum(counts, 1)  # Along x, y and z, in Å.
        is_unset = (sizes[:2] == 1).all() or not sizes[:2].all()
        if is_unset and extended is not None and len(extended):  # Thermo Fisher's, in metres.
            sizes = 1e10 * np.array([extended[0]["Pixel size X"], extended[0]["Pixel size Y"], 0])
            is_unset = not sizes[:2].all()
    if header.nz == 1 or not sizes[2]:
        sizes[2] = sizes[0]
    axes = [int(header.maps), int(header.mapr), int(header.mapc)]
    axes = axes if sorted(axes) == [1, 2, 3] else [3, 2, 1]
    facts = layout_of([" xyz"[axis] for axis in axes]) | (
        {} if is_unset else spacing(sizes[np.subtract(axes, 1)], "å")
    )
    return uncompressed(path, (int(header.nz), int(header.ny), int(header.nx)), dtype, offset, **facts)
