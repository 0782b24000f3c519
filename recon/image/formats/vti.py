"""VTK's XML image data: ASCII, base64 or appended, compressed or not."""

import base64
import lzma
import math
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from recon.config import ReadOptions
from recon.errors import ReconError
from recon.image.formats.stored import Stored, choose, inflated, little_endian
from recon.image.formats.units import spacing
from recon.image.microstructure import Microstructure

BLOCK = 1 << 20
UNIT_FIELD = "spacing_is_in_um"  # The format has no unit, so this array is ours.


def read(path: Path, options: ReadOptions) -> Stored:
    xml, appended = path.read_bytes(), b""
    if start := re.search(rb"(<AppendedData[^>]*>)\s*_", xml):
        xml, appended = xml[: start.end(1)] + b"</AppendedData></VTKFile>", xml[start.end() :]
    root = ElementTree.fromstring(xml)
    grid, pieces = root.findall("ImageData")[0], root.findall("ImageData/Piece")
    if len(pieces) != 1:
        raise ReconError(f"It is split into {len(pieces)} pieces. Save it as one.")
    arrays = {
        array.get("Name", ""): (array, group) for group in pieces[0] for array in group.findall("DataArray")
    }
    active = [name for name, (_, group) in arrays.items() if group.get("Scalars") == name]
    scalars = [name for name, (a, _) in arrays.items() if a.get("NumberOfComponents", "1") == "1"]
    names = list(arrays) if options.variable else active or scalars or list(arrays)
    array, group = arrays[choose(names, options.variable)]

    extent = [int(bound) for bound in pieces[0].attrib["Extent"].split()]
    is_points = group.tag == "PointData"
    sides = [max(extent[at + 1] - extent[at] + is_points, 1) for at in (4, 2, 0)]
    shape = (*sides, int(array.get("NumberOfComponents", 1)))
    order: Any = ">" if root.get("byte_order") == "BigEndian" else "<"
    dtype = np.dtype(array.attrib["type"].lower()).newbyteorder(order)

    def load() -> np.ndarray:
        text = "".join([array.text or "", *(child.tail or "" for child in array)])
        if array.get("format") == "ascii":
            return np.array(text.split(), float).astype(dtype).reshape(shape)
        if array.get("format") != "appended":
            data = _from_base64(text.encode())
        else:
            data = appended[int(array.get("offset", 0)) :]
            if root.findall("AppendedData")[0].get("encoding") == "base64":
                data = _from_base64(data.partition(b"<")[0])
        counter = np.dtype(order + ("u8" if root.get("header_type") == "UInt64" else "u4"))
        size = math.prod(shape) * dtype.itemsize
        payload = _payload(data, counter, root.get("compressor"), size)
        return np.frombuffer(payload, dtype).reshape(shape)

    sizes = [float(size) for size in grid.get("Spacing", "").split()[::-1]]
    unit = "um" if grid.find(f"FieldData/DataArray[@Name='{UNIT_FIELD}']") is not None else None
    return Stored(shape, dtype, load, channel_axis=3, **spacing(sizes, unit))


def _from_base64(text: bytes) -> bytes:
    """A header and its data may each be encoded, and padded, on their own."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))


def _payload(data: bytes, counter: np.dtype, compressor: str | None, size: int) -> bytes:
    if not compressor:
        return data[counter.itemsize : counter.itemsize + size]
    import imagecodecs

    expanders: dict[str, Callable[[bytes, int], bytes]] = {
        "vtkZLibDataCompressor": inflated,
        "vtkLZMADataCompressor": lambda block, most: lzma.LZMADecompressor().decompress(block, most),
        "vtkLZ4DataCompressor": lambda block, most: bytes(imagecodecs.lz4_decode(block, out=most)),
    }
    blocks, block_size = np.frombuffer(data, counter, 2).tolist()
    at, out = (3 + blocks) * counter.itemsize, bytearray()
    for length in np.frombuffer(data, counter, 3 + blocks)[3:].tolist():
        out += expanders[compressor](data[at : at + length], min(block_size, size))
        at += length
        if len(out) >= size:
            break
    return bytes(out)


def write(path: Path, image: Microstructure) -> None:
    """Voxels are cells, so that ParaView shows each at its full size."""
    write_cells(path, little_endian(image), image.voxel_size or (1.0,) * 3, "image", bool(image.voxel_size))


def write_cells(path: Path, data: np.ndarray, voxel_size: Any, name: str, is_in_um: bool = False) -> None:
    data = np.ascontiguousarray(data, data.dtype.newbyteorder("<"))
    flat = data.reshape(-1).view(np.uint8)
    blocks = [zlib.compress(flat[at : at + BLOCK].data, 1) for at in range(0, len(flat), BLOCK)]
    header = np.array([len(blocks), BLOCK, len(flat) % BLOCK, *map(len, blocks)], "<u8")
    extent = " ".join(f"0 {side}" for side in (*data.shape[::-1], 0)[:3])
    sizes = [float(size) for size in voxel_size[::-1]]
    kind = data.dtype.name.capitalize().replace("Uint", "UInt")
    unit = (
        f'<FieldData><DataArray type="UInt8" Name="{UNIT_FIELD}" NumberOfTuples="1" format="ascii">1'
        "</DataArray></FieldData>\n"
    )
    path.write_text(
        '<?xml version="1.0"?>\n'
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64"'
        ' compressor="vtkZLibDataCompressor">\n'
        f'<ImageData WholeExtent="{extent}" Origin="0 0 0"'
        f' Spacing="{" ".join(map(str, (*sizes, sizes[0])[:3]))}">\n'
        f"{unit if is_in_um else ''}"
        f'<Piece Extent="{extent}"><CellData Scalars="{name}">\n'
        f'<DataArray type="{kind}" Name="{name}" format="binary">\n'  # DAMASK wants a line for the data.
        f"{base64.b64encode(header.tobytes()).decode()}{base64.b64encode(b''.join(blocks)).decode()}"
        "\n</DataArray>\n</CellData></Piece>\n</ImageData>\n</VTKFile>\n"
    )
