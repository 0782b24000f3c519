"""DICOM, through pydicom: a series of slices, or one file with one or many frames."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from recon.config import ReadOptions
from recon.errors import ReconError
from recon.image.formats.series import natural_order
from recon.image.formats.stored import Stored, choose
from recon.image.formats.units import spacing

# By transfer syntax. pydicom has decoders for these only with further packages.
CODECS = {
    "1.2.840.10008.1.2.4.57": "jpeg8_decode",
    "1.2.840.10008.1.2.4.70": "jpeg8_decode",
    "1.2.840.10008.1.2.4.80": "jpegls_decode",
    "1.2.840.10008.1.2.4.81": "jpegls_decode",
}


class Frame(NamedTuple):
    header: Any
    number: int

    def get(self, group: str, name: str, default: Any = None) -> Any:
        """A file of many frames keeps in a group, for each or for all, what a slice has at its top level."""
        holders = [
            *self.header.get("PerFrameFunctionalGroupsSequence", [])[self.number : self.number + 1],
            *self.header.get("SharedFunctionalGroupsSequence", []),
        ]
        holders = [*(holder.get(group)[0] for holder in holders if holder.get(group)), self.header]
        return next((holder.get(name) for holder in holders if holder.get(name) not in (None, "")), default)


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
    headers = series[choose(list(series), options.variable, "scan")]
    if len({(header.Rows, header.Columns) for header in headers}) > 1:
        raise ReconError("Its files are not slices of one size. Keep those of one scan in a folder.")
    frames, step = _in_order([Frame(header, k) for header in headers for k in range(_count(header))], options)
    first, rescale = frames[0], "PixelValueTransformationSequence"
    channels = int(first.header.get("SamplesPerPixel", 1))
    shape = (len(frames), int(first.header.Rows), int(first.header.Columns), channels)
    lines = np.array(
        [
            [frame.get(rescale, "RescaleSlope") or 1, frame.get(rescale, "RescaleIntercept", 0)]
            for frame in frames
        ],
        float,
    )
    is_plain = (lines == (1, 0)).all()
    dtype = _stored_type(first.header) if is_plain else np.dtype("i4" if (lines % 1 == 0).all() else "f4")

    def load_window(window: tuple[slice, ...] = (slice(None),)) -> np.ndarray:
        layers = (pixels.reshape(shape[1:])[window[1:]] for pixels in _pixels(frames[window[0]]))
        pairs = zip(layers, lines[window[0]], strict=True)
        return np.stack([(plane if is_plain else plane * a + b).astype(dtype) for plane, (a, b) in pairs])

    measures = "PixelMeasuresSequence"
    pixel = [*map(float, first.get(measures, "PixelSpacing") or first.header.get("ImagerPixelSpacing") or ())]
    step = step or first.get(measures, "SpacingBetweenSlices") or first.get(measures, "SliceThickness")
    facts = spacing([float(step or pixel[0]), *pixel], "mm") if pixel else {}
    return Stored(shape, dtype, load_window, load_window, channel_axis=3, is_colour=channels == 3, **facts)


def _count(header: Any) -> int:
    return int(header.get("NumberOfFrames") or 1)


def _stored_type(header: Any) -> np.dtype:
    return np.dtype(f"{'ui'[header.PixelRepresentation]}{max(header.BitsAllocated // 8, 1)}")


def _pixels(frames: Sequence[Frame]) -> Iterator[np.ndarray]:
    import imagecodecs
    import pydicom

    for path, group in itertools.groupby(frames, lambda frame: frame.header.filename):
        data, numbers = pydicom.dcmread(path, force=True), [frame.number for frame in group]
        if not (codec := CODECS.get(data.file_meta.get("TransferSyntaxUID"))):
            yield from (pydicom.pixels.pixel_array(data, index=number) for number in numbers)
            continue
        encoded = [*pydicom.encaps.generate_frames(data.PixelData, number_of_frames=_count(data))]
        spare = data.BitsAllocated - data.BitsStored  # Shifting there and back extends a sign.
        for number in numbers:
            yield getattr(imagecodecs, codec)(encoded[number]).astype(_stored_type(data)) << spare >> spare


def _in_order(frames: list[Frame], options: ReadOptions) -> tuple[list[Frame], float | None]:
    """By their position along their normal, with the step between them in mm."""
    positions = [frame.get("PlanePositionSequence", "ImagePositionPatient") for frame in frames]
    is_shared = frames[-1].number > 0 and positions[0] == positions[-1]  # It is then the first frame's.
    if len(frames) == 1 or not all(positions) or is_shared:
        return sorted(frames, key=lambda frame: int(frame.header.get("InstanceNumber") or 0)), None
    axes = np.array(
        frames[0].get("PlaneOrientationSequence", "ImageOrientationPatient", [1, 0, 0, 0, 1, 0]), float
    )
    heights = np.array(positions, float) @ np.cross(axes[:3], axes[3:])
    steps = np.diff(np.sort(heights))
    if not steps.all():
        raise ReconError("Several of its slices have the same position. Keep those of one scan in a folder.")
    if not (options.stack or np.allclose(steps, np.median(steps), 0.1, 0)):
        raise ReconError(
            f"Its slices are from {steps.min():g} to {steps.max():g} mm apart, so some may be missing. Keep "
            "a part that is whole, or stack them with no gap by read.stack=true."
        )
    return [frames[at] for at in np.argsort(heights)], float(np.median(steps))
