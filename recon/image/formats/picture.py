"""PNG, BMP, JPEG and the other pictures that Pillow opens."""

import json
from pathlib import Path

import numpy as np
from PIL import Image, ImageSequence, PngImagePlugin

from recon.config import ReadOptions
from recon.image.formats.stored import Stored, require_room
from recon.image.formats.units import spacing

VOXEL_SIZE_KEY = "voxel_size_um"  # PNG's own resolution field nearly always describes a screen.
SOFTWARE = ("Software", "recon")
FORMATS = ("PNG", "BMP", "JPEG", "GIF", "PPM")


def read(path: Path, options: ReadOptions) -> Stored:
    """Only the header is read here, but for a picture with a palette."""
    with _open(path) as picture:
        frames, noted = getattr(picture, "n_frames", 1), json.loads(picture.info.get(VOXEL_SIZE_KEY, "[]"))
        mode, palette = "RGB" if picture.mode in ("CMYK", "YCbCr") else picture.mode, None
        require_room((frames, *picture.size[::-1], len(picture.getbands())), np.dtype("u1"))
        if mode == "P" and frames > 1:  # Each frame may have its own palette.
            mode = "RGB"
        elif mode == "P":
            # A grey palette stands for its greys. In a coloured one, the indices are the labels.
            table = np.resize(np.array(picture.getpalette(), np.uint8), (256, 3))
            used = table[np.flatnonzero(picture.histogram())]
            mode, palette = ("L", None) if (used == used[:, :1]).all() else ("P", table)
        pixel = np.asarray(Image.new(mode, (1, 1)))
        shape, is_lossy = (frames, *picture.size[::-1], *pixel.shape[2:]), picture.format == "JPEG"

    def load() -> np.ndarray:
        with _open(path) as picture:
            picture.info.pop("transparency", None)
            each = (
                frame if frame.mode == mode else frame.convert(mode)
                for frame in ImageSequence.Iterator(picture)
            )
            data = np.stack([*map(np.asarray, each)])
        return data.view(np.uint8) > 0 if mode == "1" else data  # Pillow's True is the byte 255.

    return Stored(
        shape,
        pixel.dtype,
        load,
        channel_axis=3 if len(shape) == 4 else None,
        is_colour=len(shape) == 4,
        is_lossy=is_lossy,
        palette=palette,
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


def is_by_recon(path: Path) -> bool:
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
