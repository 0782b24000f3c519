"""NetCDF: version 4 through h5netcdf, and the classic format through SciPy."""

from pathlib import Path
from typing import Any

import numpy as np

from recon.config import ReadOptions
from recon.image.formats.stored import Stored, choose, could_be_image, from_coordinates, layout_of
from recon.image.formats.units import spacing


def read(path: Path, options: ReadOptions) -> Stored:
    with _open(path) as file:
        images = [name for name in file.variables if could_be_image(*_shape_and_type(file.variables[name]))]
        name = choose(images, options.variable)
        shape, dtype = _shape_and_type(file.variables[name])
        dimensions = file.variables[name].dimensions
        fill, scale, offset = (
            _attribute(file.variables[name], key) for key in ("_FillValue", "scale_factor", "add_offset")
        )
        # Tomography's dimensions have names such as tomo_zdim.
        letters = [
            "t" if dimension == "time" else dimension.removesuffix("dim").rpartition("_")[2]
            for dimension in dimensions
        ]
        facts = layout_of(letters)
        spatial = [
            dimension
            for dimension, letter in zip(dimensions, letters, strict=True)
            if letter not in ("c", "t")
        ]
        facts |= _voxel_size(file, spatial)

    def load_window(window: tuple[slice, ...] = (slice(None),)) -> np.ndarray:
        with _open(path) as file:
            stored = np.array(file.variables[name][window])
        values = (
            stored
            if scale is None and offset is None
            else (stored * (scale or 1) + (offset or 0)).astype("f4")
        )
        is_missing = False if fill is None else stored == fill
        return np.where(is_missing, np.float32(np.nan), values) if np.any(is_missing) else values

    return Stored(shape, dtype, load_window, load_window, **facts)


def _open(path: Path) -> Any:
    import h5netcdf
    import h5py
    from scipy.io import netcdf_file

    return h5netcdf.File(path, "r", phony_dims="sort") if h5py.is_hdf5(path) else netcdf_file(path)


def _shape_and_type(variable: Any) -> tuple[tuple[int, ...], np.dtype]:
    return tuple(variable.shape), np.dtype(
        variable.dtype if hasattr(variable, "dtype") else variable.data.dtype
    )


def _attribute(holder: Any, name: str) -> Any:
    value = holder.attrs.get(name) if hasattr(holder, "attrs") else getattr(holder, name, None)
    return value.decode() if isinstance(value, bytes) else value


def _voxel_size(file: Any, dimensions: list[str]) -> dict[str, Any]:
    """From the coordinate variables, or from the attributes that the ANU's tomographs write."""
    if (sizes := _attribute(file, "voxel_size_xyz")) is not None:
        return spacing(np.ravel(sizes)[::-1], _attribute(file, "voxel_unit"))
    if not all(name in file.variables for name in dimensions):
        return {}
    steps = from_coordinates([np.array(file.variables[name][:]) for name in dimensions])
    units = [_attribute(file.variables[name], "units") for name in dimensions]
    return spacing(steps, units)
