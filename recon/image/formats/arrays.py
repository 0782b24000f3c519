"""Containers of named arrays: npy, npz, HDF5 and MATLAB."""

import json
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from recon.config import ReadOptions
from recon.errors import ReconError
from recon.image.formats.stored import Stored, choose, could_be_image, layout_of, uncompressed
from recon.image.formats.units import spacing
from recon.image.microstructure import Microstructure

HDF5_VOXEL_SIZE = "element_size_um"  # The attribute that Fiji and ilastik read.
MATLAB_TYPES = {"logical": "bool", "single": "float32", "double": "float64"}


def read_npy(path: Path, options: ReadOptions) -> Stored:
    with path.open("rb") as file:
        shape, is_fortran, dtype = _npy_header(file)
        offset = file.tell()
    if dtype.kind not in "biuf":
        raise ReconError(f"It holds {dtype} values, which are never loaded. Save plain numbers.")
    if is_fortran:
        return _reversed(uncompressed(path, shape[::-1], dtype, offset))
    return uncompressed(path, shape, dtype, offset)


def read_npz(path: Path, options: ReadOptions) -> Stored:
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        headers = {name[:-4]: _npy_header(archive.open(name)) for name in members}
    images = [name for name, (shape, _, dtype) in headers.items() if could_be_image(shape, dtype)]
    name = choose(images, options.variable)

    def load() -> np.ndarray:
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[name]

    return Stored(headers[name][0], headers[name][2], load)


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    npy: Any = np.lib.format
    version = npy.read_magic(file)
    return (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(file)


def read_hdf5(path: Path, options: ReadOptions) -> Stored:
    import h5py

    found = {}

    def note(name: str, item: Any) -> None:
        is_image = isinstance(item, h5py.Dataset) and could_be_image(item.shape or (), item.dtype)
        # Data that lives in other files could be any file on the machine.
        if is_image and not (name.startswith("#") or item.external or item.is_virtual):
            size = item.attrs.get(HDF5_VOXEL_SIZE, item.file.attrs.get(HDF5_VOXEL_SIZE, ()))
            found[name] = item.shape, item.dtype, np.ravel(size), item.attrs.get("axistags"), item.chunks

    with h5py.File(path, "r") as file:
        file.visititems(note)
    name = choose(list(found), options.variable and options.variable.lstrip("/"))
    shape, dtype, size, tags, chunk = found[name]

    def load_window(window: tuple[slice, ...] = ()) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return file[name][window]

    facts = layout_of([axis["key"] for axis in json.loads(tags)["axes"]]) if tags else {}  # ilastik's.
    spatial = len(shape) - sum(facts.get(key) is not None for key in ("channel_axis", "frame_axis"))
    sizes = np.resize(size[::-1], spatial)[::-1] if len(size) else np.empty(0)
    if len(sizes) and facts.get("order"):  # They are always (z, y, x).
        sizes = sizes[np.argsort(facts["order"])]
    return Stored(shape, dtype, load_window, load_window, chunk=chunk, **facts, **spacing(sizes, "um"))


def read_matlab(path: Path, options: ReadOptions) -> Stored:
    """The axes are in MATLAB's order, whichever version saved them."""
    import h5py
    from scipy import io

    if h5py.is_hdf5(path):
        return _reversed(read_hdf5(path, options))
    found = {
        name: (shape, np.dtype(MATLAB_TYPES.get(kind, kind)))
        for name, shape, kind in io.whosmat(path)
        if kind in MATLAB_TYPES or "int" in kind
    }
    name = choose([name for name in found if could_be_image(*found[name])], options.variable)
    return Stored(*found[name], lambda: io.loadmat(path, variable_names=[name])[name])


def _reversed(stored: Stored) -> Stored:
    part = stored.load_window
    return Stored(
        stored.shape[::-1],
        stored.dtype,
        lambda: stored.load().T,
        part and (lambda window: part(window[::-1]).T),
        chunk=(stored.chunk or (1, *stored.shape[1:]))[::-1],
    )


def write_npy(path: Path, image: Microstructure) -> None:
    with path.open("wb") as file:
        np.save(file, np.asarray(image))


def write_hdf5(path: Path, image: Microstructure) -> None:
    import h5py

    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
        dataset = file.create_dataset("image", data=np.asarray(image), track_times=False)
        if image.voxel_size:
            dataset.attrs[HDF5_VOXEL_SIZE] = image.voxel_size
