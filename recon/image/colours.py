"""One value a voxel from several channels."""

import numpy as np

from recon.errors import ReconError
from recon.image.formats.stored import Stored
from recon.progress import log

MAX_COLOURS = 16
JPEG_TINT = 4  # The mean difference between channels that compression can put into a grey picture.


def one_channel(data: np.ndarray, stored: Stored, channel: int | None, name: str) -> np.ndarray:
    """`data` without its last axis, the channels."""
    count = data.shape[-1]
    listed = " or ".join(f"read.channel={k}" for k in range(min(count, 6)))
    if channel is not None and channel >= count:
        raise ReconError(f"It has {count} channel(s), so no channel {channel}. Use {listed}.")
    if channel is not None or count == 1:
        return data[..., channel or 0]
    if stored.is_colour:
        if count in (2, 4) and np.ptp(data[..., -1]) == 0:  # An alpha that says nothing.
            data = data[..., :-1]
        first = data[..., :1]
        if (data == first).all() or (stored.is_lossy and np.ptp(data, axis=-1).mean() < JPEG_TINT):
            log.info("%s is a grey picture saved in colour; read.channel picks one channel.", name)
            return first[..., 0]
        if (labels := _colours_as_phases(data, name)) is not None:
            return labels
    raise ReconError(f"It has {count} different channels. Pick one with {listed}.")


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
