"""From an opened file to its voxels: one frame, one box and one channel, with the axes (z, y, x)."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from recon.config import ReadOptions
from recon.errors import ReconError, by, warn
from recon.image import blocks, colours
from recon.image.blocks import Window
from recon.image.formats.stored import Stored, require_room
from recon.image.formats.units import microns
from recon.image.lazy import LazyMicrostructure
from recon.image.microstructure import Microstructure
from recon.image.overlays import picture_rows
from recon.progress import log
from recon.storage import PathLike

MOST_VOXELS = 1 << 42  # Over 16,000 a side.
JPEG_RIPPLE = 1  # In grey levels: what compression leaves between neighbours that were equal.


class Loaded(NamedTuple):
    image: Microstructure
    origin: tuple[tuple[int, ...], Window]  # The shape of the file's image, and where `image` lies in that.
    colours: np.ndarray | None  # The picture, if `image` holds distances from a colour.
    is_lossy: bool


def load(
    stored: Stored,
    options: ReadOptions,
    name: str,
    drops_data_bar: bool,
    lazy_above: float = math.inf,
    keeps_channels: bool = False,
) -> Loaded:
    """An image of more than `lazy_above` voxels stays on disk, if its format and its channels allow that."""
    frames = _frame_axis(stored, options, name)
    spatial = [axis for axis in range(len(stored.shape)) if axis not in (stored.channel_axis, frames)]
    ordered = [spatial[at] for at in stored.order or range(len(spatial))]
    kept = [axis for axis in ordered if stored.shape[axis] > 1]
    if len(kept) not in (2, 3):
        remedy = "Pick one along its first axis with read.frame" if len(kept) == 4 else "Save it as one"
        raise ReconError(f"Its shape is ({by(stored.shape)}), which is no 2D or 3D image. {remedy}.")
    if len(kept) < len(spatial) and stored.shape[0] > 1:
        log.info("%s: axes of length 1 were dropped.", name)
    whole = tuple(stored.shape[axis] for axis in kept)
    box = _box(whole, options)
    if math.prod(sides := blocks.sides_of(tuple(box)).tolist()) > MOST_VOXELS:
        raise ReconError(
            f"It is {by(sides)}, and an image may have {MOST_VOXELS:.1e} voxels. Check its header, or take a "
            "part with read.crop."
        )
    if stored.unknown_unit and not (options.unit or options.voxel_size):
        raise ReconError(
            f"Its spacing is in '{stored.unknown_unit}', which is no known unit of length. Give read.unit, "
            "or read.voxel_size."
        )
    sizes = list(stored.voxel_size) if stored.voxel_size else None
    if sizes and len(sizes) == len(spatial) + 1 and frames is not None:  # The reader took time for space.
        del sizes[frames]
    sizes = [sizes[spatial.index(axis)] for axis in kept] if sizes and len(sizes) == len(spatial) else None
    is_guess = bool(sizes) and stored.assumed_unit == "" and not (options.unit or options.voxel_size)
    voxel_size = _voxel_size(sizes, stored.assumed_unit, options, name)
    facts = {"is_unit_guessed": is_guess, "outside": stored.outside}
    read = partial(_read_box, stored, kept, {} if frames is None else {frames: options.frame or 0})

    channels = 1 if stored.channel_axis is None else stored.shape[stored.channel_axis]
    is_plain = options.colour is None and (
        channels == 1 if options.channel is None else options.channel < channels
    )
    if stored.load_window and is_plain and math.prod(sides) > lazy_above:
        if drops_data_bar and len(box) == 3:
            places = (box[0].start, (box[0].start + box[0].stop) // 2, box[0].stop - 1)
            planes = np.concatenate([read([slice(at, at + 1), *box[1:]]) for at in places])
            box[-2] = _part_of(box[-2], _rows_of_picture(planes, stored, box[-2].start, name))
        chunk = [(stored.chunk or (1, *stored.shape[1:]))[axis] for axis in kept]
        load_channel = partial(_read_channel, read, options.channel or 0, name)
        lazy = LazyMicrostructure(load_channel, whole, stored.dtype, chunk, voxel_size, name).view(tuple(box))
        return Loaded(lazy.changed(**facts), (whole, tuple(box)), None, stored.is_lossy)
    data = read(box)
    if drops_data_bar:
        rows = _rows_of_picture(data, stored, box[-2].start, name)
        data, box[-2] = data[..., rows, :, :], _part_of(box[-2], rows)
    if keeps_channels and channels > 1 and options.channel is None and options.colour is None:
        first, *others = (
            Microstructure(each, voxel_size, name) for each in colours.distinct_channels(data, stored)
        )
        return Loaded(
            first.changed(channels=tuple(others), **facts), (whole, tuple(box)), None, stored.is_lossy
        )
    values, is_colour = colours.one_channel(data, stored, options, name)
    is_probability = (
        channels > 1 and data.dtype.kind == "f" and np.allclose(data[::8].sum(axis=-1), 1, atol=0.01)
    )
    image = Microstructure(values, voxel_size, name).changed(is_probability=is_probability, **facts)
    return Loaded(image, (whole, tuple(box)), data[..., :3] if is_colour else None, stored.is_lossy)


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


def _read_box(stored: Stored, kept: list[int], fixed: dict[int, int], box: Sequence[slice]) -> np.ndarray:
    """(*box, channels). `kept` are the stored axes that the box is on, and `fixed` has a place on others."""
    window = [slice(0, side) for side in stored.shape]
    for axis, part in (
        *zip(kept, box, strict=True),
        *((axis, slice(at, at + 1)) for axis, at in fixed.items()),
    ):
        window[axis] = part
    sides = [part.stop - part.start for part in window]
    if stored.load_window and sides != list(stored.shape):
        require_room(sides, stored.dtype)
        data = stored.load_window(tuple(window))
    else:
        require_room(stored.shape, stored.dtype)
        data = stored.load()[tuple(window)]
    rest = [axis for axis in range(data.ndim) if axis not in kept]
    return data.transpose(*kept, *rest).reshape(*(sides[axis] for axis in kept), -1)


def _read_channel(
    read: Callable[[Window], np.ndarray], channel: int, name: str, window: Window
) -> np.ndarray:
    with blamed_on(name):
        return read(window)[..., channel]


def _frame_axis(stored: Stored, options: ReadOptions, name: str) -> int | None:
    axis, longer = (
        stored.frame_axis,
        [at for at, side in enumerate(stored.shape) if side > 1 and at != stored.channel_axis],
    )
    if axis is None and options.frame is not None and len(longer) == 4:
        axis = longer[0]
    count = 1 if axis is None else stored.shape[axis]
    if count > 1 and options.frame is None:
        raise ReconError(f"It has {count} time points. Pick one with read.frame=0 to read.frame={count - 1}.")
    if (options.frame or 0) >= count:
        raise ReconError(
            f"It has {count} time point(s), so no read.frame={options.frame}. They count from 0."
        )
    if count == 1 and options.frame is not None:
        warn(f"read.frame has no effect: {name} has one time point.")
    return axis


def _box(shape: tuple[int, ...], options: ReadOptions) -> list[slice]:
    """`read.region`, or as much of it as `read.crop` keeps."""
    region = options.region or [(0, side) for side in shape]
    if len(region) != len(shape) or not all(
        start + 1 < stop <= side for (start, stop), side in zip(region, shape, strict=False)
    ):
        raise ReconError(
            f"It is {by(shape)}. Give read.region a start and a stop within that for each axis, at least 2 "
            f"apart, such as {[[0, side // 2 + 1] for side in shape]}."
        )
    crop = options.crop or shape
    if len(crop) not in (1, len(shape)):
        raise ReconError(f"It is {len(shape)}D. Give read.crop {len(shape)} sides, or one.")
    sides = np.broadcast_to(crop, len(shape)).tolist()
    return [slice(start, min(stop, start + side)) for (start, stop), side in zip(region, sides, strict=True)]


def _part_of(whole: slice, part: slice) -> slice:
    return slice(whole.start + part.start, whole.start + part.stop)


def _rows_of_picture(data: np.ndarray, stored: Stored, first_row: int, name: str) -> slice:
    """Those that are no data bar. A stack has one only if its first, middle and last slices have it."""
    height = data.shape[-3]
    if stored.picture_rows:
        rows = slice(0, min(height, stored.picture_rows - first_row))
    else:
        planes = [data] if data.ndim == 3 else [data[at] for at in (0, len(data) // 2, -1)]
        tolerance = JPEG_RIPPLE * stored.is_lossy
        rows = picture_rows(planes[0][..., min(1, data.shape[-1] - 1)], tolerance)
        if rows != slice(0, height) and any(
            picture_rows(plane[..., 0], tolerance) != rows for plane in planes[1:]
        ):
            rows = slice(0, height)
    if dropped := height - (rows.stop - rows.start):
        log.info(
            "%s has a data bar, and its %d rows are cut off. read.region or read.outside=none keeps them.",
            name,
            dropped,
        )
    return rows


def _voxel_size(
    sizes: list[float] | None, assumed: str | None, options: ReadOptions, name: str
) -> list[float] | None:
    """In µm. `sizes` were read in the `assumed` unit, as `Stored` has it."""
    scale = microns(options.unit) or 1.0
    if options.voxel_size:
        return [scale * size for size in options.voxel_size]
    if not options.unit:
        if sizes and assumed == "mm":
            log.info("%s names no unit, so its format's mm are taken. read.unit changes that.", name)
        return sizes
    if assumed is None:
        warn(
            f"read.unit has no effect: {name} {'names its own' if sizes else 'has no spacing'}. Use "
            "read.voxel_size."
        )
        return sizes
    return [float(f"{size * scale / (microns(assumed) or 1):.7g}") for size in sizes] if sizes else [scale]
