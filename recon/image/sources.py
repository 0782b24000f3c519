"""Which files an image is read from, so that none of them is written over."""

import glob
import os
from contextlib import suppress
from pathlib import Path

from recon.image.formats import dicom, metaimage, nrrd, vgi, zarr
from recon.image.opening import NOTES, READERS
from recon.storage import PathLike

DATA_FILES = {
    ".mhd": metaimage.data_files,
    ".nhdr": nrrd.data_files,
    ".vgi": lambda header: [header.with_suffix(".vol")],
}


def files_behind(source: PathLike) -> list[Path]:
    """The files and Zarr stores that a path, a folder or a glob stands for. Empty if there is none."""
    path = Path(os.path.expanduser(source))
    if os.path.isdir(path) and not zarr.is_store(path):
        files = sorted(filter(_is_image, path.iterdir()))
    else:
        files = [path] if os.path.exists(path) else sorted(map(Path, glob.glob(str(path))))
    return list(dict.fromkeys(member for file in files for member in (file, *_companions(file))))


def _is_image(file: Path) -> bool:
    suffix = file.suffix.lower()
    return file.is_file() and suffix not in NOTES and (suffix in READERS or dicom.is_dicom(file))


def _companions(file: Path) -> list[Path]:
    """A header's data files, or a data file's header."""
    with suppress(Exception):  # Reading it will say what is wrong with it.
        if data_files := DATA_FILES.get(file.suffix.lower()):
            return data_files(file)
        return list(filter(None, [metaimage.header_of(file), vgi.header_of(file)]))
    return []
