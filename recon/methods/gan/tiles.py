"""Generating any size in bounded memory: blocks of one latent field give blocks of one image."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from recon.methods.gan.networks import BaseGenerator

Window = tuple[slice, ...]


def latent_field(
    generator: BaseGenerator, shape: tuple[int, ...], periodic: bool, rng: np.random.Generator
) -> Tensor:
    """(latent, …) for an image of `shape`. That of a periodic image is itself a torus."""
    sides = [side // generator.stride if periodic else generator.latent_side(side) for side in shape]
    return torch.from_numpy(rng.standard_normal((generator.latent, *sides), np.float32))


def windows(generator: BaseGenerator, shape: tuple[int, ...], tile: int) -> Iterator[Window]:
    """Blocks of about `tile` voxels a side that start on the latent grid."""
    stride = generator.stride
    steps = [-(-side // -(-side // tile) // stride) * stride or stride for side in shape]
    spans = [
        [slice(at, min(at + step, side)) for at in range(0, side, step)]
        for side, step in zip(shape, steps, strict=True)
    ]
    return itertools.product(*spans)


def logits_in(generator: BaseGenerator, field: Tensor, window: Window) -> Tensor:
    """(channels, …) for one of `windows`."""
    sides = [part.stop - part.start for part in window]
    for axis, (part, side) in enumerate(zip(window, sides, strict=True), 1):
        cells = (
            torch.arange(generator.latent_side(side), device=field.device) + part.start // generator.stride
        )
        field = field.index_select(axis, cells % field.shape[axis])
    return generator(field[None])[(0, slice(None), *map(slice, sides))]
