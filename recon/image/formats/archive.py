"""zip, gz and tar, unpacked into a temporary folder and nowhere else."""

import gzip
import shutil
import tarfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from recon.errors import ReconError
from recon.resources import memory, require_memory

SUFFIXES = (".zip", ".gz", ".tgz", ".tar")
MAX_MEMBERS = 100_000
BEST_DEFLATE_RATIO = 1032


def unpack(path: Path, folder: Path) -> list[Path]:
    """Write the archive's regular files under `folder`. Links are left out."""
    files = []
    room = min(memory(), shutil.disk_usage(folder).free)
    for name, stream in _members(path):
        parts = [p for p in name.replace("\\", "/").split("/") if p.strip(".") and ":" not in p]
        if not parts or parts[-1].startswith(".") or "__MACOSX" in parts:
            continue
        files.append(folder.joinpath(*parts))
        files[-1].parent.mkdir(parents=True, exist_ok=True)
        with stream, files[-1].open("wb") as file:
            while block := stream.read(1 << 22):
                room -= file.write(block)
                if room < 0 or len(files) > MAX_MEMBERS:
                    raise ReconError("It expands beyond this machine's room. Unpack a part of it.")
    return files


def _members(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    remedy = "Unpack it yourself, and use read.crop."
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            entries = [entry for entry in archive.infolist() if not entry.is_dir()]
            require_memory(sum(entry.file_size for entry in entries), "Unpacking it", remedy)
            yield from ((entry.filename, archive.open(entry)) for entry in entries)
    elif path.name.lower().endswith((".tar", ".tar.gz", ".tgz")):
        with tarfile.open(path) as tar:
            total = 0
            for member in tar:
                total += member.size
                require_memory(total, "Unpacking it", remedy)
                if member.isfile() and (stream := tar.extractfile(member)):
                    yield member.name, stream
    else:
        require_memory(_expanded_size(path), "Unpacking it", remedy)
        yield path.stem, gzip.open(path)  # type: ignore[misc]  # noqa: SIM115


def _expanded_size(path: Path) -> float:
    """gzip records its size modulo 4 GiB alone, so a large file is judged by how it begins."""
    packed = path.stat().st_size
    if packed * BEST_DEFLATE_RATIO < memory():
        return packed
    with path.open("rb") as file, gzip.open(file) as stream:
        expanded = sum(len(stream.read(1 << 22)) for _ in range(64))
        return expanded * packed / file.tell()
