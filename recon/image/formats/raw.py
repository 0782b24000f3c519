"""Bare voxels, and MetaImage, which is bare voxels with a small text header."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from recon.config import ReadOptions
from recon.errors import ReconError, by
from recon.image.formats.stored import Stored, inflated, spacing, uncompressed
from recon.image.microstructure import Microstructure
from recon.progress import log

META_TYPES = {
    "MET_UCHAR": "u1", "MET_CHAR": "i1", "MET_USHORT": "u2", "MET_SHORT": "i2",
    "MET_UINT": "u4", "MET_INT": "i4", "MET_ULONG_LONG": "u8", "MET_LONG_LONG": "i8",
    "MET_FLOAT": "f4", "MET_DOUBLE": "f8", "MET_ULONG": "u4", "MET_LONG": "i4",
}  # fmt: skip
GUESSED_TYPES = {1: "u1", 2: "<u2", 4: "<f4", 8: "<f8"}


def read_raw(path: Path, options: ReadOptions) -> Stored:
    """The shape comes from `read.shape`, a header beside it, its name (x, y, z), or a cube's size."""
    if not (options.shape or options.dtype) and (header := _header_beside(path)):
        return read_metaimage(header, options)
    size, name = path.stat().st_size, path.stem.lower()
    dtype = _stated_type(options.dtype, name)
    types = [dtype] if dtype else [np.dtype(code) for code in GUESSED_TYPES.values()]
    shapes = [options.shape * 3 if len(options.shape) == 1 else options.shape] if options.shape else []
    for shape in shapes or _named_shapes(name, size, types):
        for candidate in types:
            if math.prod(shape) * candidate.itemsize == size:
                log.info(
                    "%s has no header: read as %s (z, y, x) of %s. Change that with read.shape "
                    "and read.dtype.", path.name, by(shape), candidate,
                )  # fmt: skip
                return uncompressed(path, shape, candidate)
    fitting = " or ".join(_fitting_shapes(size // types[0].itemsize)) or "no likely shape"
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


def _named_shapes(name: str, size: int, types: list[np.dtype]) -> list[tuple[int, ...]]:
    patterns = (r"(?=(?<!\d)(\d+)[x×_-](\d+)[x×_-](\d+))", r"(\d+)[x×](\d+)")
    named = [tuple(map(int, m[::-1])) for pattern in patterns for m in re.findall(pattern, name)]
    if re.search(r"\d[x×]\d+[x×]\d", name):  # A name this plain is not overruled by a cube.
        return [shape for shape in named if len(shape) == 3]
    return named + [(round((size / dtype.itemsize) ** (1 / 3)),) * 3 for dtype in types]


def _fitting_shapes(voxels: int) -> list[str]:
    """The most cube-like shapes of `voxels`, those with square slices first."""
    sides = [side for side in range(2, min(voxels, 8192) + 1) if voxels % side == 0]
    shapes = [(voxels // (y * x), y, x) for y in sides for x in sides if voxels % (y * x) == 0]
    shapes.sort(key=lambda shape: max(shape) / min(shape) * (1 if shape[1] == shape[2] else 3))
    return [f"[{z},{y},{x}]" for z, y, x in shapes[:4]]


def _header_beside(path: Path) -> Path | None:
    header = path.with_suffix(".mhd")
    names_it = header.is_file() and _meta_header(header)[0].get("elementdatafile") == path.name
    return header if names_it else None


def _meta_header(path: Path) -> tuple[dict[str, str], int]:
    """The keys in lower case, and where the header ends."""
    header = {}
    with path.open("rb") as file:
        while "elementdatafile" not in header and (line := file.readline(1 << 16)):
            key, _, value = line.decode("utf-8-sig", "replace").partition("=")
            header[key.strip().lower()] = value.strip()
        return header, file.tell()


def read_metaimage(path: Path, options: ReadOptions) -> Stored:
    header, end = _meta_header(path)

    def says(*keys: str, default: str = "false") -> bool:
        return any(header.get(key, default).lower().startswith(("t", "1")) for key in keys)

    order = ">" if says("elementbyteordermsb", "binarydatabyteordermsb") else "<"
    dtype = np.dtype(order + META_TYPES[header["elementtype"].upper().removesuffix("_ARRAY")])
    sides = [int(side) for side in header["dimsize"].split()[::-1]]
    shape = (*sides, int(header.get("elementnumberofchannels", 1)))
    sizes = (header.get("elementspacing") or header.get("elementsize", "")).split()[: len(sides)]
    facts: dict[str, Any] = {
        "channel_axis": len(sides),
        "voxel_size": spacing(map(float, sizes[::-1]), header.get("spacingunit")),
    }
    files, offset = _data_files(path, header["elementdatafile"], end)
    offset = int(header.get("headersize", 0)) or offset
    if len(files) == 1 and says("binarydata", default="true") and not says("compresseddata"):
        return uncompressed(files[0], shape, dtype, offset, **facts)

    def load_part(file: Path) -> np.ndarray:
        count = math.prod(shape) // len(files)
        data = file.read_bytes()[offset if offset >= 0 else -count * dtype.itemsize :]
        if not says("binarydata", default="true"):
            return np.array(data.split()[:count], float).astype(dtype)
        data = inflated(data, count * dtype.itemsize) if says("compresseddata") else data
        return np.frombuffer(data, dtype, count)

    return Stored(shape, dtype, lambda: np.stack([*map(load_part, files)]).reshape(shape), **facts)


def _data_files(header: Path, entry: str, end: int) -> tuple[list[Path], int]:
    if entry.upper() == "LOCAL":
        return [header], end
    if entry.upper().split()[0] == "LIST":
        names = [line.strip() for line in header.read_bytes()[end:].decode().splitlines()]
    elif series := re.fullmatch(r"(.*%\d{0,2}d.*?) +(\d{1,6}) +(\d{1,6}) +(\d+)", entry):
        first, last, step = map(int, series.groups()[1:])
        names = [series[1] % number for number in range(first, last + 1, step)]
    else:
        names = [entry]
    return [beside(header, name) for name in names if name], 0


def beside(header: Path, name: str) -> Path:
    """The data file that a header names. It may not point outside the header's folder."""
    relative = Path(name.replace("\\", "/"))
    if relative.anchor or ".." in relative.parts or ":" in name:
        relative = Path(relative.name)
    if not (header.parent / relative).is_file():
        raise ReconError(f"Its data file {relative} is missing. Put it beside the header.")
    return header.parent / relative


def little_endian(image: Microstructure) -> np.ndarray:
    """The voxels as formats without a boolean or a half-precision type want them."""
    data = np.asarray(image)
    dtype = np.dtype({"bool": "u1", "float16": "f4"}.get(data.dtype.name, data.dtype.name))
    return data.astype(dtype.newbyteorder("<"), copy=False)


def metaimage_header(image: Microstructure, data_file: str) -> str:
    code = little_endian(image).dtype.str[1:]
    lines = {
        "ObjectType": "Image",
        "NDims": image.ndim,
        "DimSize": " ".join(map(str, image.shape[::-1])),
        "ElementType": next(name for name, own in META_TYPES.items() if own == code),
        "ElementSpacing": image.voxel_size and " ".join(map(str, image.voxel_size[::-1])),
        "SpacingUnit": image.voxel_size and "um",
        "BinaryData": "True",
        "ElementByteOrderMSB": "False",
        "ElementDataFile": data_file,
    }
    return "".join(f"{key} = {value}\n" for key, value in lines.items() if value)
