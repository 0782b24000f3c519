"""From a path to a Microstructure: find the format, check the size, crop, and tidy the axes."""

import glob
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np

from recon import config
from recon.config import ReadOptions
from recon.errors import ReconError, by
from recon.image import colours, examples, segmentation
from recon.image.formats import (
    amira,
    archive,
    arrays,
    gslib,
    nrrd,
    picture,
    raw,
    slices,
    text,
    tiff,
    vti,
    vtk_legacy,
)
from recon.image.formats.stored import Stored, choose, require_room
from recon.image.microstructure import ImageLike, Microstructure
from recon.progress import log
from recon.storage import PathLike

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
        "mhd mha": raw.read_metaimage,
        "nrrd nhdr": nrrd.read,
        "vtk": vtk_legacy.read,
        "vti": vti.read,
        "am": amira.read,
        "gslib sgems geoeas gsl": gslib.read,
        "csv tsv": text.read_grid,
        "txt dat out": lambda path, options: _sniffed(path)(path, options),
    }.items()
    for suffix in suffixes.split()
}
HEADERS = (".mhd", ".nhdr")
NOTES = (".txt", ".csv", ".dat", ".out")  # Beside an image, such files are about it.


def read(
    path: PathLike,
    *,
    crop: int | Sequence[int] | str | None = None,
    threshold: float | Sequence[float] | Literal["otsu", "none"] | None = None,
    phases: int | None = None,
    shape: int | Sequence[int] | str | None = None,
    dtype: str | None = None,
    channel: int | None = None,
    variable: str | None = None,
    voxel_size: float | Sequence[float] | None = None,
    **keys: object,
) -> Microstructure:
    """Open an image. A grey one stays grey, unless `threshold` or `phases` is given.

    Parameters
    ----------
    path : str or Path
        A file, a folder or glob of slices, an archive, or `example:NAME`.
    crop : int or sequence of int, optional
        Keep the block of this shape at the first corner.
    threshold : float, sequence of float, "otsu" or "none", optional
        Where to cut a grey image into phases. `none` takes its values as phases.
    phases : int, optional
        How many phases Otsu's method looks for.
    shape, dtype : optional
        Of a raw file: (z, y, x), and a type such as `uint8` or `>u2`.
    channel : int, optional
        Of a colour or multi-channel image, from 0.
    variable : str, optional
        Which array of a file, or member of an archive, if it holds several.
    voxel_size : float or sequence of float, optional
        In µm, in place of the file's.
    **keys
        Further keys of the config's `read` block.

    Returns
    -------
    Microstructure
        (y, x) or (z, y, x), with the stored values as they are in the file.

    Examples
    --------
    >>> read("example:section", crop=64)
    Microstructure('example:section', 64×64, uint8)
    """
    keys |= {"crop": crop, "threshold": threshold, "phases": phases, "shape": shape, "dtype": dtype}
    keys |= {"channel": channel, "variable": variable, "voxel_size": voxel_size}
    return read_with(path, config.compose({"read": keys}).read)


def as_image(source: ImageLike, options: ReadOptions | None = None) -> Microstructure:
    """Make a Microstructure of anything that stands for an image.

    Parameters
    ----------
    source : path, array, tensor or Microstructure
        Of an array with more than two axes, those of length 1 are dropped.
    options : optional
        The config's `read` block, for a path.

    Returns
    -------
    Microstructure

    Examples
    --------
    >>> as_image(np.zeros((1, 1, 4, 5))).shape
    (4, 5)
    """
    if isinstance(source, Microstructure):
        return source
    if isinstance(source, str | os.PathLike):
        return read_with(source, options) if options else read(source)
    tensor: Any = source
    data = np.asarray(tensor.detach().cpu() if hasattr(tensor, "detach") else source)
    return Microstructure(data.squeeze() if data.ndim > 2 else data)


def as_images(sources: Any, options: ReadOptions | None = None) -> list[Microstructure]:
    return [as_image(source, options) for source in one_or_several(sources)]


def one_or_several(sources: Any) -> list[Any]:
    """A list of sources stays as it is. One source, even an image of nested lists, is put in a list."""
    is_one = (
        isinstance(sources, str | os.PathLike | Mapping)
        or hasattr(sources, "to_dict")
        or hasattr(sources, "shape")
    )
    if is_one:
        return [sources]
    listed = list(sources)
    return [listed] if listed and isinstance(listed[0], list) else listed


def read_with(path: PathLike, options: ReadOptions) -> Microstructure:
    source = os.fspath(path)
    name = source if source.startswith("example:") else Path(os.path.abspath(source)).name
    with blamed_on(source), tempfile.TemporaryDirectory() as scratch:
        stored = _open(source, options, Path(scratch))
        data, voxel_size = _load(stored, options, name)
    image = Microstructure(data, options.voxel_size or voxel_size, name)
    if options.threshold not in (None, "none") or options.phases:
        return segmentation.thresholded(image, options)
    return segmentation.unblurred(image) if stored.is_lossy and not options.threshold else image


