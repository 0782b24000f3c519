"""DICOM, through pydicom: a series of slices, or one file with one or many frames."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from recon.config import ReadOptions
from recon.errors import ReconError, warn
from recon.image.formats.slices import natural_order
from recon.image.formats.stored import Stored, choose, spacing


def is_dicom(path: Path) -> bool:
    """Scanners give these files any name, or none."""
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def read(path: Path, options: ReadOptions) -> Stored:
    return read_series([path], options)


def read_series(paths: Sequence[Path], options: ReadOptions) -> Stored:
    import pydicom

    series: dict[str, list[Any]] = {}
    for path in natural_order(paths):
        header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
        if "Rows" in header:  # A folder's index and reports have no picture.
            series.setdefault(str(header.get("SeriesInstanceUID", "")), []).append(header)
    headers, step = _in_order(series[choose(list(series), options.variable, "scan")])
    first = headers[0]
    frames, channels = int(first.get("NumberOfFrames") or 1), int(first.get("SamplesPerPixel", 1))
    if len({(own.Rows, own.Columns) for own in headers}) > 1 or (frames > 1 and len(headers) > 1):
        raise ReconError("Its files are not slices of one size. Keep those of one scan in a folder.")
    shape = (frames * len(headers), int(first.Rows), int(first.Columns), channels)
    scalings = [_group(own, "PixelValueTransformationSequence") for own in headers]
    scales = np.array(
        [[float(own.get("RescaleSlope") or 1), float(own.get("RescaleIntercept") or 0)] for own in scalings]
    )
    is_plain = (scales == (1, 0)).all()
    plain_type = f"{'ui'[first.PixelRepresentation]}{max(first.BitsAllocated // 8, 1)}"
    dtype = np.dtype(plain_type if is_plain else "i4" if (scales % 1 == 0).all() else "f4")

    def load_window(window: tuple[slice, ...] = (slice(None),)) -> np.ndarray:
        parts = []
        for header, (slope, intercept) in list(zip(headers, scales, strict=True))[
            slice(1) if frames > 1 else window[0]
        ]:
            pixels = pydicom.dcmread(header.filename, force=True).pixel_array.reshape(-1, *shape[1:])
            pixels = pixels[(window[0] if frames > 1 else slice(None), *window[1:])]
            parts.append((pixels if is_plain else pixels * slope + intercept).astype(dtype))
        return np.concatenate(parts)

    measures = _group(first, "PixelMeasuresSequence")
    pixel = [float(size) for size in measures.get("PixelSpacing") or first.get("ImagerPixelSpacing") or ()]
    step = step or measures.get("SpacingBetweenSlices") or measures.get("SliceThickness")
    facts = spacing([float(step or pixel[0]), *pixel], "mm") if pixel else {}
    return Stored(shape, dtype, load_window, load_window, channel_axis=3, is_colour=channels == 3, **facts)


def _group(header: Any, name: str) -> Any:
    """Where a file of many frames keeps what a single slice has at its top level."""
    for groups in ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"):
        if header.get(groups) and name in header.get(groups)[0]:
            return header.get(groups)[0].get(name)[0]
    return header


def _in_order(headers: list[Any]) -> tuple[list[Any], float | None]:
    """The slices by their position along their normal, and the step between them in mm."""
    if len(headers) == 1 or not all("ImagePositionPatient" in header for header in headers):
        return sorted(headers, key=lambda header: int(header.get("InstanceNumber") or 0)), None
    axes = np.array(headers[0].get("ImageOrientationPatient", [1, 0, 0, 0, 1, 0]), float)
    heights = np.array([header.ImagePositionPatient for header in headers], float) @ np.cross(
        axes[:3], axes[3:]
    )
    steps = np.diff(np.sort(heights))
    if not steps.all():
        raise ReconError("Several of its slices have the same position. Keep those of one scan in a folder.")
    if not np.allclose(steps, np.median(steps), 0.1, 0):
        warn(
            f"The DICOM slices are from {steps.min():g} to {steps.max():g} mm apart, so some may be missing. "
            "They were stacked with no gap. read.region keeps a part that is whole."
        )
    return [headers[at] for at in np.argsort(heights)], float(np.median(steps))
