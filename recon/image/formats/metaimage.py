"""MetaImage, which is bare voxels with a small text header."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from recon.config import ReadOptions
from recon.image.formats.stored import Stored, beside, inflated, is_gzip, little_endian, uncompressed
from recon.image.formats.units import spacing
from recon.image.microstructure import Microstructure

META_TYPES = {
    "MET_UCHAR": "u1", "MET_CHAR": "i1", "MET_USHORT": "u2", "MET_SHORT": "i2",
    "MET_UINT": "u4", "MET_INT": "i4", "MET_ULONG_LONG": "u8", "MET_LONG_LONG": "i8",
    "MET_FLOAT": "f4", "MET_DOUBLE": "f8", "MET_ULONG": "u4", "MET_LONG": "i4",
}  # fmt: skip
ITK_KEYS = ("anatomicalorientation", "transformmatrix", "centerofrotation")  # ITK's lengths are in mm.


def header_of(path: Path) -> Path | None:
    """The header beside a data file that names it."""
    header = path.with_name(path.name.removesuffix(".gz")).with_suffix(".mhd")
    named = _meta_header(header)[0].get("elementdatafile", "") if header.is_file() else ""
    return header if named.removesuffix(".gz") == path.name.removesuffix(".gz") else None


def _meta_header(path: Path) -> tuple[dict[str, str], int]:
    """The keys in lower case, and where the header ends."""
    header = {}
    with path.open("rb") as file:
        while "elementdatafile" not in header and (line := file.readline(1 << 16)):
            key, _, value = line.decode("utf-8-sig", "replace").partition("=")
            header[key.strip().lower()] = value.strip()
        return header, file.tell()


def read(path: Path, options: ReadOptions) -> Stored:
    header, end = _meta_header(path)

    def says(*keys: str, default: str = "false") -> bool:
        return any(header.get(key, default).lower().startswith(("t", "1")) for key in keys)

    order = ">" if says("elementbyteordermsb", "binarydatabyteordermsb") else "<"
    dtype = np.dtype(order + META_TYPES[header["elementtype"].upper().removesuffix("_ARRAY")])
    sides = [int(side) for side in header["dimsize"].split()[::-1]]
    shape = (*sides, int(header.get("elementnumberofchannels", 1)))
    sizes = (header.get("elementspacing") or header.get("elementsize", "")).split()[: len(sides)]
    unit = header.get("distanceunits") or header.get("spacingunit")
    facts: dict[str, Any] = {
        "channel_axis": len(sides),
        **spacing(map(float, sizes[::-1]), unit, "mm" * bool(header.keys() & ITK_KEYS)),
    }
    files, offset = _data_files(path, header["elementdatafile"], end)
    offset = int(header.get("headersize", 0)) or offset
    is_zipped = says("compresseddata") or is_gzip(files[0], math.prod(shape) * dtype.itemsize // len(files))
    if len(files) == 1 and says("binarydata", default="true") and not is_zipped:
        return uncompressed(files[0], shape, dtype, offset, **facts)

    def load_part(file: Path) -> np.ndarray:
        count = math.prod(shape) // len(files)
        data = file.read_bytes()[offset if offset >= 0 else -count * dtype.itemsize :]
        if not says("binarydata", default="true"):
            return np.array(data.split()[:count], float).astype(dtype)
        data = inflated(data, count * dtype.itemsize) if is_zipped else data
        return np.frombuffer(data, dtype, count)

    return Stored(shape, dtype, lambda: np.stack([*map(load_part, files)]).reshape(shape), **facts)


def data_files(header: Path) -> list[Path]:
    keys, end = _meta_header(header)
    return _data_files(header, keys["elementdatafile"], end)[0]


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


def is_recon_header(header: Path, data: Path) -> bool:
    """Whether it describes `data`, and says no more than `metaimage_header` does."""
    ours = metaimage_header(Microstructure(np.zeros((1, 1)), 1), data.name).lower().splitlines()
    keys = {line.partition(" =")[0] for line in ours} | {"spacingunit"}
    return header_of(data) == header and _meta_header(header)[0].keys() <= keys


def metaimage_header(image: Microstructure, data_file: str) -> str:
    code = little_endian(image).dtype.str[1:]
    lines = {
        "ObjectType": "Image",
        "NDims": image.ndim,
        "DimSize": " ".join(map(str, image.shape[::-1])),
        "ElementType": next(name for name, dtype in META_TYPES.items() if dtype == code),
        "ElementSpacing": image.voxel_size and " ".join(map(str, image.voxel_size[::-1])),
        "DistanceUnits": image.voxel_size and "um",
        "BinaryData": "True",
        "ElementByteOrderMSB": "False",
        "ElementDataFile": data_file,
    }
    return "".join(f"{key} = {value}\n" for key, value in lines.items() if value)
