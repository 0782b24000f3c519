"""From a path or an array to a Microstructure, as the keys of the `read` block say."""

import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import numpy as np

from recon import config
from recon.config import ReadOptions
from recon.errors import ReconError, warn
from recon.image import segmentation
from recon.image.formats.stored import Stored
from recon.image.loading import Loaded, load
from recon.image.microstructure import ImageLike, Microstructure
from recon.image.opening import open_source
from recon.image.outside import inside_of_mask, without_surroundings
from recon.progress import log
from recon.storage import PathLike


def read(
    path: PathLike,
    *,
    crop: int | Sequence[int] | str | None = None,
    region: Sequence[Sequence[int]] | None = None,
    outside: float | PathLike | None = None,
    threshold: float | Sequence[float] | Literal["otsu", "none"] | None = None,
    phases: int | None = None,
    shape: int | Sequence[int] | str | None = None,
    dtype: str | None = None,
    channel: int | None = None,
    frame: int | None = None,
    colour: str | Sequence[float] | None = None,
    variable: str | None = None,
    voxel_size: float | Sequence[float] | None = None,
    unit: str | None = None,
    **keys: object,
) -> Microstructure:
    """Open an image. A grey one stays grey, unless `threshold` or `phases` is given.

    Parameters
    ----------
    path : str or Path
        A file, a folder or glob of slices, an archive, or `example:NAME`.
    crop : int or sequence of int, optional
        Keep the block of this shape at the first corner.
    region : sequence of (start, stop), optional
        Keep this box, with one pair for each axis.
    outside : number, "cylinder", "none" or path, optional
        What is no specimen: a stored value, all around a round core, nothing, or what a mask file marks. By
        default a round core and a data bar are looked for. NaN is always outside.
    threshold : float, sequence of float, "otsu" or "none", optional
        Where to cut a grey image into phases. `none` takes its values as phases.
    phases : int, optional
        How many phases to look for.
    shape, dtype : optional
        Of a raw file: (z, y, x), and a type such as `uint8` or `>u2`.
    channel : int, optional
        Of a colour or multi-channel image, from 0.
    frame : int, optional
        The time point of a hyperstack, from 0.
    colour : str or (red, green, blue), optional
        Segment a colour picture, with this colour as phase 0. By default a blue stain is looked for.
    variable : str, optional
        Which array of a file, or member of an archive, if it holds several.
    voxel_size : float or sequence of float, optional
        In µm, in place of the file's.
    unit : {"nm", "um", "mm", "cm", "m"}, optional
        Of a spacing that the file gives without one, or of `voxel_size`.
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
    keys |= {"channel": channel, "variable": variable, "voxel_size": voxel_size, "unit": unit}
    keys |= {"region": region, "outside": outside, "frame": frame, "colour": colour}
    return read_with(path, config.compose({"read": keys}).read)


def as_image(source: ImageLike, options: ReadOptions | None = None) -> Microstructure:
    """Make a Microstructure of anything that stands for an image.

    Parameters
    ----------
    source : path, array, tensor or Microstructure
        Of an array with more than two axes, those of length 1 are dropped.
    options : optional
        The config's `read` block.

    Returns
    -------
    Microstructure

    Examples
    --------
    >>> as_image(np.zeros((1, 1, 4, 5))).shape
    (4, 5)
    """
    if isinstance(source, str | os.PathLike):
        return read_with(source, options) if options else read(source)
    tensor: Any = source
    if not isinstance(source, Microstructure):
        data = np.asarray(tensor.detach().cpu() if hasattr(tensor, "detach") else source)
        source = Microstructure(data.squeeze() if data.ndim > 2 else data)
    return _as_if_read(source, options) if options else source


def _as_if_read(image: Microstructure, options: ReadOptions) -> Microstructure:
    """An image in memory, with the keys applied that would apply to its file."""
    for key in ("shape", "dtype", "variable", "channel", "frame", "colour"):
        if getattr(options, key) is not None:
            warn(f"read.{key} has no effect on an image that is in memory already.")
    keys = options.model_dump(include={"crop", "region", "outside", "voxel_size", "unit"}, exclude_none=True)
    if not keys:
        return image if image.provenance.is_read else without_surroundings(image).changed(is_read=True)
    own = config.compose({"read": keys}).read
    assumed = "" if image.provenance.is_unit_guessed else None
    loaded = load(
        Stored.of(np.asarray(image), voxel_size=image.voxel_size, assumed_unit=assumed),
        own,
        image.name,
        False,
    )
    part = loaded.image if image.inside is None else loaded.image.changed(inside=image.inside[loaded.window])
    return _specimen(loaded._replace(image=part), own).changed(is_read=True)


def as_sample(source: ImageLike, original: Microstructure, options: ReadOptions) -> Microstructure:
    """An image to compare with `original`. A box, a channel or a raw shape describe the original alone.

    Thresholds serve both, and so does a value that marks the same voxels as outside.
    """
    sample = as_image(
        source, config.compose({"read.outside": "none" if options.outside == "none" else None}).read
    )
    if sample.shape == original.shape and original.inside is not None:
        is_marked = not np.isin(np.asarray(sample)[~original.inside], original.values).any()
        sample = sample.changed(inside=original.inside) if is_marked else sample
    is_grey = (
        len(sample.values) > segmentation.FEW_PHASES and not np.isin(sample.values, original.values).all()
    )
    return (
        segmentation.as_phases(sample, options)
        if is_grey and segmentation.asks_for_a_cut(options)
        else sample
    )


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
        stored = open_source(source, options, Path(scratch))
        loaded = load(stored, options, name, options.outside != "none" and not options.region)
    image = _specimen(loaded, options).changed(is_read=True)
    if loaded.colours is not None or segmentation.asks_for_a_cut(options):
        phases = segmentation.thresholded(image, options, loaded.colours)
        return segmentation.joined(phases, options.join).changed(is_segmented=True)
    return segmentation.unblurred(image) if stored.is_lossy and not options.threshold else image


def _specimen(loaded: Loaded, options: ReadOptions) -> Microstructure:
    """The image with its outside marked."""
    image, outside = loaded.image, options.outside
    if image.inside is not None:
        log.info(
            "%s has %d voxels that are NaN or outside, and count nowhere.", image.name, (~image.inside).sum()
        )
    with suppress(ValueError):
        outside = float(outside) if isinstance(outside, str) else outside
    if outside == "none":
        return image
    if outside in (None, "cylinder"):
        return without_surroundings(image, outside == "cylinder")
    if isinstance(outside, str):
        if not os.path.exists(os.path.expanduser(outside)):
            raise ReconError(
                f"read.outside={outside} is no file. It takes a stored value, cylinder, a mask file or none."
            )
        inside = inside_of_mask(read(outside, outside="none"), loaded.whole_shape)
        return image.changed(inside=inside[loaded.window[-inside.ndim :]])
    inside = np.asarray(image) != outside
    if inside.all() and outside == outside:
        warn(f"read.outside={outside:g} has no effect: no voxel of {image.name} has that value.")
    return image.changed(inside=inside)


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
