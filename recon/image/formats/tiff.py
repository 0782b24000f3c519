"""TIFF: plain, ImageJ, OME and BigTIFF."""

import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from recon.config import ReadOptions
from recon.errors import ReconError, warn
from recon.image.formats.stored import Stored, choose, uncompressed
from recon.image.formats.units import microns, spacing
from recon.image.microstructure import Microstructure, axis_names

FINEST_PRINT = 25400 / 1200  # µm. Coarser pixels per inch or centimetre describe paper.
IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")


def read(path: Path, options: ReadOptions) -> Stored:
    with tifffile.TiffFile(path) as file:
        index = _series_index(file, options.variable)
        series = file.series[index or 0]
        page, dtype = series.keyframe, np.dtype(series.dtype)
        shape, axes = tuple(series.shape), series.axes
        if index is None:
            shape, axes = (len(file.series), *shape), "Z" + axes
        if axes == "CYX" and shape[0] > 4 and file.is_imagej:  # What tifffile calls a stack, unless told.
            axes = "ZYX"
        elif options.channel is None and options.colour is None and _is_thin_stack(file, series):
            axes = "ZYX"
            warn(
                f"{path.name} is read as a stack of {shape[0]} slices. tifffile saves such a stack as colour "
                "planes or channels. If that is what they are, give read.channel."
            )
        # Stacks are often saved as time series by mistake, so time is taken for depth if there is no other.
        frames = axes.index("T") if "T" in axes and ("Z" in axes or options.frame is not None) else None
        claimed = (file.imagej_metadata or {}).get("images", 0)
        if claimed * page.size > math.prod(shape):
            raise ValueError(f"it is truncated: its header promises {claimed} slices")
        channels = [at for at, axis in enumerate(axes) if axis in "CS" and shape[at] > 1]
        if len(channels) > 1:
            raise ReconError("It has several colour channels. Save one of them on its own.")
        scale = _microscope_pixel(file, page) or _voxel_size(file, page, index or 0)
        sizes, line = scale.get("voxel_size"), _imagej_calibration(file, dtype)
        facts: dict[str, Any] = scale | {
            "palette": (page.colormap.T >> 8).astype(np.uint8)
            if page.photometric == 3 and page.colormap is not None
            else None,
            "channel_axis": channels[0] if channels else None,
            "is_colour": "S" in axes and page.photometric in (2, 6),
            "is_lossy": page.compression in (6, 7),
            "voxel_size": sizes
            and [
                sizes[{"Y": 1, "X": 2}.get(a, 0)]
                for at, a in enumerate(axes)
                if at not in (*channels, frames)
            ],
            "frame_axis": frames,
            "outside": _notes(file).get("recon_outside"),
            "picture_rows": (file.fei_metadata or {}).get("Image", {}).get("ResolutionY"),
        }
        if index is not None and series.dataoffset is not None:
            stored_type = dtype.newbyteorder(file.byteorder)
            return _calibrated(uncompressed(path, shape, stored_type, series.dataoffset, **facts), line)
        paged = index is None or (len(shape) > page.ndim and len(series) == shape[0])

    def load_window(window: tuple[slice, ...]) -> np.ndarray:
        with tifffile.TiffFile(path) as file:
            pages: Any = file.series if index is None else file.series[index]
            return np.stack([pages[z].asarray()[window[1:]].copy() for z in range(shape[0])[window[0]]])

    def load() -> np.ndarray:
        if index is None:
            return load_window((slice(None),))
        return tifffile.imread(path, series=index).reshape(shape)

    return _calibrated(Stored(shape, dtype, load, load_window if paged else None, **facts), line)


def _notes(file: tifffile.TiffFile) -> dict[str, Any]:
    return file.imagej_metadata or (file.shaped_metadata or [{}])[0]


def _imagej_calibration(file: tifffile.TiffFile, dtype: np.dtype) -> tuple[float, float]:
    """An offset and a slope. ImageJ keeps signed 16 bits as unsigned ones with such a line."""
    notes = file.imagej_metadata or {}
    is_straight = dtype == np.uint16 and notes.get("cf") == 0
    return (notes.get("c0", 0), notes.get("c1", 1)) if is_straight else (0, 1)


def _calibrated(stored: Stored, line: tuple[float, float]) -> Stored:
    offset, slope = line
    dtype = np.int16 if line == (-32768, 1) else np.float32 if offset % 1 or slope % 1 else np.int32
    return (
        stored
        if line == (0, 1)
        else stored.mapped(lambda data: (data * np.float32(slope) + offset).astype(dtype))
    )


