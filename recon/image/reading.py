"""From a path or an array to a Microstructure, as the keys of the `read` block say."""

import math
import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from recon import config
from recon.config import ReadOptions
from recon.errors import ReconError, warn
from recon.image import segmentation
from recon.image.formats.stored import Stored
from recon.image.formats.zarr import is_store
from recon.image.kinds import FEW_PHASES, kind_of
from recon.image.lazy import LARGE, LazyMicrostructure
from recon.image.loading import Loaded, blamed_on, load
from recon.image.microstructure import ImageLike, Microstructure
from recon.image.opening import open_source
from recon.image.outside import inside_of_mask, within, without_scale_bars, without_surroundings
from recon.image.specimen import Specimen
from recon.progress import log
from recon.resources import memory
from recon.storage import PathLike

# Voxels above which a file stays on disk. Zarr is made for that, and does so from `LARGE` on.
LARGE_FILE = 1 << 28
WORKING_BYTES = 25  # For each voxel of an image that is segmented and described in memory.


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
    lazy: bool | None = None,
    stack: bool | None = None,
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
        default the surroundings of a specimen, a data bar and a scale bar are looked for. NaN is always
        outside.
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
        Which array of a file, or which file or stack of a folder or an archive, if it holds several.
    voxel_size : float or sequence of float, optional
        In µm, in place of the file's.
    unit : {"nm", "um", "mm", "cm", "m"}, optional
        Of a spacing that the file gives without one, or of `voxel_size`.
    lazy : bool, optional
        Whether the voxels stay on disk, and are read part by part. By default they do if there are many.
    stack : bool, optional
        Whether a folder's images are the slices of one volume. By default they are if neighbours correlate.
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
    keys |= {
        "region": region,
        "outside": outside,
        "frame": frame,
        "colour": colour,
        "lazy": lazy,
        "stack": stack,
    }
    return read_with(path, config.compose({"read": keys}).read)


def as_image(source: ImageLike, options: ReadOptions | None = None) -> Microstructure:
    """Make a Microstructure of anything that stands for an image.

    Parameters
    ----------
    source : path, array, tensor or Microstructure
        Of an array with more than two axes, those of length 1 are dropped. A large Dask, Zarr or HDF5
        array is read part by part.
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
    if hasattr(source, "chunks") and hasattr(source, "dtype"):
        return _from_stored(Stored.of_chunked(tensor), options or config.compose({}).read, "image", LARGE)
    if hasattr(source, "store") and hasattr(source, "attrs"):  # A group of Zarr's.
        return as_image(Path(tensor.store.root, tensor.path), options)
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
        if image.provenance.is_read:
            return image
        return without_scale_bars(without_surroundings(image), None, False).changed(is_read=True)
    read_options = config.compose({"read": keys}).read
    assumed = "" if image.provenance.is_unit_guessed else None
    facts = {"voxel_size": image.voxel_size, "assumed_unit": assumed}
    if isinstance(image, LazyMicrostructure):
        stored = Stored(image.shape, image.dtype, image.__array__, image.load, chunk=image.chunk, **facts)  # type: ignore[arg-type]
        return _from_stored(stored, read_options, image.name, LARGE)
    loaded = load(Stored.of(np.asarray(image), **facts), read_options, image.name, False)
    part = (
        loaded.image if image.inside is None else loaded.image.changed(inside=image.inside[loaded.origin[1]])
    )
    return _specimen(loaded._replace(image=part), read_options).changed(is_read=True)


def as_samples(source: ImageLike, original: Microstructure, options: ReadOptions) -> list[Microstructure]:
    """Images to compare with `original`. A box, a channel or a raw shape describe the original alone.

    Thresholds and a voxel size serve both, and so does a value that marks the same voxels as outside.
    """
    keys = {"outside": "none" if options.outside == "none" else None, "lazy": options.lazy}
    keys |= {"stack": options.stack or None}
    return [
        _as_sample(image, original, options)
        for image in as_images([source], config.compose({"read": keys}).read)
    ]


def _as_sample(sample: Microstructure, original: Microstructure, options: ReadOptions) -> Microstructure:
    if options.voxel_size or (options.unit and sample.provenance.is_unit_guessed):
        sample = sample.changed()
        sample.voxel_size = original.voxel_size if sample.ndim == original.ndim else None
    if sample.shape == original.shape and original.inside is not None:
        is_marked = not np.isin(np.asarray(sample)[~original.inside], original.values).any()
        sample = sample.changed(inside=original.inside) if is_marked else sample
    is_grey = (
        segmentation.asks_for_a_cut(options)
        and len(values := sample.excerpt.values) > FEW_PHASES
        and not np.isin(values, original.values).all()
    )
    return segmentation.as_phases(sample, options) if is_grey else sample


def as_channels(source: ImageLike, options: ReadOptions | None = None) -> Microstructure:
    """Never segmented, and with a file's further channels. Without `options`, nothing is outside."""
    options = (options or config.compose({"read.outside": "none"}).read).model_copy(
        update={"segmenter": None}
    )
    return readers_of(source, options, takes_several=False, is_raw=True)[0]()


