"""Amira and Avizo lattices: ASCII, binary, zipped or run-length coded."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from recon.config import ReadOptions
from recon.image.formats.stored import Stored, choose, inflated, uncompressed
from recon.image.formats.units import spacing

TYPES = {"byte": "u1", "sbyte": "i1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4",
         "float": "f4", "double": "f8"}  # fmt: skip
FIELD = r"Lattice\s*\{\s*(\w+)(?:\[(\d+)\])?\s*(\w*)\s*\}\s*=?\s*@(\d+)(?:\((\w+),\s*(\d+)\))?"
LONGEST_HEADER = 1 << 24


def read(path: Path, options: ReadOptions) -> Stored:
    with path.open("rb") as file:
        start = file.read(LONGEST_HEADER)
    first_section = re.search(rb"\n@\d+[ \t]*\r?\n", start)
    header = start[: first_section.start() if first_section else 0].decode("latin-1")
    lattice = re.search(r"define\s+Lattice((?:[ \t]+\d+)+)", header)
    if not first_section or not lattice:
        raise ValueError("it defines no Amira lattice with data")
    sides = [int(side) for side in lattice[1].split()[::-1]]
    encoding = header.partition("\n")[0]
    order = "<" if "LITTLE-ENDIAN" in encoding else ">"
    fields = {found[2] or found[3]: found for found in re.findall(FIELD, header)}
    wanted = choose(list(fields), options.variable)

    offset = first_section.start()
    for name, field in fields.items():
        kind, components, _, number, codec, length = field
        dtype, shape = np.dtype(order + TYPES[kind]), (*sides, int(components or 1))
        offset = _section(path, number, offset)
        if name == wanted:
            break
        offset += 0 if "ASCII" in encoding else int(length or math.prod(shape) * dtype.itemsize)
    facts: dict[str, Any] = {"channel_axis": len(sides), **_voxel_size(header, sides)}
    if not codec and "ASCII" not in encoding:
        return uncompressed(path, shape, dtype, offset, **facts)

    def load() -> np.ndarray:
        data, count = path.read_bytes()[offset:], math.prod(shape)
        if not codec:
            return np.array(data.partition(b"@")[0].split(), float).astype(dtype).reshape(shape)
        expand = {"HxZip": inflated, "HxByteRLE": _from_runs}[codec]
        return np.frombuffer(expand(data, count * dtype.itemsize), dtype, count).reshape(shape)

    return Stored(shape, dtype, load, **facts)


def _section(path: Path, number: str, start: int) -> int:
    """Where the data of section @`number` begins."""
    marker = re.compile(rb"@%d[ \t]*\r?\n" % int(number))
    found = marker.search(np.memmap(path, mode="r").data, start)
    if not found:
        raise ValueError(f"its data section @{number} is missing")
    return found.end()


def _from_runs(data: bytes, size: int) -> bytes:
    """A count with its top bit set is followed by so many bytes, and any other by one to repeat."""
    out, at = bytearray(), 0
    while len(out) < size:
        count, is_literal = data[at] & 127, data[at] > 127
        out += data[at + 1 : at + 1 + count] if is_literal else data[at + 1 : at + 2] * count
        at += 1 + (count if is_literal else 1)
    return bytes(out)


def _voxel_size(header: str, sides: list[int]) -> dict[str, Any]:
    box = re.search(r"BoundingBox((?:[ \t]+[-+.\deE]+){4,6})", header)
    unit = re.search(r'Coordinates\s+"([^"]+)"', header)
    if not box:
        return {}
    # The box joins the centres of the outermost voxels.
    lengths = np.diff(np.array(box[1].split(), float))[::2][: len(sides)][::-1]
    sizes = [size / (side - 1) if side > 1 else 1.0 for size, side in zip(lengths, sides, strict=True)]
    return spacing(sizes, unit and unit[1].replace("Â", ""))
