"""An image that stays on disk, and is read window by window."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from recon import cluster, progress
from recon.errors import ReconError, by
from recon.image import blocks
from recon.image.blocks import Window
from recon.image.microstructure import Microstructure, Provenance, merged_tallies, one_an_axis
from recon.resources import in_threads, require_memory

R = TypeVar("R")

LARGE = 1 << 27  # Voxels. A smaller part of a lazy image is loaded.
WINDOW_VOXELS, EXCERPT_VOXELS = 1 << 24, 1 << 21
MOST_VALUES = 1 << 16


class LazyMicrostructure(Microstructure):
    """`load` gives the voxels of a window. `chunk` is the smallest that is cheap to read.

    It has no outside. What needs all voxels at once loads them, if the memory allows.
    """

    is_lazy = True

    def __init__(
        self,
        load: Callable[[Window], np.ndarray],
        shape: Sequence[int],
        dtype: np.dtype,
        chunk: Sequence[int],
        voxel_size: float | Sequence[float] | None = None,
        name: str = "image",
    ) -> None:
        self.load, self._shape, self._dtype, self.chunk = load, tuple(shape), dtype.newbyteorder("="), chunk
        self.voxel_size, self.name = one_an_axis(voxel_size, len(shape)), name
        self.inside, self.provenance, self._stored_values = None, Provenance(), None

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def dtype(self) -> np.dtype:
        return self._dtype

    @property
    def window_shape(self) -> tuple[int, ...]:
        """Of the pieces that stand for it where the whole cannot be held."""
        return blocks.bounded(self.shape, WINDOW_VOXELS)

    @property
    def size_in_windows(self) -> float:
        """The factor from a total in one window to that in the whole."""
        return self.size / math.prod(self.window_shape)

    def windows(self, shape: Sequence[int] | None = None) -> Iterator[Microstructure]:
        return (self.loaded(window) for window in blocks.spread(self.shape, shape or self.window_shape))

    @cached_property
    def excerpt(self) -> Microstructure:
        pieces = map(np.asarray, self.windows(blocks.bounded(self.shape, EXCERPT_VOXELS)))
        return self._like(Microstructure(np.concatenate(list(pieces)), self.voxel_size, self.name))

    def loaded(self, window: Window) -> Microstructure:
        return self._like(Microstructure(self.load(window), self.voxel_size, self.name))

    def streamed(self, work: Callable[[Window], R], label: str) -> Iterator[tuple[Window, R]]:
        """The result of `work` for each block, in raster order. The blocks are the cluster's tasks."""
        windows = blocks.blocks(self.shape, self.chunk, blocks.BLOCK_VOXELS)
        with progress.track(label, len(windows)) as advance:
            for done, pair in enumerate(zip(windows, cluster.mapped(work, windows), strict=True), 1):
                advance(done)
                yield pair

    def mapped(self, function: Callable[[np.ndarray], np.ndarray], reach: int = 0) -> "LazyMicrostructure":
        dtype = function(np.zeros((0,) * self.ndim, self.dtype)).dtype
        load = partial(_load_mapped, self.load, self.shape, function, reach, self.name)
        return self._like(LazyMicrostructure(load, self.shape, dtype, self.chunk, self.voxel_size, self.name))

    def view(self, window: Window) -> "LazyMicrostructure":
        load, shape = (
            partial(_load_shifted, self.load, blocks.corner_of(window)),
            blocks.sides_of(window).tolist(),
        )
        return self._like(LazyMicrostructure(load, shape, self.dtype, self.chunk, self.voxel_size, self.name))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._gathered([range(side) for side in self.shape]), dtype)

    def __getitem__(self, index: Any) -> Any:
        """Numbers and forward slices read what they name alone."""
        steps = index if isinstance(index, tuple) else (index,)
        if len(steps) > self.ndim or not all(_is_simple(step) for step in steps):
            return super().__getitem__(index)
        steps += (slice(None),) * (self.ndim - len(steps))
        places = [range(side)[step] for side, step in zip(self.shape, steps, strict=True)]
        ranges = [own if isinstance(own, range) else range(own, own + 1) for own in places]
        if (
            all(isinstance(own, range) and own.step == 1 for own in places)
            and math.prod(map(len, ranges)) > LARGE
        ):
            return self.view(tuple(slice(own.start, own.stop) for own in ranges))
        sizes = self.voxel_size and [
            size * own.step for size, own in zip(self.voxel_size, ranges, strict=True)
        ]
        part = self._like(Microstructure(self._gathered(ranges), sizes, self.name))
        return part[tuple(slice(None) if isinstance(own, range) else 0 for own in places)]

    def _gathered(self, ranges: Sequence[range]) -> np.ndarray:
        shape = [len(own) for own in ranges]
        require_memory(
            math.prod(shape) * self.dtype.itemsize,
            f"Loading {by(shape)} voxels of {self.name}",
            "Take a part, with read.crop or read.region.",
        )
        out = np.empty(shape, self.dtype)
        steps = [own.step for own in ranges]

        def fill(part: Window) -> None:
            window = tuple(slice(own[p][0], own[p][-1] + 1) for own, p in zip(ranges, part, strict=True))
            out[part] = self.load(window)[tuple(slice(None, None, step) for step in steps)]

        if out.size:
            chunk = np.maximum(np.floor_divide(self.chunk, steps), 1).tolist()
            in_threads(fill, blocks.blocks(shape, chunk, blocks.BLOCK_VOXELS // math.prod(steps)))
        return out

    @cached_property
    def _histogram(self) -> tuple[np.ndarray, np.ndarray]:
        total = None
        for _, tally in self.streamed(partial(_tally, self.load, self.name), "count"):
            total = merged_tallies([tally, total] if total else [tally])
            if len(total[0]) > MOST_VALUES:
                raise ReconError(f"{self.name} has too many values to list. Segment it with read.threshold.")
        assert total is not None
        return total

    def _like(self, image: Any) -> Any:
        image.provenance = self.provenance
        return image

    def __repr__(self) -> str:
        return f"Microstructure({self.name!r}, {by(self.shape)}, {self.dtype}, lazy)"


def require_specimen(data: np.ndarray, name: str, marker: float | None = None) -> np.ndarray:
    """`data`, unless it has NaN or the value that marks the outside."""
    if (data.dtype.kind == "f" and np.isnan(data).any()) or (marker is not None and (data == marker).any()):
        raise ReconError(
            f"{name} is too large to load, and has voxels that are no specimen. Give a box that has none "
            "with read.region, or load it with read.lazy=false."
        )
    return data


def _is_simple(step: Any) -> bool:
    return isinstance(step, int | np.integer) or (isinstance(step, slice) and (step.step or 1) > 0)


def _tally(load: Callable[[Window], np.ndarray], name: str, window: Window) -> tuple[np.ndarray, np.ndarray]:
    block = Microstructure(require_specimen(load(window), name), name=name)
    return block.values, block.counts


def _load_shifted(load: Callable[[Window], np.ndarray], origin: np.ndarray, window: Window) -> np.ndarray:
    return load(blocks.at_corner(blocks.corner_of(window) + origin, blocks.sides_of(window)))


def _load_mapped(
    load: Callable[[Window], np.ndarray],
    shape: tuple[int, ...],
    function: Callable[[np.ndarray], np.ndarray],
    reach: int,
    name: str,
    window: Window,
) -> np.ndarray:
    corner, sides = blocks.corner_of(window), blocks.sides_of(window)
    first, end = np.maximum(corner - reach, 0), np.minimum(corner + sides + reach, shape)
    return function(require_specimen(load(blocks.at_corner(first, end - first)), name))[
        blocks.at_corner(corner - first, sides)
    ]
