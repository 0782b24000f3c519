"""An array in a file, known by its header and not yet loaded."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from recon.errors import ReconError, by, unknown
from recon.image.microstructure import Microstructure
from recon.resources import require_memory


@dataclass(frozen=True)
class Stored:
    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[], np.ndarray]
    # Loads `array[window]` alone, where the format allows it.
    load_window: Callable[[tuple[slice, ...]], np.ndarray] | None = None
    channel_axis: int | None = None
    is_colour: bool = False
    is_lossy: bool = False
    voxel_size: Sequence[float] | None = None  # In µm, for each axis but the channels' and the frames'.
    # The unit in which `voxel_size` was read, if the file names none: its format's convention, or "" for a
    # guess of µm. If a spacing of 1 was passed over as a mere default, this is set and there is no
    # `voxel_size`.
    assumed_unit: str | None = None
    unknown_unit: str | None = None  # The file names this, and `voxel_size` is in it.
    frame_axis: int | None = None
    order: Sequence[int] | None = None  # The spatial axes in the order (z, y, x), if they are not stored so.
    picture_rows: int | None = None  # Those above the data bar, if the instrument says.
    chunk: Sequence[int] | None = None  # What is decoded at once, if that is not a slice.
    outside: int | None = None  # The value that marks it, if the file says.
    palette: np.ndarray | None = None  # (values, 3) of bytes, if the values are indices of colours.

    @classmethod
    def of(cls, array: np.ndarray, **facts: Any) -> "Stored":
        return cls(array.shape, array.dtype, lambda: array, **facts)

    def mapped(self, function: Callable[[np.ndarray], np.ndarray], **facts: Any) -> "Stored":
        """With `function` applied to each value."""
        read = self.load_window
        return replace(
            self,
            dtype=function(np.zeros(1, self.dtype)).dtype,
            load=lambda: function(self.load()),
            load_window=read and (lambda window: function(read(window))),
            **facts,
        )

    @classmethod
    def of_chunked(cls, array: Any) -> "Stored":
        """An array of Dask, Zarr or h5py."""

        def load_window(window: tuple[slice, ...] = ()) -> np.ndarray:
            return np.asarray(array[window])

        chunk = array.chunks and [int(np.max(sides)) for sides in array.chunks]
        return cls(array.shape, array.dtype, load_window, load_window, chunk=chunk)


def require_room(shape: Sequence[int], dtype: np.dtype) -> int:
    """The bytes of such an array, if they fit in memory."""
    size = math.prod(int(side) for side in shape) * dtype.itemsize
    if min(shape, default=0) < 0:
        raise ValueError(f"its header gives the shape {list(shape)}")
    require_memory(size, f"An image of {by(shape)}", "Check the header, or use read.crop.")
    return size


def uncompressed(path: Path, shape: Sequence[int], dtype: np.dtype, offset: int = 0, **facts: Any) -> Stored:
    """Plain bytes from `offset` on, or the file's last bytes if it is negative."""
    shape = tuple(int(side) for side in shape)

    def start() -> int:
        needed, length = math.prod(shape) * dtype.itemsize, path.stat().st_size
        if length - max(offset, 0) < needed:
            raise ValueError(f"it is truncated: {by(shape)} voxels need {needed:,} bytes")
        return length - needed if offset < 0 else offset

    return Stored(
        shape,
        dtype,
        lambda: np.fromfile(path, dtype, math.prod(shape), offset=start()).reshape(shape),
        lambda window: np.array(np.memmap(path, dtype, "r", start(), shape)[window]),
        **facts,
    )


def inflated(data: bytes, size: int) -> bytes:
    """The first `size` bytes of a zlib or gzip stream, however far it would expand."""
    return zlib.decompressobj(wbits=47).decompress(data, max(size, 1))


def from_coordinates(axes: Sequence[np.ndarray]) -> list[float]:
    """The step along each axis, from the places of its voxels."""
    steps = [np.diff(np.asarray(places, float)) for places in axes]
    if not all(np.allclose(along, along[:1], 0.05, 0) for along in steps):
        raise ReconError("Its grid is not evenly spaced. Resample it to one that is.")
    return [float(along.mean()) if len(along) else 1.0 for along in steps]


def layout_of(names: Sequence[str]) -> dict[str, Any]:
    """The facts about axes that their `names` tell, of which z, y, x, c and t are known."""
    names = [name.lower() for name in names]
    spatial = [name for name in names if name not in ("c", "t")]
    is_named = set(spatial) <= set("zyx")
    return {
        "channel_axis": names.index("c") if "c" in names else None,
        "frame_axis": names.index("t") if "t" in names else None,
        "order": [spatial.index(name) for name in "zyx" if name in spatial] if is_named else None,
    }


def is_gzip(path: Path, plain_size: int) -> bool:
    """Whether a data file is compressed although its header does not say so."""
    with path.open("rb") as file:
        return file.read(3) == b"\x1f\x8b\x08" and (path.suffix == ".gz" or path.stat().st_size < plain_size)


def choose(names: Sequence[str], wanted: str | None, kind: str = "array") -> str:
    """The one that `read.variable` names, or the only one."""
    if not names:
        raise ValueError(f"it holds no {kind} that could be an image")
    if wanted is None and len(names) > 1:
        listed = ", ".join(names[:20])
        raise ReconError(f"It holds several {kind}s: {listed}. Pick one with read.variable=NAME.")
    if wanted is not None and wanted not in names:
        raise unknown(kind, wanted, names)
    return wanted or names[0]


def could_be_image(shape: Sequence[int], dtype: np.dtype) -> bool:
    return dtype.kind in "biuf" and sum(side > 1 for side in shape) >= 2


def beside(header: Path, name: str) -> Path:
    """The data file that a header names. It may not point outside the header's folder."""
    relative = Path(name.replace("\\", "/"))
    if relative.anchor or ".." in relative.parts or ":" in name:
        relative = Path(relative.name)
    for file in (header.parent / relative, header.parent / f"{relative}.gz"):
        if file.is_file():
            return file
    raise ReconError(f"Its data file {relative} is missing. Put it beside the header.")


def little_endian(image: Microstructure | np.ndarray) -> np.ndarray:
    """The voxels as formats without a boolean or a half-precision type want them."""
    data = np.asarray(image)
    dtype = np.dtype({"bool": "u1", "float16": "f4"}.get(data.dtype.name, data.dtype.name))
    return data.astype(dtype.newbyteorder("<"), copy=False)
