"""Bare voxels."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from recon.config import ReadOptions
from recon.errors import ReconError, by
from recon.image.formats.stored import Stored, uncompressed
from recon.progress import log

GUESSED_TYPES = {1: "u1", 2: "<u2", 4: "<f4", 8: "<f8"}


def read_raw(path: Path, options: ReadOptions) -> Stored:
    """The shape comes from `read.shape`, its name (x, y, z), or a cube's size."""
    size, name = path.stat().st_size, path.stem.lower()
    dtype = _stated_type(options.dtype, name)
    types = [dtype] if dtype else [np.dtype(code) for code in GUESSED_TYPES.values()]
    shapes = [options.shape * 3 if len(options.shape) == 1 else options.shape] if options.shape else []
    for shape in shapes or named_shapes(name, size, types):
        for candidate in types:
            if math.prod(shape) * candidate.itemsize == size:
                log.info(
                    "%s has no header: read as %s (z, y, x) of %s. Change that with read.shape "
                    "and read.dtype.", path.name, by(shape), candidate,
                )  # fmt: skip
                return uncompressed(path, shape, candidate)
    fitting = " or ".join(fitting_shapes(size // types[0].itemsize)) or "no likely shape"
    raise ReconError(
        f"Its {size:,} bytes fit {by(shapes[0]) if shapes else 'no cube'} voxels of no usual type"
        f" and need a shape: as {types[0]} they fit {fitting}. "
        "Give read.shape=[z,y,x] and read.dtype."
    )


def _stated_type(stated: str | None, name: str) -> np.dtype | None:
    if named := re.search(r"(u?int(8|16|32)|float(32|64))", name):
        order: Any = ">" if re.search(r"(?<![a-z])(msb|be|big.?endian)(?![a-z])", name) else "<"
        stated = stated or np.dtype(named[0]).newbyteorder(order).str
    try:
        dtype = np.dtype(stated) if stated else None
    except TypeError:
        dtype = np.dtype(object)
    if dtype and dtype.kind not in "biuf":
        raise ReconError(f"read.dtype={stated} is no number type. Try uint8, uint16 or float32.")
    return dtype


def named_shapes(name: str, size: int, types: list[np.dtype]) -> list[tuple[int, ...]]:
    patterns = (r"(?=(?<!\d)(\d+)[x×_-](\d+)[x×_-](\d+))", r"(\d+)[x×](\d+)")
    named = [tuple(map(int, m[::-1])) for pattern in patterns for m in re.findall(pattern, name)]
    if re.search(r"\d[x×]\d+[x×]\d", name):  # A name this plain is not overruled by a cube.
        return [shape for shape in named if len(shape) == 3]
    return named + [(round((size / dtype.itemsize) ** (1 / 3)),) * 3 for dtype in types]


def fitting_shapes(voxels: int) -> list[str]:
    """The most cube-like shapes of `voxels`, those with square slices first."""
    sides = [side for side in range(2, min(voxels, 8192) + 1) if voxels % side == 0]
    shapes = [(voxels // (y * x), y, x) for y in sides for x in sides if voxels % (y * x) == 0]
    shapes.sort(key=lambda shape: max(shape) / min(shape) * (1 if shape[1] == shape[2] else 3))
    return [f"[{z},{y},{x}]" for z, y, x in shapes[:4]]
