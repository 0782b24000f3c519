"""From a path to the reader of its format, also through folders and archives."""

import glob
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from recon.config import ReadOptions
from recon.errors import ReconError, warn
from recon.image import examples
from recon.image.formats import (
    amira,
    archive,
    arrays,
    dicom,
    dream3d,
    gslib,
    metaimage,
    mrc,
    netcdf,
    nifti,
    nrrd,
    picture,
    raw,
    slices,
    tables,
    text,
    tiff,
    vgi,
    vti,
    vtk_legacy,
    zarr,
)
from recon.image.formats.series import Series, natural_order, series_among
from recon.image.formats.stored import Stored
from recon.progress import log

Reader = Callable[[Path, ReadOptions], Stored]

READERS: dict[str, Reader] = {
    f".{suffix}": reader
    for suffixes, reader in {
        "tif tiff btf tf8": tiff.read,
        "png bmp jpg jpeg gif pgm pbm ppm": picture.read,
        "npy": arrays.read_npy,
        "npz": arrays.read_npz,
        "h5 hdf5 hdf he5": arrays.read_hdf5,
        "mat": arrays.read_matlab,
        "raw bin vol img ubc": raw.read_raw,
        "mhd mha": metaimage.read,
        "vgi": vgi.read,
        "dcm dicom ima": dicom.read,
        "nii": nifti.read,
        "mrc rec mrcs st": mrc.read,
        "nc nc4 cdf": netcdf.read,
        "dream3d": dream3d.read,
        "nrrd nhdr": nrrd.read,
        "vtk": vtk_legacy.read,
        "vti": vti.read,
        "am": amira.read,
        "gslib sgems geoeas gsl": gslib.read,
        "csv tsv": tables.read,
        "txt dat out xyz": tables.read,  # Or another reader: see `_sniffed`.
    }.items()
    for suffix in suffixes.split()
}
# The keys of the `read` block that only some formats have a use for.
FORMAT_KEYS: dict[str, tuple[Reader, ...]] = {
    "shape": (raw.read_raw, tables.read, gslib.read),
    "dtype": (raw.read_raw,),
    "variable": (
        tiff.read, arrays.read_npz, arrays.read_hdf5, arrays.read_matlab, vtk_legacy.read, vti.read,
        amira.read, gslib.read, tables.read, netcdf.read, dream3d.read, dicom.read, zarr.read,
    ),
}  # fmt: skip
HEADERS = (".mhd", ".nhdr", ".vgi")
NOTES = (".txt", ".csv", ".dat", ".out")  # Beside an image, such files are about it.


def open_source(source: str, options: ReadOptions, scratch: Path) -> dict[str, Stored]:
    """One image under the name "", or several separate ones under those of their files."""
    path = Path(source).expanduser().absolute()  # A lazy image is read later, and maybe elsewhere.
    if source.startswith("example:"):
        _warn_of_unused_keys(None, source, options)
        return {"": examples.stored(source.removeprefix("example:"))}
    if zarr.is_store(path):
        _warn_of_unused_keys(zarr.read, "a Zarr store", options)
        return {"": zarr.read(path, options)}
    if path.is_dir():
        return _open_among([file for file in path.iterdir() if file.is_file()], options)
    if not path.exists():
        if matches := glob.glob(os.path.expanduser(source)):
            return _open_among([Path(match).absolute() for match in matches], options)
        raise ReconError("There is no such file. Check the path, or try example:sandstone.")
    if options.stack is False and path.suffix.lower() not in archive.SUFFIXES:
        warn("read.stack has no effect on one file.")
    if not (options.shape or options.dtype) and (header := metaimage.header_of(path) or vgi.header_of(path)):
        return {"": _open_file(header, options)}
    if path.suffix.lower() in archive.SUFFIXES and path.stat().st_size:
        return _open_among(archive.unpack(path, scratch), options)
    return {"": _open_file(path, options)}