@contextmanager
def blamed_on(source: PathLike) -> Iterator[None]:
    """Whatever a damaged file makes a decoder raise becomes one error that names the file."""
    try:
        yield
    except ReconError as error:
        raise ReconError(f"Cannot read {source}. {error}") from error
    except Exception as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise ReconError(
            f"Cannot read {source}: {cause[:200] or 'it is damaged'}. "
            "Check that it is whole, and of the type that its name says."
        ) from error


def _open(source: str, options: ReadOptions, scratch: Path) -> Stored:
    path = Path(source).expanduser()
    if source.startswith("example:"):
        return examples.stored(source.removeprefix("example:"))
    if path.is_dir():
        return _open_among([file for file in path.iterdir() if file.is_file()], options)
    if not path.exists():
        if matches := glob.glob(str(path)):
            return _open_among([Path(match) for match in matches], options)
        raise ReconError("There is no such file. Check the path, or try example:sandstone.")
    if path.suffix.lower() in archive.SUFFIXES and path.stat().st_size:
        return _open_among(archive.unpack(path, scratch), options)
    return _open_file(path, options)


def _open_file(path: Path, options: ReadOptions) -> Stored:
    if not path.stat().st_size:
        raise ReconError("The file is empty. Copy or save it again.")
    reader = READERS.get(path.suffix.lower(), raw.read_raw if options.shape else None)
    if reader is None:
        raise ReconError(
            f"Its type is unknown. Use one of {' '.join(READERS)}, or give read.shape for raw data."
        )
    return reader(path, options)


def _open_among(files: Sequence[Path], options: ReadOptions) -> Stored:
    """The one image, or the one stack of slices, among the files of a folder or an archive."""
    files = [f for f in files if f.suffix.lower() in READERS and not f.name.startswith(".")]
    files = [f for f in files if f.suffix.lower() in HEADERS] or files
    files = [f for f in files if f.suffix.lower() not in NOTES] or files
    if named := [file for file in files if file.name == options.variable]:
        files, options = named, options.model_copy(update={"variable": None})
    series: dict[str, list[Path]] = {}
    for file in slices.natural_order(files):
        series.setdefault(slices.series_of(file), []).append(file)
    stacks = [members for members in series.values() if len(members) > 1]
    if len(stacks) == 1:
        if others := [file.name for file in files if file not in stacks[0]]:
            log.info("Left out of the stack, as they are named otherwise: %s.", ", ".join(others))
        return slices.stack(stacks[0], lambda file: _open_file(file, options))
    choose([members[0].name for members in series.values()], None, "file")
    return _open_file(files[0], options)


def _sniffed(path: Path) -> Reader:
    """The reader for a name that says nothing: bare voxels, a GSLIB grid or a plain one."""
    with path.open("rb") as file:
        start = file.read(1 << 16)
    if start.translate(None, bytes([0, 9, 10, 13, 26, *range(32, 256)])) or b"\n" not in start:
        return raw.read_raw if b"\r" not in start or b"\1" in start else text.read_grid
    rows = [line.split() for line in text.lines_of(path)[:8] if line.strip()]
    counts_names = len(rows) > 3 and rows[1][0].isdigit() and len(rows[1]) in (1, 4, 10)
    return gslib.read if counts_names and rows[2][0][0].isalpha() else text.read_grid


def _load(stored: Stored, options: ReadOptions, name: str) -> tuple[np.ndarray, list[float] | None]:
    """The cropped voxels of one channel, without axes of length one, and their size."""
    spatial = [axis for axis in range(len(stored.shape)) if axis != stored.channel_axis]
    kept = [axis for axis in spatial if stored.shape[axis] > 1]
    if len(kept) not in (2, 3):
        raise ReconError(f"Its shape is ({by(stored.shape)}). Save it as one 2D or 3D image.")
    if len(kept) < len(spatial) and stored.shape[0] > 1:
        log.info("%s: axes of length 1 were dropped.", name)
    window = [slice(side) for side in stored.shape]
    if crop := options.crop:
        if len(crop) not in (1, len(kept)):
            raise ReconError(f"It is {len(kept)}D. Give read.crop {len(kept)} sides, or one.")
        for axis, side in zip(kept, np.broadcast_to(crop, len(kept)).tolist(), strict=True):
            window[axis] = slice(min(side, stored.shape[axis]))
    if crop and stored.load_window:
        require_room([part.stop for part in window], stored.dtype)
        data = stored.load_window(tuple(window))
    else:
        require_room(stored.shape, stored.dtype)
        data = stored.load()[tuple(window)]
    data = data[..., None] if stored.channel_axis is None else np.moveaxis(data, stored.channel_axis, -1)
    data = colours.one_channel(data, stored, options.channel, name)
    sizes = stored.voxel_size if len(stored.voxel_size or ()) == len(spatial) else None
    return (
        data.reshape([window[axis].stop for axis in kept]),
        [sizes[spatial.index(axis)] for axis in kept] if sizes else None,
    )
