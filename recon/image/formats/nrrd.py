"""NRRD, attached or with a detached header."""

from pathlib import Path
from typing import Any

import nrrd
import numpy as np
from nrrd.reader import _determine_datatype

from recon.config import ReadOptions
from recon.image.formats.raw import beside, little_endian
from recon.image.formats.stored import Stored, inflated, spacing, uncompressed
from recon.image.microstructure import Microstructure

SPATIAL_KINDS = ("domain", "space", "time", "???", "none")


def read(path: Path, options: ReadOptions) -> Stored:
    with path.open("rb") as file:
        header = nrrd.read_header(file)
        offset = file.tell()
    shape, dtype = tuple(int(side) for side in header["sizes"][::-1]), _determine_datatype(header)
    kinds = header.get("kinds", [])[::-1]
    channels = [axis for axis, kind in enumerate(kinds) if kind not in SPATIAL_KINDS]
    facts: dict[str, Any] = {"voxel_size": _voxel_size(header)}
    if channels:
        facts |= {"channel_axis": channels[0], "is_colour": "color" in kinds[channels[0]]}
    if detached := header.pop("data file", None) or header.pop("datafile", None):
        path, offset = beside(path, detached), 0
    plain = not any(header.get(key) for key in ("line skip", "lineskip", "byte skip", "byteskip"))
    if plain and header["encoding"] == "raw":
        return uncompressed(path, shape, dtype, offset, **facts)

    def load() -> np.ndarray:
        with path.open("rb") as file:
            file.seek(offset)
            if plain and header["encoding"] in ("gzip", "gz"):  # pynrrd inflates without a bound.
                size = int(np.prod(shape)) * dtype.itemsize
                return np.frombuffer(inflated(file.read(), size), dtype).reshape(shape)
            return nrrd.read_data(header, file, index_order="C")

    return Stored(shape, dtype, load, **facts)


def _voxel_size(header: dict[str, Any]) -> tuple[float, ...] | None:
    if "space directions" in header:
        sizes = np.linalg.norm(np.array(header["space directions"], float), axis=1)
    else:
        sizes = np.array(header.get("spacings", []), float)
    units = [unit for unit in header.get("space units") or header.get("units", []) if unit]
    return spacing(sizes[~np.isnan(sizes)][::-1], units[-1] if units else None)


def write(path: Path, image: Microstructure) -> None:
    header: dict[str, Any] = {"encoding": "raw"}
    if image.voxel_size:
        header |= {
            "space dimension": image.ndim,
            "space directions": np.diag(image.voxel_size[::-1]),
            "space units": ["um"] * image.ndim,
        }
    nrrd.write(str(path), little_endian(image), header, index_order="C")
    with path.open("r+b") as file:  # Blank pynrrd's time stamp: the same seed gives the same bytes.
        lines = [file.readline() for _ in range(4)]
        file.seek(0)
        file.writelines(b"#".ljust(len(x) - 1) + b"\n" if x[:1] == b"#" else x for x in lines)