def as_images(sources: Any, options: ReadOptions | None = None) -> list[Microstructure]:
    """A folder of separate images gives them all."""
    return [read() for source in one_or_several(sources) for read in readers_of(source, options)]


def one_or_several(sources: Any) -> list[Any]:
    """A list of sources stays as it is. One source, even an image of nested lists, is put in a list."""
    if sources is None:
        return []
    if isinstance(sources, str | os.PathLike | Mapping) or any(
        hasattr(sources, name) for name in ("to_dict", "shape", "store")
    ):
        return [sources]
    listed = list(sources)
    return [listed] if listed and isinstance(listed[0], list) else listed


def read_with(path: PathLike, options: ReadOptions) -> Microstructure:
    return readers_of(path, options, takes_several=False)[0]()


def readers_of(
    given: ImageLike, options: ReadOptions | None, takes_several: bool = True, is_raw: bool = False
) -> list[Callable[[], Microstructure]]:
    """One for each image. Until it is called, only a file's header has been read."""
    if not isinstance(given, str | os.PathLike):
        return [partial(as_image, given, options)]
    source, options = os.fspath(given), options or config.compose({}).read
    name = source if source.startswith("example:") else Path(os.path.abspath(source)).name
    large = LARGE if is_store(Path(source).expanduser()) else LARGE_FILE
    absolute = os.path.abspath(os.path.expanduser(source))

    def image_of(label: str, stored: Stored, options: ReadOptions) -> Microstructure:
        return _from_stored(stored, options, label or name, large, label or source, is_raw).changed(
            source=absolute
        )

    with tempfile.TemporaryDirectory() as scratch:
        with blamed_on(source):
            opened = open_source(source, options, Path(scratch))
            if len(opened) > 1 and not takes_several:
                raise ReconError(
                    f"It holds {len(opened)} separate images, which are not the slices of one volume. Name "
                    "one of them. If they are slices after all, give read.stack=true."
                )
        if not os.listdir(scratch):
            return [partial(image_of, *each, options) for each in opened.items()]
        at_once = options.model_copy(update={"lazy": False})  # What an archive held is about to be removed.
        return [image_of(*each, at_once).changed for each in opened.items()]


def _from_stored(
    stored: Stored,
    options: ReadOptions,
    name: str,
    large: int,
    source: str | None = None,
    is_raw: bool = False,
) -> Microstructure:
    """An image that is grey or has an outside is better served in memory, so it is loaded if it fits."""
    lazy_above = {None: min(large, memory() / WORKING_BYTES), True: 0, False: math.inf}[options.lazy]
    drops_data_bar, outside = options.outside != "none" and not options.region, _outside(options)
    is_mask = isinstance(outside, str) and outside not in ("none", "cylinder")
    is_classified = is_raw or options.segmenter is not None
    with blamed_on(source or name):
        loaded = load(
            stored, options, name, drops_data_bar, math.inf if is_mask else lazy_above, is_classified
        )
    image = _specimen(loaded, options).changed(is_read=True)
    if isinstance(image, LazyMicrostructure):
        is_optional = not (options.lazy or is_classified) and WORKING_BYTES * image.size < memory()
        if is_optional and (image.outline or kind_of(image) != "phases"):
            return _from_stored(stored, options.model_copy(update={"lazy": False}), name, large, source)
    if is_raw:
        return image
    if loaded.colours is not None or segmentation.asks_for_a_cut(options):
        phases = segmentation.thresholded(image, options, loaded.colours)
        return segmentation.joined(phases, options.join).changed(is_segmented=True)
    return segmentation.unblurred(image) if stored.is_lossy and not options.threshold else image


def _outside(options: ReadOptions) -> float | str | None:
    """The command line gives a stored value as text."""
    with suppress(ValueError):
        return float(options.outside) if isinstance(options.outside, str) else options.outside
    return options.outside


def _specimen(loaded: Loaded, options: ReadOptions) -> Microstructure:
    """The image with its outside marked."""
    image, outside = loaded.image.changed(origin=loaded.origin), _outside(options)
    if image.inside is not None:
        log.info(
            "%s has %d voxels that are NaN or outside, and count nowhere.", image.name, (~image.inside).sum()
        )
    if outside == "none":
        return image
    if outside is None and (marker := image.provenance.outside) is not None:
        return within(image, Specimen(None, marker))
    if outside in (None, "cylinder"):
        return without_scale_bars(
            without_surroundings(image, outside == "cylinder"), loaded.colours, loaded.is_lossy
        )
    if isinstance(outside, str):
        if not os.path.exists(os.path.expanduser(outside)):
            raise ReconError(
                f"read.outside={outside} is no file. It takes a stored value, cylinder, a mask file or none."
            )
        shape, window = loaded.origin
        inside = inside_of_mask(read(outside, outside="none"), shape)
        return image.changed(inside=inside[window[-inside.ndim :]])
    if not image.is_lazy and outside == outside and not (np.asarray(image) == outside).any():
        warn(f"read.outside={outside:g} has no effect: no voxel of {image.name} has that value.")
    return within(image, Specimen(None, outside))
