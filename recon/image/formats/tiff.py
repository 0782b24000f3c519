"""TIFF: plain, ImageJ, OME and BigTIFF."""

import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from recon.config import ReadOptions
from recon.errors import ReconError, warn
from recon.image.formats.stored import Stored, choose, microns, spacing, uncompressed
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
        sizes = (_microscope_pixel(file, page) or _voxel_size(file, page)).get("voxel_size")
        facts: dict[str, Any] = {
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
            "picture_rows": (file.fei_metadata or {}).get("Image", {}).get("ResolutionY"),
        }
        if index is not None and series.dataoffset is not None:
            stored_type = dtype.newbyteorder(file.byteorder)
            return uncompressed(path, shape, stored_type, series.dataoffset, **facts)
        paged = index is None or (len(shape) > page.ndim and len(series) == shape[0])

    def load_window(window: tuple[slice, ...]) -> np.ndarray:
        with tifffile.TiffFile(path) as file:
            pages: Any = file.series if index is None else file.series[index]
            return np.stack([pages[z].asarray()[window[1:]].copy() for z in range(shape[0])[window[0]]])

    def load() -> np.ndarray:
        if index is None:
            return load_window((slice(None),))
        return tifffile.imread(path, series=index).reshape(shape)

    return Stored(shape, dtype, load, load_window if paged else None, **facts)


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
    is_segmented = len(np.unique(planes)) <= 8 and all(len(own) > 1 for own in values)
    return is_segmented or series.axes == "SYX"


def _microscope_pixel(file: tifffile.TiffFile, page: Any) -> dict[str, Any]:
    """From the tags of FEI (Thermo Fisher) and Zeiss electron microscopes."""
    if scan := (file.fei_metadata or {}).get("Scan"):
        return spacing([scan.get(key, 0) for key in ("PixelWidth", "PixelHeight", "PixelWidth")], "m")
    tags = file.sem_metadata or {}
    # The second is for a picture 1024 pixels wide, whatever the width that was stored.
    for key, factor in (("ap_image_pixel_size", 1), ("ap_pixel_size", 1024 / page.imagewidth)):
        if len(entry := tags.get(key, ())) == 3:
            return spacing([entry[1] * factor] * 3, entry[2])
    return {}


def _voxel_size(file: tifffile.TiffFile, page: Any) -> dict[str, Any]:
    """(z, y, x) in µm. A stack with no slice spacing is taken to have that of its pixels."""
    if file.is_ome:
        pixels = ElementTree.fromstring(file.ome_metadata or "").find(".//{*}Pixels")
        found = {} if pixels is None else pixels.attrib
        keys = [f"PhysicalSize{a}" if f"PhysicalSize{a}" in found else "PhysicalSizeX" for a in "ZYX"]
        sizes = [float(found.get(k, 0)) * (microns(found.get(f"{k}Unit", "um")) or 0) for k in keys]
        return spacing(sizes, "um")
    rates = [page.tags.valueof(f"{axis}Resolution", (0, 1)) for axis in "YX"]
    y, x = (length / pixels if pixels else 0.0 for pixels, length in rates)
    notes = file.imagej_metadata or (file.shaped_metadata or [{}])[0]
    unit = notes.get("unit") or {2: "inch", 3: "cm", 4: "mm", 5: "um"}.get(page.resolutionunit)
    scale = microns(str(unit)) or 0.0
    if ("unit" not in notes or scale == microns("inch")) and x * scale > 0.999 * FINEST_PRINT:
        return {}
    z_scale, y_scale = (microns(notes.get(f"{axis}unit")) or scale for axis in "zy")
    return spacing([float(notes.get("spacing") or x) * z_scale, y * y_scale, x * scale], "um")


def write(path: Path, image: Microstructure) -> None:
    data = np.asarray(image)
    data = data.view(np.uint8) if data.dtype == bool else data
    metadata: dict[str, Any] = {"axes": axis_names(image.ndim).upper()}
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
