"""VTK's legacy format: structured points, ASCII or binary, point or cell data."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import IO
from urllib.parse import unquote

import numpy as np

from recon.config import ReadOptions
from recon.errors import ReconError
from recon.image.formats.stored import Stored, choose, require_room
from recon.image.formats.units import spacing

TYPES = {
    "bit": "?", "unsigned_char": "u1", "char": "i1", "signed_char": "i1", "unsigned_short": "u2",
    "short": "i2", "unsigned_int": "u4", "int": "i4", "vtkidtype": "i4", "unsigned_long": "u8",
    "long": "i8", "vtktypeuint64": "u8", "vtktypeint64": "i8", "float": "f4", "double": "f8",
}  # fmt: skip
COMPONENTS = {"vectors": 3, "normals": 3, "tensors": 9}


def read(path: Path, options: ReadOptions) -> Stored:
    with path.open("rb") as file:
        if b"vtk" not in file.readline().lower():
            raise ValueError("it does not start like a VTK file")
        file.readline()  # The title.
        is_binary = _words(file)[0].lower() == "binary"
        arrays, sizes = _arrays(file, is_binary)
    scalars = [name for name, array in arrays.items() if array.shape[-1] == 1]
    name = choose(list(arrays) if options.variable else scalars or list(arrays), options.variable)
    return Stored.of(arrays[name], channel_axis=3, **spacing(sizes[::-1]))


def _words(file: IO[bytes]) -> list[str]:
    """The next line that is not empty. No words at the end of the file."""
    while (line := file.readline()) and not line.strip():
        pass
    return line.decode("latin-1").split()


def _arrays(file: IO[bytes], is_binary: bool) -> tuple[dict[str, np.ndarray], list[float]]:
    arrays: dict[str, np.ndarray] = {}
    points: list[int] = []
    shape: list[int] = []
    sizes: list[float] = []
    values: Callable[..., np.ndarray] = _binary if is_binary else _ascii
    bytes_or_floats = "unsigned_char" if is_binary else "float"

    def take(name: str, kind: str, components: int, rows: int | None = None) -> None:
        dtype, voxels = np.dtype(">" + TYPES[kind.lower()]), math.prod(shape)
        require_room(shape if rows is None else [rows, components], dtype)
        data = values(file, dtype, (voxels if rows is None else rows) * components)
        if name and shape and rows in (None, voxels):
            arrays[unquote(name)] = data.reshape(*shape, components)

    while words := _words(file):
        match [words[0].lower(), *words[1:]]:
            case ["dataset", kind] if kind.lower() not in ("structured_points", "rectilinear_grid"):
                raise ReconError(f"It holds a {kind}, not an image. Resample it to image data.")
            case ["dimensions", *sides]:
                points = [int(side) for side in sides[::-1]]
            case ["spacing" | "aspect_ratio", *lengths]:
                sizes = [float(length) for length in lengths]
            case ["x_coordinates" | "y_coordinates" | "z_coordinates", count, kind]:
                steps = np.diff(values(file, np.dtype(">" + TYPES[kind.lower()]), int(count)))
                if len(steps) and not np.allclose(steps, steps[0], 1e-3):
                    raise ReconError("Its grid is not evenly spaced. Resample it to image data.")
                sizes.append(float(steps[0]) if len(steps) else 1.0)
            case ["point_data" | "cell_data", count]:
                cells = [max(side - 1, 1) for side in points]
                shape = points if int(count) == math.prod(points) else cells
            case ["scalars", name, kind, *components]:
                start = file.tell()
                if not re.match(rb"\s*lookup_table", file.readline(256), re.IGNORECASE):
                    file.seek(start)
                take(name, kind, int(components[0]) if components else 1)
            case ["color_scalars", name, components]:
                take(name, bytes_or_floats, int(components))
            case ["lookup_table", _, count]:
                take("", bytes_or_floats, 4, int(count))
            case [keyword, name, kind] if keyword in COMPONENTS:
                take(name, kind, COMPONENTS[keyword])
            case [_, components, rows, kind] if kind.lower() in TYPES:  # An array of a FIELD.
                take(words[0], kind, int(components), int(rows))
    return arrays, sizes


def _binary(file: IO[bytes], dtype: np.dtype, count: int) -> np.ndarray:
    if dtype.kind == "b":
        return np.unpackbits(np.frombuffer(file.read(-(-count // 8)), np.uint8))[:count] > 0
    return np.frombuffer(file.read(count * dtype.itemsize), dtype, count)


def _ascii(file: IO[bytes], dtype: np.dtype, count: int) -> np.ndarray:
    data = np.fromfile(file, float, count, sep=" ")
    if len(data) < count:
        raise ValueError(f"it is truncated: {len(data):,} of {count:,} values are there")
    return data.astype(dtype)
