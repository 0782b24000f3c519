"""Images to files that other tools open."""

import os
import shutil
from pathlib import Path
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from recon.errors import ReconError, unknown
from recon.image.formats import arrays, metaimage, nrrd, omezarr, picture, tiff, vti
from recon.image.formats.stored import little_endian
from recon.image.formats.zarr import own_record
from recon.image.microstructure import Microstructure
from recon.storage import PathLike, atomic, write_text

WRITERS = {
    "tif": tiff.write,
    "npy": arrays.write_npy,
    "raw": lambda path, image: path.write_bytes(little_endian(image).data),
    "vti": vti.write,
    "h5": arrays.write_hdf5,
    "nrrd": nrrd.write,
    "zarr": omezarr.write,
}
FORMATS = (*WRITERS, "png")
SYNONYMS = {"tiff": "tif", "hdf5": "h5"}


def check_format(kind: str, values: np.ndarray) -> None:
    """Refuse a file type that is unknown, or that cannot hold `values`."""
    if kind not in FORMATS:
        raise unknown("format", kind, FORMATS)
    if kind == "png" and (np.clip(values.astype(float), 0, 65535).round() != values).any():
        raise ReconError("PNG holds only whole numbers from 0 to 65535. Use format=tif.")


def kind_of_file(path: PathLike) -> str:
    suffix = Path(path).suffix.lower().removeprefix(".")
    return SYNONYMS.get(suffix, suffix)


def files_of(path: Path, shape: tuple[int, ...]) -> list[Path]:
    """All that `write` makes for `path`. The first is the one to read back."""
    if path.suffix.lower() == ".png" and len(shape) == 3:
        folder = path.with_suffix("")
        return [folder, *(folder / f"slice_{z:04d}.png" for z in range(shape[0]))]
    return [path, path.with_suffix(".mhd")] if path.suffix.lower() == ".raw" else [path]


@overload
def write(path: PathLike, image: ArrayLike) -> Path: ...
@overload
def write(path: ArrayLike, image: PathLike) -> Path: ...


def write(path: Any, image: Any) -> Path:
    """Save an image, whole or not at all. The two arguments may come in either order.

    Parameters
    ----------
    path : str or Path
        Its suffix names the format: tif, npy, raw, vti, h5, nrrd, zarr or png. `.raw` gets a MetaImage header
        beside it, and a 3D `.png` becomes a folder of slices.
    image : array or Microstructure, (y, x) or (z, y, x)
        All formats but npy keep its voxel size.

    Returns
    -------
    Path
        The one that `recon.read` opens.

    Examples
    --------
    >>> write("square.tif", np.eye(4, dtype=np.uint8)).name
    'square.tif'
    """
    if not isinstance(path, str | os.PathLike):
        path, image = image, path
    image = image if isinstance(image, Microstructure) else Microstructure(image)
    target, *others = files_of(Path(path), image.shape)
    kind = kind_of_file(path)
    check_format(kind, image.values if kind == "png" else np.empty(0))
    with atomic(target) as partial:
        if kind == "png":
            _write_png(partial, image, [file.name for file in others])
            _clear_slices(target)
        else:
            WRITERS[kind](partial, image)
        if kind == "zarr" and own_record(target):  # A folder cannot be renamed over one that holds files.
            shutil.rmtree(target)
        if kind == "raw":
            write_text(others[0], metaimage.metaimage_header(image, target.name))
    return target


def _write_png(path: Path, image: Microstructure, slice_names: list[str]) -> None:
    data = np.asarray(image, np.uint8 if image.values[-1] < 256 else np.uint16)
    if not slice_names:
        picture.write(path, data, image.voxel_size)
        return
    path.mkdir()
    for name, layer in zip(slice_names, data, strict=True):
        picture.write(path / name, layer, image.voxel_size)


def _clear_slices(folder: Path) -> None:
    """Make way for a new stack, if the folder holds an earlier one and nothing else."""
    if folder.is_dir() and all(file.match("slice_*.png") for file in folder.iterdir()):
        shutil.rmtree(folder)
