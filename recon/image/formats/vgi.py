"""Volume Graphics: a .vgi header, and the bare voxels in a .vol file."""

from pathlib import Path

import numpy as np

from recon.config import ReadOptions
from recon.errors import ReconError
from recon.image.formats.stored import Stored, beside, inflated, is_gzip, require_room, uncompressed
from recon.image.formats.text import lines_of
from recon.image.formats.units import spacing

KINDS = {"unsigned integer": "u", "signed integer": "i", "integer": "i", "float": "f"}


def header_of(path: Path) -> Path | None:
    plain = path.with_name(path.name.removesuffix(".gz"))
    headers = (plain.with_suffix(suffix) for suffix in (".vgi", ".VGI") if plain.suffix.lower() == ".vol")
    return next((header for header in headers if header.is_file()), None)


def read(path: Path, options: ReadOptions) -> Stored:
    sections: dict[str, dict[str, str]] = {}
    keys: dict[str, str] = {}
    for line in map(str.strip, lines_of(path)):
        if line.startswith("["):
            keys = sections.setdefault(line.strip("[]").lower(), {})
        elif "=" in line:
            name, _, value = line.partition("=")
            keys.setdefault(name.strip().lower(), value.strip())
    if "file2" in sections:
        raise ReconError("It lists several data files. Export the volume as one, or as a stack of TIFFs.")
    file, geometry = sections.get("representation", {}) | sections["file1"], sections.get("geometry", {})
    order = ">" if "big" in file.get("endian", "").lower() else "<"
    dtype = np.dtype(f"{order}{KINDS[file['datatype'].lower()]}{int(file['bitsperelement']) // 8}")
    shape = [int(side) for side in file["size"].split()[::-1]]
    sizes = [float(size.replace(",", ".")) for size in geometry.get("resolution", "").split()[::-1]]
    facts = spacing(sizes, geometry.get("unit"), "mm")
    # The two are often renamed together, and the header then names a file that is gone.
    twin = path.with_suffix(".vol")
    data, offset = twin if twin.is_file() else beside(path, file["name"]), int(file.get("skipheader", 0))
    if not is_gzip(data, 0):
        return uncompressed(data, shape, dtype, offset, **facts)
    voxels = inflated(data.read_bytes(), offset + require_room(shape, dtype))[offset:]
    return Stored.of(np.frombuffer(voxels, dtype).reshape(shape), **facts)
