"""Windows of a stage's grid: cutting them, working through them, and noise that belongs to their place."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from recon.data.device import DeviceRandom
from recon.image import blocks
from recon.image.blocks import Window

UNIT = 4  # A network's grid has sides that are multiples of this, and its tiles start at them.


class Sides(NamedTuple):
    """The largest pieces that are worked on at once."""

    field: int  # In cells.
    voxels: int
    noise: int  # In voxels. Each block has a generator of its own.


# By the number of dimensions. A GPU does a small piece in less time than the host takes to launch it.
CPU_SIDES = {2: Sides(1024, 2048, 256), 3: Sides(96, 192, 32)}
GPU_SIDES = {2: Sides(2048, 4096, 2048), 3: Sides(144, 256, 192)}


def sides_on(device: str | torch.device, ndim: int) -> Sides:
    return (CPU_SIDES if str(device) == "cpu" else GPU_SIDES)[ndim]


def within(x: Tensor, window: Iterable[slice]) -> Tensor:
    """A view of `window`, which is on the last axes."""
    index: Any = (..., *window)
    return x[index]


def cut(x: Tensor, window: Window, periodic: bool) -> Tensor:
    """As `within`, for a window that may reach beyond the faces. There `x` repeats, or its faces do."""
    for axis, part in enumerate(window, x.ndim - len(window)):
        side = x.shape[axis]
        if part.start >= 0 and part.stop <= side:
            x = x.narrow(axis, part.start, part.stop - part.start)
        else:
            places = torch.arange(part.start, part.stop, device=x.device)
            x = x.index_select(axis, places % side if periodic else places.clamp(0, side - 1))
    return x


def grown(window: Window, margin: int, unit: int) -> tuple[Window, Window]:
    """`window` with at least `margin` on every side, between multiples of `unit`, and its place in that."""
    corner, sides = blocks.corner_of(window), blocks.sides_of(window)
    first, end = (corner - margin) // unit * unit, -(-(corner + sides + margin) // unit) * unit
    return blocks.at_corner(first, end - first), blocks.at_corner(corner - first, sides)


def even_tiling(shape: Sequence[int], most: int) -> list[Window]:
    """By nearly equal tiles of up to `most` a side."""
    return blocks.tiling(shape, [-(-side // (UNIT * math.ceil(side / most))) * UNIT for side in shape])


def in_tiles(work: Callable[[Window], Sequence[Tensor]], shape: Sequence[int], most: int) -> Sequence[Tensor]:
    """The tensors that `work` gives for each tile of `shape`, joined along their last axes."""
    tiles, wholes = even_tiling(shape, most), list[Tensor]()
    if len(tiles) == 1:
        return work(tiles[0])
    for tile in tiles:
        parts = work(tile)
        wholes = wholes or [part.new_empty(*part.shape[: -len(shape)], *shape) for part in parts]
        for whole, part in zip(wholes, parts, strict=True):
            within(whole, tile).copy_(part)
    return wholes


def stretched(x: Tensor, shape: Sequence[int]) -> Tensor:
    """A periodic `x` (channels, *voxels) in a slightly different `shape`.

    Interpolation would smooth its walls. So layers are dropped or doubled, and obliquely, so that none shows.
    """
    for axis, side in enumerate(shape, 1):
        if (drawn := x.shape[axis]) != side:
            lines = x.movedim(axis, -1)
            slant = torch.linspace(-1, 1, lines.shape[-2], device=x.device).abs()
            places = torch.arange(side, device=x.device) * (drawn / side) + slant[:, None]
            x = lines.gather(-1, (places.long() % drawn).expand(*lines.shape[:-1], side)).movedim(-1, axis)
    return x


def placed_noise(
    seed: Sequence[int], window: Window, period: Sequence[int] | None, channels: int, device: torch.device
) -> Tensor:
    """Standard normal numbers (1, channels, *window), which depend on `seed` and on their place alone."""
    side, places = sides_on(device, len(window)).noise, [np.arange(part.start, part.stop) for part in window]
    places = [along % length for along, length in zip(places, period, strict=True)] if period else places
    noise = torch.empty(*map(len, places), channels, device=device)
    for runs in itertools.product(*(_runs(along, side) for along in places)):
        numbers, sources, targets = zip(*runs, strict=True)
        random = DeviceRandom(np.random.default_rng([*seed, *numbers]), device)
        noise[targets] = random.standard_normal((*[side] * len(runs), channels))[sources]
    return noise.movedim(-1, 0)[None]


def _runs(places: np.ndarray, side: int) -> list[tuple[int, slice, slice]]:
    """For each run of consecutive `places` in one block: the block, and the run in it and in `places`."""
    starts = np.flatnonzero((np.diff(places, prepend=-np.inf) != 1) | (places % side == 0)).tolist()
    runs = []
    for start, end in itertools.pairwise([*starts, len(places)]):
        block, first = divmod(int(places[start]), side)
        runs.append((block % 2**32, slice(first, first + end - start), slice(start, end)))
    return runs