def _open_file(path: Path, options: ReadOptions) -> Stored:
    if not path.stat().st_size:
        raise ReconError("The file is empty. Copy or save it again.")
    reader = READERS.get(path.suffix.lower(), raw.read_raw if options.shape else None)
    if path.suffix.lower() in (".txt", ".dat", ".out"):
        reader = _sniffed(path)
    if reader in (None, raw.read_raw) and dicom.is_dicom(path):
        reader = dicom.read
    if reader is None:
        raise ReconError(
            f"Its type is unknown. Use one of {' '.join(READERS)}, or give read.shape for raw data."
        )
    _warn_of_unused_keys(reader, f"a {path.suffix or 'DICOM'} file", options)
    return reader(path, options)


def _warn_of_unused_keys(reader: Reader | None, what: str, options: ReadOptions) -> None:
    for key, readers in FORMAT_KEYS.items():
        if getattr(options, key) and reader not in readers:
            warn(f"read.{key} has no effect on {what}.")


def _open_among(files: Sequence[Path], options: ReadOptions) -> dict[str, Stored]:
    """The one image, the one stack, or the separate images among the files of a folder or an archive."""
    unclaimed = (f for f in files if READERS.get(f.suffix.lower()) in (None, raw.read_raw, dicom.read))
    if scans := [f for f in unclaimed if READERS.get(f.suffix.lower()) is dicom.read or dicom.is_dicom(f)]:
        if options.stack is False:
            return {file.name: dicom.read(file, options) for file in natural_order(scans)}
        return {"": dicom.read_series(scans, options)}
    files = [f for f in files if f.suffix.lower() in READERS and not f.name.startswith(".")]
    files = [f for f in files if f.suffix.lower() in HEADERS] or files
    files = [f for f in files if f.suffix.lower() not in NOTES] or files
    if not files:
        raise ValueError("it holds no file that could be an image")
    root = Path(os.path.commonpath([file.parent for file in files]))
    if named := [f for f in files if options.variable and f.match(options.variable)]:
        files, options = named, options.model_copy(update={"variable": None})
    series = _chosen_series(files, root, options)
    opened = {file.relative_to(root).as_posix(): _open_file(file, options) for file in series.files}
    layers = list(opened.values())
    if len(layers) == 1:
        return {"": layers[0]}
    is_by_recon = series.files[0].match("slice_*.png") and picture.is_by_recon(series.files[0])
    if not (is_by_recon or slices.are_slices(layers) if options.stack is None else options.stack):
        log.info(
            "The %d files %s are separate images. read.stack=true stacks them.", len(layers), series.name
        )
        return opened
    if series.gaps and not options.stack:
        raise ReconError(
            f"Slices are missing {', '.join(series.gaps[:4])}. Add them, name a part that is whole with a "
            "glob, or stack the others with no gap by read.stack=true."
        )
    return {"": slices.stack(series, layers)}


def _chosen_series(files: Sequence[Path], root: Path, options: ReadOptions) -> Series:
    found = series_among(files, root)
    stacks = [series for series in found if len(series.files) > 1]
    if len(found) == 1:
        return found[0]
    if options.stack is not False and len(stacks) == 1:
        others = ", ".join(series.name for series in found if series is not stacks[0])
        log.info("Left out of the stack, as they are named otherwise: %s.", others)
        return stacks[0]
    if options.stack is None:
        raise ReconError(
            f"It holds several {'stacks' if stacks else 'files'}: "
            f"{', '.join(one.name for one in (stacks or found)[:20])}. Pick one with read.variable=NAME, or "
            "by its path. read.stack=false takes each file as a separate image, and read.stack=true all of "
            "them as one stack."
        )
    return Series("*", natural_order(files), np.arange(len(files)))


def _sniffed(path: Path) -> Reader:
    """The reader for a name that says nothing: bare voxels, a GSLIB grid or a plain one."""
    with path.open("rb") as file:
        start = file.read(1 << 16)
    if start.translate(None, bytes([0, 9, 10, 13, 26, *range(32, 256)])) or b"\n" not in start:
        return raw.read_raw if b"\r" not in start or b"\1" in start else tables.read
    rows = [line.split() for line in text.lines_of(path)[:8] if line.strip()]
    counts_names = len(rows) > 3 and rows[1][0].isdigit() and len(rows[1]) in (1, 4, 10)
    return gslib.read if counts_names and rows[2][0][0].isalpha() else tables.read
