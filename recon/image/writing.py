"""Images to files that other tools open."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from recon.errors import ReconError, unknown
from recon.image.formats import arrays, metaimage, nrrd, omezarr, picture, tiff, vti
from recon.image.formats.stored import little_endian
from recon.image.microstructure import Microstructure
from recon.image.sources import files_behind
from recon.output.stores import is_recon_store
from recon.output.transaction import install, staging
from recon.storage import PathLike, require_absent, write_text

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
def write(path: PathLike, image: ArrayLike, *, overwrite: bool = True) -> Path: ...
@overload
def write(path: ArrayLike, image: PathLike, *, overwrite: bool = True) -> Path: ...


def write(path: Any, image: Any, *, overwrite: bool = True) -> Path:
    """Save an image, whole or not at all. The two arguments may come in either order.

    Parameters
    ----------
    path : str or Path
        Its suffix names the format: tif, npy, raw, vti, h5, nrrd, zarr or png. `.raw` gets a MetaImage header
        beside it, and a 3D `.png` becomes a folder of slices.
    image : array or Microstructure, (y, x) or (z, y, x)
        All formats but npy keep its voxel size.
    overwrite : bool
        Whether to replace what has that name. A folder or a header is replaced only if recon wrote it.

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
    check_replaceable(Path(path), image, overwrite)
    with staging(target.parent) as stage:
        if kind == "png":
            _write_png(stage / target.name, image, [file.name for file in others])
        else:
            WRITERS[kind](stage / target.name, image)
        if kind == "raw":
            write_text(stage / others[0].name, metaimage.metaimage_header(image, target.name))
        install(stage, target.parent, sorted(os.listdir(stage)))
    return target


def check_replaceable(path: Path, image: Microstructure, overwrite: bool) -> None:
    """Refuse to `write` if that would remove more than the one file `path`, or what recon wrote for it."""
    target, *others = files_of(path, image.shape)
    kind = kind_of_file(path)
    for file in () if overwrite else (target, *others[:1]):
        require_absent(file)
    if kind == "png" and others:
        require_no_input([target], image.provenance.source)
        is_by_recon = target.is_dir() and all(map(_is_recon_slice, target.iterdir()))
    elif kind == "raw" and not target.is_dir():
        target, is_by_recon = others[0], metaimage.is_recon_header(others[0], target)
    else:
        is_by_recon = not target.is_dir() or (kind == "zarr" and is_recon_store(target))
    if os.path.lexists(target) and not is_by_recon:
        raise ReconError(
            f"Writing {path} would replace {target}, which recon did not write. Move it, or write elsewhere."
        )


def require_no_input(paths: Sequence[Path], *sources: str | None) -> None:
    """Refuse to write over the files that `sources` stand for, or over folders that hold them."""
    inputs = [file.resolve() for source in filter(None, sources) for file in files_behind(source)]
    taken = {holder for file in inputs for holder in (file, *file.parents)}
    for path in paths:
        if path.resolve() in taken:
            raise ReconError(f"{path} is an input, and would be replaced. Write elsewhere.")


def _is_recon_slice(file: Path) -> bool:
    return file.match("slice_*.png") and picture.is_by_recon(file)


def _write_png(path: Path, image: Microstructure, slice_names: list[str]) -> None:
    data = np.asarray(image, np.uint8 if image.values[-1] < 256 else np.uint16)
    if not slice_names:
        picture.write(path, data, image.voxel_size)
        return
    path.mkdir()
    for name, layer in zip(slice_names, data, strict=True):
        picture.write(path / name, layer, image.voxel_size)