def _series_index(file: tifffile.TiffFile, wanted: str | None) -> int | None:
    """Which series is the image. None if they are the slices of one, saved page by page."""
    series = file.series
    if wanted is None and len(series) > 1:
        alike = len({(s.shape, s.dtype) for s in series}) == 1
        if alike and len(series[0]) == 1 and not file.is_ome:
            return None
        if all(s.keyframe.is_reduced for s in series[1:]):  # Thumbnails.
            return 0
    return int(choose([str(k) for k in range(len(series))], wanted, "image"))


def _is_thin_stack(file: tifffile.TiffFile, series: Any) -> bool:
    """Whether the planes of a (3 or 4, y, x) array, which tifffile labels by itself, are slices."""
    is_unlabelled = file.is_shaped or (file.imagej_metadata or {}).get("mode") == "grayscale"
    if series.axes not in ("SYX", "CYX") or not is_unlabelled or "axes" in (file.shaped_metadata or [{}])[0]:
        return False
    planes = series.asarray()
    if (planes == planes[0]).all() or np.ptp(planes[:3].sum(axis=0)) == 0:  # Grey, or one colour a phase.
        return False
    values = [np.unique(plane) for plane in planes]
    is_segmented = len(np.unique(planes)) <= 8 and all(len(value) > 1 for value in values)
    return is_segmented or series.axes == "SYX"


def _microscope_pixel(file: tifffile.TiffFile, page: Any) -> dict[str, Any]:
    """From the tags of FEI (Thermo Fisher) and Zeiss electron microscopes."""
    if scan := (file.fei_metadata or {}).get("Scan"):
        return spacing([scan.get(key, 0) for key in ("PixelWidth", "PixelHeight", "PixelWidth")], "m")
    tags = page.tags.valueof("CZ_SEM") or file.sem_metadata or {}
    # Zeiss gives sizes for a picture 1024 pixels wide. Only the fourth unnamed value is in every version.
    narrowing, unnamed = 1024 / page.imagewidth, tags.get("", ())
    if len(unnamed) > 3 and isinstance(unnamed[3], float) and unnamed[3] > 0:
        return spacing([unnamed[3] * narrowing] * 3, "m")
    for key, factor in (("ap_image_pixel_size", 1), ("ap_pixel_size", narrowing)):
        if len(entry := tags.get(key, ())) == 3:
            return spacing([entry[1] * factor] * 3, entry[2])
    return {}


def _voxel_size(file: tifffile.TiffFile, page: Any, image: int) -> dict[str, Any]:
    """(z, y, x). A stack with no slice spacing has that of its pixels, but ImageJ leaves out one of 1."""
    if file.is_ome:
        each = ElementTree.fromstring(file.ome_metadata or "").findall(".//{*}Pixels")
        found = each[image].attrib if image < len(each) else {}
        keys = [f"PhysicalSize{a}" if f"PhysicalSize{a}" in found else "PhysicalSizeX" for a in "ZYX"]
        return spacing([float(found.get(k, 0)) for k in keys], [found.get(f"{k}Unit", "um") for k in keys])
    rates = [page.tags.valueof(f"{axis}Resolution", (0, 1)) for axis in "YX"]
    y, x = (length / pixels if pixels else 0.0 for pixels, length in rates)
    notes = _notes(file)
    unit = str(notes.get("unit") or {2: "inch", 3: "cm", 4: "mm", 5: "um"}.get(page.resolutionunit, "pixel"))
    scale = microns(unit) or 0.0
    if ("unit" not in notes or scale == microns("inch")) and x * scale > 0.999 * FINEST_PRINT:
        return {}
    z = float(notes.get("spacing") or (1 if file.is_imagej and "unit" in notes else x))
    return spacing([z, y, x], [notes.get("zunit"), notes.get("yunit"), unit])


def write(path: Path, image: Microstructure) -> None:
    data = np.asarray(image)
    data = data.view(np.uint8) if data.dtype == bool else data
    metadata: dict[str, Any] = {"axes": axis_names(image.ndim).upper()}
    outside = image.provenance.outside
    if image.inside is not None and outside is not None and np.array_equal(data != outside, image.inside):
        metadata["recon_outside"] = outside
    resolution = None
    if size := image.voxel_size:
        metadata |= {"unit": "um"} | ({"spacing": size[0]} if image.ndim == 3 else {})
        resolution = (1 / size[-1], 1 / size[-2])
    # ImageJ's flavour holds few types, drops sides of 1 and ends at 4 GB.
    imagej = data.dtype.name in IMAGEJ_TYPES and 1 not in data.shape and data.nbytes < 2**32 - 2**25
    tifffile.imwrite(
        path,
        data,
        imagej=imagej,
        ome=False,
        photometric="minisblack",  # Or a side of 3 or 4 would be saved as colours.
        metadata=metadata,
        resolution=resolution,
        resolutionunit="NONE",
    )
