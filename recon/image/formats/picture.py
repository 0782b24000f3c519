"""PNG, BMP, JPEG and the other pictures that Pillow opens."""

import json
from pathlib import Path

import numpy as np
from PIL import Image, ImageSequence, PngImagePlugin

from recon.config import ReadOptions
from recon.image.formats.stored import Stored, require_room, spacing

VOXEL_SIZE_KEY = "voxel_size_um"  # PNG's own resolution field nearly always describes a screen.
SOFTWARE = ("Software", "recon")
FORMATS = ("PNG", "BMP", "JPEG", "GIF", "PPM")


def read(path: Path, options: ReadOptions) -> Stored:
    with _open(path) as picture:
        frames = getattr(picture, "n_frames", 1)
        require_room((frames, *picture.size[::-1], len(picture.getbands())), np.dtype("u1"))
        layers = [_pixels(frame) for frame in ImageSequence.Iterator(picture)]
        noted = json.loads(picture.info.get(VOXEL_SIZE_KEY, "[]"))
        is_lossy = picture.format == "JPEG"
    data = np.stack(layers)
    return Stored.of(
        data,
        channel_axis=3 if data.ndim == 4 else None,
        is_colour=data.ndim == 4,
        is_lossy=is_lossy,
        **spacing([*noted[:1], *noted[-2:]], "um"),
    )


def _open(path: Path) -> Image.Image:
    """As `Image.open`, without its cap on pixels: real mosaics exceed it, and we check memory."""
    Image.preinit()
    with path.open("rb") as file:
        start = file.read(16)
    for name in FORMATS:
        opener, accepts = Image.OPEN[name]
        if accepts and accepts(start):
            return opener(str(path), str(path))  # type: ignore[arg-type]
    raise ValueError("it is not a PNG, BMP, JPEG, GIF or PGM picture")


def _pixels(picture: Image.Image) -> np.ndarray:
    if picture.mode == "P":
        colours = np.asarray(picture.convert("RGBA"))[..., :3]
        # A grey palette stands for its greys. In a coloured one, the indices are the labels.
        return colours[..., 0] if (colours == colours[..., :1]).all() else np.asarray(picture)
    if picture.mode == "1":
        return np.asarray(picture).view(np.uint8) > 0  # Pillow's True is the byte 255.
    return np.asarray(picture.convert("RGB") if picture.mode in ("CMYK", "YCbCr") else picture)


def is_own(path: Path) -> bool:
    """Whether `write` wrote it."""
    try:
        with _open(path) as picture:
            return SOFTWARE in picture.info.items()
    except (OSError, ValueError, SyntaxError):
        return False


def write(path: Path, pixels: np.ndarray, voxel_size: tuple[float, ...] | None) -> None:
    notes, extra = PngImagePlugin.PngInfo(), {}
    notes.add_text(*SOFTWARE)
    if voxel_size:
        notes.add_text(VOXEL_SIZE_KEY, json.dumps(voxel_size))
        extra = {"dpi": [min(25400 / size, 1e8) for size in voxel_size[:-3:-1]]}
    Image.fromarray(pixels).save(path, "PNG", pnginfo=notes, **extra)
