"""An array in a file, known by its header and not yet loaded."""

import math
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from recon.errors import ReconError, by, unknown
from recon.resources import require_memory

MICRONS = {
    **dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"), 1.0),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-3),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e4),
    **dict.fromkeys(("m", "meter", "metre"), 1e6),
    **dict.fromkeys(("å", "angstrom", "\\u00c5"), 1e-4),
    **dict.fromkeys(("in", "inch"), 25400.0),
    "pm": 1e-6,
}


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
    voxel_size: Sequence[float] | None = None  # In µm, for each axis but the channels'.

    @classmethod
    def of(cls, array: np.ndarray, **facts: Any) -> "Stored":
        return cls(array.shape, array.dtype, lambda: array, **facts)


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


def microns(unit: str | None) -> float | None:
    """The length of `unit` in µm, if it is a length."""
    name = (unit or "").strip().strip('"').lower()
    return MICRONS.get(name) or MICRONS.get(name.removesuffix("s"))


def spacing(sizes: Iterable[float], unit: str | None = None) -> tuple[float, ...] | None:
    """A header's spacing in µm. With no unit it is taken as µm, unless it is the default of 1."""
    values = np.abs(np.array(list(sizes), float))
    scale = microns(unit) if unit else None if (values == 1).all() else 1.0
    if scale is None or not values.size or not (np.isfinite(values) & (values > 0)).all():
        return None
    return tuple(float(f"{value * scale:.7g}") for value in values)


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
