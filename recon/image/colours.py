"""One value a voxel from several channels."""

import numpy as np

from recon.config import ReadOptions
from recon.errors import ReconError, warn
from recon.image.formats.stored import Stored
from recon.progress import log

MAX_COLOURS = 16
STAIN = (30, 140, 220)  # Blue epoxy.
LEAST_CHROMA = 15  # A paler colour has no hue to go by.
JPEG_TINT = 4  # The mean difference between channels that compression can put into a grey picture.


def one_channel(data: np.ndarray, stored: Stored, options: ReadOptions, name: str) -> tuple[np.ndarray, bool]:
    """`data` without its last axis, the channels, and whether the result is a distance from a colour."""
    count, channel = data.shape[-1], options.channel
    listed = " or ".join(f"read.channel={k}" for k in range(min(count, 6)))
    if channel is not None and channel >= count:
        raise ReconError(f"It has {count} channel(s), so no channel {channel}. Use {listed}.")
    if options.colour is not None:
        if count < 3 or channel is not None:
            raise ReconError(
                "read.colour needs all three colours of a picture. Leave it out, or read.channel."
            )
        return _unlikeness(data, _colour(options.colour)), True
    if channel is not None or count == 1:
        if channel is not None and count == 1:
            warn(f"read.channel has no effect: {name} has one channel.")
        return data[..., channel or 0], False
    if stored.is_colour:
        if _is_grey(data := _without_blank_alpha(data), stored):
            log.info("%s is a grey picture saved in colour; read.channel picks one channel.", name)
            return data[..., 0], False
        if (labels := _colours_as_phases(data, name)) is not None:
            return labels, False
        if data.shape[-1] >= 3 and _is_stained(data):
            log.info("%s has a blue stain, which is taken as the pores. read.colour picks another.", name)
            return _unlikeness(data, STAIN), True
        listed += ", or a phase by its colour with read.colour"
    raise ReconError(f"It has {count} different channels. Pick one with {listed}.")


def distinct_channels(data: np.ndarray, stored: Stored) -> list[np.ndarray]:
    """Those along the last axis that say something."""
    data = _without_blank_alpha(data) if stored.is_colour else data
    return [*np.moveaxis(data[..., :1] if _is_grey(data, stored) else data, -1, 0)]


def _without_blank_alpha(data: np.ndarray) -> np.ndarray:
    return data[..., :-1] if data.shape[-1] in (2, 4) and np.ptp(data[..., -1]) == 0 else data


def _is_grey(data: np.ndarray, stored: Stored) -> bool:
    return bool(
        (data == data[..., :1]).all() or (stored.is_lossy and np.ptp(data, axis=-1).mean() < JPEG_TINT)
    )


def _colour(given: str | tuple[float, float, float]) -> tuple[float, ...]:
    from PIL import ImageColor

    try:
        return ImageColor.getrgb(given)[:3] if isinstance(given, str) else given
    except ValueError as error:
        raise ReconError(f"read.colour={given} is no colour. Try red, '#ff0000' or [255,0,0].") from error


def _as_shares(data: np.ndarray) -> np.ndarray:
    white = 1 if data.dtype.kind == "f" and data.max() <= 1 else 255 if data.max() <= 255 else 65535
    return data[..., :3] / np.float32(white)


def _is_stained(data: np.ndarray) -> bool:
    """Whether some of the picture, and not a cast over all of it, is clearly blue."""
    from skimage.color import rgb2hsv

    pixels = data.reshape(-1, data.shape[-1])
    hue, saturation, _ = rgb2hsv(_as_shares(pixels[:: 1 + len(pixels) // 200_000])).T
    return bool(0.003 < np.mean((np.abs(360 * hue - 215) < 40) & (saturation > 0.35)) < 0.7)


def _unlikeness(data: np.ndarray, colour: tuple[float, ...]) -> np.ndarray:
    """Low where the picture has the colour, in CIELAB units.

    A stain is paler where the section is thin, so a hue counts in its own direction however light it is.
    """
    from skimage.color import rgb2lab

    lab, wanted = rgb2lab(_as_shares(data)), rgb2lab(np.array(colour, np.float32) / 255)
    chroma = np.hypot(*wanted[1:])
    if chroma < LEAST_CHROMA:
        return np.linalg.norm(lab - wanted, axis=-1)
    along, across = lab[..., 1:] @ wanted[1:] / chroma, lab[..., 1:] @ (wanted[:0:-1] * (1, -1)) / chroma
    return (np.abs(across) / 2 - along).astype(np.float32)


def _colours_as_phases(data: np.ndarray, name: str) -> np.ndarray | None:
    """Each colour's rank from dark to light, if there are only a few colours."""
    pixels = data.reshape(-1, data.shape[-1])
    colours: list[list[int]] = []
    masks, left = [], np.ones(len(pixels), bool)
    while left.any():
        if len(colours) == MAX_COLOURS:
            return None
        colours.append(pixels[left.argmax()].tolist())
        masks.append((pixels == colours[-1]).all(axis=1))
        left &= ~masks[-1]
    order = sorted(range(len(colours)), key=lambda k: (sum(colours[k]), colours[k]))
    labels = np.zeros(len(pixels), np.uint8)
    for rank, k in enumerate(order):
        labels[masks[k]] = rank
    legend = ", ".join(f"{rank} = {tuple(colours[k])}" for rank, k in enumerate(order))
    log.info("%s: its colours are phases (%s); read.channel picks one channel.", name, legend)
    return labels.reshape(data.shape[:-1])
