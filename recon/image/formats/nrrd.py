"""NRRD, attached or with a detached header and one or several data files."""

import math
import re
from pathlib import Path
from typing import Any

import nrrd
import numpy as np
from nrrd.reader import _determine_datatype

from recon.config import ReadOptions
from recon.errors import ReconError
from recon.image.formats.stored import Stored, beside, inflated, is_gzip, little_endian, uncompressed
from recon.image.formats.units import microns, spacing
from recon.image.microstructure import Microstructure

SPATIAL_KINDS = ("domain", "space", "time", "???", "none")
ANATOMICAL = re.compile(
    r"(right|left)-|(ras|las|lps)t?$|scanner-xyz", re.IGNORECASE
)  # Lengths are in mm there.


def read(path: Path, options: ReadOptions) -> Stored:
    header, files, offset = _header_and_files(path)
    shape, dtype = tuple(int(side) for side in header["sizes"][::-1]), _determine_datatype(header)
    kinds = header.get("kinds", [])[::-1]
    channels = [axis for axis, kind in enumerate(kinds) if kind not in SPATIAL_KINDS]
    frames = kinds.index("time") if "time" in kinds and len(shape) - len(channels) > 3 else None
    facts: dict[str, Any] = {"frame_axis": frames, **_voxel_size(header, [*channels, frames])}
    if channels:
        facts |= {"channel_axis": channels[0], "is_colour": "color" in kinds[channels[0]]}
    count = math.prod(shape) // len(files)
    plain = not any(header.get(key) for key in ("line skip", "lineskip", "byte skip", "byteskip"))
    if header["encoding"] == "raw" and is_gzip(files[0], count * dtype.itemsize):
        header["encoding"] = "gzip"
    if plain and header["encoding"] == "raw" and len(files) == 1:
        return uncompressed(files[0], shape, dtype, offset, **facts)

    def load_part(part: Path) -> np.ndarray:
        with part.open("rb") as file:
            file.seek(offset)
            if plain and header["encoding"] in ("gzip", "gz"):  # pynrrd inflates without a bound.
                return np.frombuffer(inflated(file.read(), count * dtype.itemsize), dtype)
            return nrrd.read_data(
                header | {"dimension": 1, "sizes": np.array([count])}, file, index_order="C"
            )

    return Stored(shape, dtype, lambda: np.concatenate([*map(load_part, files)]).reshape(shape), **facts)


def data_files(header: Path) -> list[Path]:
    return _header_and_files(header)[1]


def _header_and_files(path: Path) -> tuple[dict[str, Any], list[Path], int]:
    """The header, the files that hold the data, and where the data start in each."""
    lines, listed = [], []
    with path.open("rb") as file:
        while (line := file.readline(1 << 20)).strip():
            lines.append(line.removeprefix(b"\xef\xbb\xbf"))
            if re.match(rb"data ?file: *LIST", line):  # The rest of the header are the names.
                listed = file.read().decode().splitlines()
        offset = file.tell()
    header = nrrd.read_header(lines)
    entry = header.pop("data file", None) or header.pop("datafile", None)
    if not entry:
        return header, [path], offset
    if series := re.fullmatch(r"(.*%\d{0,2}d.*?) +(\d{1,6}) +(\d{1,6}) +(-?[1-9]\d*)( +\d)?", entry):
        first, last, step = map(int, series.groups()[1:4])
        listed = [series[1] % number for number in range(first, last + np.sign(step), step)]
    return header, [beside(path, name.strip()) for name in listed or [entry] if name.strip()], 0


def _voxel_size(header: dict[str, Any], passed_over: list[int | None]) -> dict[str, Any]:
    """Each axis may have a unit of its own, and so may each direction of the space."""
    has_directions = "space directions" in header
    sizes = np.array(header["space directions"] if has_directions else header.get("spacings", []), float)
    units = header.get("space units" if has_directions else "units") or header.get("units") or []
    named = [unit for unit in units if microns(unit)]
    if named:
        if len(units) != sizes.shape[-1] and len(set(named)) > 1:
            raise ReconError("Its units do not match its axes. Give read.voxel_size.")
        listed = units if len(units) == sizes.shape[-1] else named[:1]
        sizes = sizes * [microns(unit) or microns(named[-1]) for unit in listed]
    lengths = (np.linalg.norm(sizes, axis=1) if has_directions else sizes)[::-1]
    kept = [size for axis, size in enumerate(lengths) if axis not in passed_over and not np.isnan(size)]
    unit = "um" if named else next(filter(None, units), None)
    return spacing(kept, unit, "mm" if ANATOMICAL.match(header.get("space", "")) else "")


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
