"""An image that stays on disk, and is read window by window."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from recon import cluster, progress
from recon.errors import ReconError, by
from recon.image import blocks
from recon.image.blocks import Window
from recon.image.microstructure import Filter, Microstructure, Provenance, merged_tallies, one_an_axis
from recon.resources import in_threads, require_memory

R = TypeVar("R")

LARGE = 1 << 27  # Voxels. A smaller part of a lazy image is loaded.
WINDOW_VOXELS, EXCERPT_VOXELS = 1 << 24, 1 << 21
MOST_VALUES = 1 << 16


class Outline(NamedTuple):
    """Where the specimen of a lazy image is."""

    inside: Callable[[Window], np.ndarray]
    box: Window  # About the largest that is all inside.


class LazyMicrostructure(Microstructure):
    """`load` gives the voxels of a window. `chunk` is the smallest that is cheap to read.

    An outside is known by its `outline`, and parts that are loaded have it. What needs all voxels at once
    loads them, if the memory allows.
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
        self.outline: Outline | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def dtype(self) -> np.dtype:
        return self._dtype

    @property
    def box(self) -> Window:
        return self.outline.box if self.outline else blocks.at_corner([0] * self.ndim, self.shape)

    @property
    def places(self) -> list[Window]:
        """Of the evenly spread pieces that stand for it where the whole cannot be held."""
        return self.spread(WINDOW_VOXELS)

    @property
    def window_shape(self) -> tuple[int, ...]:
        return tuple(blocks.sides_of(self.places[0]).tolist())

    @property
    def size_in_windows(self) -> float:
        """The factor from a total in one window to that in the whole."""
        return 1 if self.window_shape == self.shape else int(self.counts.sum()) / math.prod(self.window_shape)

    def spread(self, most_voxels: int) -> list[Window]:
        """All of it if that is no more, and else windows of its largest box."""
        if self.size <= most_voxels:
            return [blocks.at_corner([0] * self.ndim, self.shape)]
        corner, sides = blocks.corner_of(self.box), blocks.sides_of(self.box).tolist()
        return [
            blocks.shifted(window, corner)
            for window in blocks.spread(sides, blocks.bounded(sides, most_voxels))
        ]

    def windows(self) -> Iterator[Microstructure]:
        return map(self.loaded, self.places)

    @cached_property
    def excerpt(self) -> Microstructure:
        pieces = [*map(self.loaded, self.spread(EXCERPT_VOXELS))]
        insides = [
            np.broadcast_to(True if piece.inside is None else piece.inside, piece.shape) for piece in pieces
        ]
        image = Microstructure(np.concatenate(pieces), self.voxel_size, self.name, np.concatenate(insides))
        image.provenance = self.provenance.apart()
        return image

    def loaded(self, window: Window | None = None) -> Microstructure:
        if window is None:
            ranges = [range(side) for side in self.shape]
            data, inside = (
                np.asarray(self),
                self.outline and self._gathered(ranges, self.outline.inside, np.dtype(bool)),
            )
        else:
            data, inside = self.load(window), self.outline and self.outline.inside(window)
        part = Microstructure(data, self.voxel_size, self.name, inside)
        part.provenance = self.provenance.of_part(window or (slice(None),))
        return part if window else part.changed(doubt=self.provenance.doubt)

    def within(self, outline: Outline) -> "LazyMicrostructure":
        return self._with(self.load, self.shape, self.dtype, outline)

    def largest_box(self) -> "LazyMicrostructure":
        if self.outline is None:
            return self
        return self._with(partial(_load_specimen, self), self.shape, self.dtype, None).view(self.box)

    def streamed(self, work: Callable[[Window], R], label: str) -> Iterator[tuple[Window, R]]:
        """The result of `work` for each block, in raster order. The blocks are the cluster's tasks."""
        windows = blocks.blocks(self.shape, self.chunk, blocks.BLOCK_VOXELS)
        with progress.track(label, len(windows)) as advance:
            for done, pair in enumerate(zip(windows, cluster.mapped(work, windows), strict=True), 1):
                advance(done)
                yield pair

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "LazyMicrostructure":
        dtype = function(np.zeros((0,) * self.ndim, self.dtype)).dtype
        return self._with(partial(_load_mapped, self, function), self.shape, dtype, self.outline)

    def filtered(self, function: Filter, reach: int) -> "LazyMicrostructure":
        load = partial(self.filtered_part, partial(_checked, self, function), reach)
        return self._with(load, self.shape, np.dtype(np.uint8), self.outline)

    def view(self, window: Window) -> "LazyMicrostructure":
        corner, sides, outline = blocks.corner_of(window), blocks.sides_of(window), None
        if self.outline:
            ends = (
                np.subtract(ends, corner).clip(0, sides)
                for ends in np.transpose([[p.start, p.stop] for p in self.box])
            )
            outline = Outline(partial(_load_shifted, self.outline.inside, corner), tuple(map(slice, *ends)))
        part = self._with(partial(_load_shifted, self.load, corner), sides.tolist(), self.dtype, outline)
        if isinstance(objects := self.provenance.objects, LazyMicrostructure):
            objects = objects.view(window)
        part.provenance = self.provenance.apart()._replace(objects=objects)
        return part

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._gathered([range(side) for side in self.shape], self.load, self.dtype), dtype)

    def __getitem__(self, index: Any) -> Any:
        """Numbers and forward slices read what they name alone."""
        steps = index if isinstance(index, tuple) else (index,)
        if len(steps) > self.ndim or not all(_is_simple(step) for step in steps):
            return self.loaded()[index]
        steps += (slice(None),) * (self.ndim - len(steps))
        places = [range(side)[step] for side, step in zip(self.shape, steps, strict=True)]
        ranges = [place if isinstance(place, range) else range(place, place + 1) for place in places]
        if (
            all(isinstance(place, range) and place.step == 1 for place in places)
            and math.prod(map(len, ranges)) > LARGE
        ):
            return self.view(tuple(slice(span.start, span.stop) for span in ranges))
        sizes = self.voxel_size and [
            size * span.step for size, span in zip(self.voxel_size, ranges, strict=True)
        ]
        inside = self.outline and self._gathered(ranges, self.outline.inside, np.dtype(bool))
        part = Microstructure(self._gathered(ranges, self.load, self.dtype), sizes, self.name, inside)
        part.provenance = self.provenance.of_part(
            tuple(slice(span.start, span.stop, span.step) for span in ranges)
        )
        return part[tuple(slice(None) if isinstance(place, range) else 0 for place in places)]

    def _gathered(
        self, ranges: Sequence[range], load: Callable[[Window], np.ndarray], dtype: np.dtype
    ) -> np.ndarray:
        shape = [len(span) for span in ranges]
        require_memory(
            math.prod(shape) * dtype.itemsize,
            f"Loading {by(shape)} voxels of {self.name}",
            "Take a part, with read.crop or read.region.",
        )
        out = np.empty(shape, dtype)
        steps = [span.step for span in ranges]

        def fill(part: Window) -> None:
            window = tuple(slice(span[p][0], span[p][-1] + 1) for span, p in zip(ranges, part, strict=True))
            out[part] = load(window)[tuple(slice(None, None, step) for step in steps)]

        if out.size:
            chunk = np.maximum(np.floor_divide(self.chunk, steps), 1).tolist()
            in_threads(fill, blocks.blocks(shape, chunk, blocks.BLOCK_VOXELS // math.prod(steps)))
        return out

    @cached_property
    def _histogram(self) -> tuple[np.ndarray, np.ndarray]:
        total = None
        for _, tally in self.streamed(partial(_tally, self), "count"):
            total = merged_tallies([tally, total] if total else [tally])
            if len(total[0]) > MOST_VALUES:
                raise ReconError(f"{self.name} has too many values to list. Segment it with read.threshold.")
        assert total is not None
        return total

    def _with(
        self,
        load: Callable[[Window], np.ndarray],
        shape: Sequence[int],
        dtype: np.dtype,
        outline: Outline | None,
    ) -> "LazyMicrostructure":
        image = LazyMicrostructure(load, shape, dtype, self.chunk, self.voxel_size, self.name)
        image.provenance, image.outline = self.provenance, outline
        return image

    def __getstate__(self) -> dict[str, Any]:
        """Tasks for a cluster need no voxels that happen to be at hand."""
        return {name: value for name, value in vars(self).items() if name != "excerpt"}

    def __copy__(self) -> "LazyMicrostructure":
        image = self._with(self.load, self.shape, self.dtype, self.outline)
        vars(image).update(vars(self))
        return image

    def __repr__(self) -> str:
        return f"Microstructure({self.name!r}, {by(self.shape)}, {self.dtype}, lazy)"


def _is_simple(step: Any) -> bool:
    return isinstance(step, int | np.integer) or (isinstance(step, slice) and (step.step or 1) > 0)


def _require_specimen(part: Microstructure) -> None:
    """The outside is known from some layers alone. What they have missed must not pass for a phase."""
    if part.inside is not None:
        raise ReconError(
            f"{part.name} is too large to load, and has scattered voxels that are no specimen. Give a box "
            "that has none with read.region, or load it with read.lazy=false."
        )


def _checked(
    image: LazyMicrostructure, function: Filter, part: Microstructure, corner: np.ndarray
) -> np.ndarray:
    if not image.outline:
        _require_specimen(part)
    return function(part, corner)


def _tally(image: LazyMicrostructure, window: Window) -> tuple[np.ndarray, np.ndarray]:
    block = image.loaded(window)
    if not image.outline:
        _require_specimen(block)
    if block.inside is not None and not block.inside.any():
        return np.zeros(0, block.dtype), np.zeros(0, np.int64)
    return block.values, block.counts


def _load_shifted(load: Callable[[Window], np.ndarray], origin: np.ndarray, window: Window) -> np.ndarray:
    return load(blocks.shifted(window, origin))


def _load_specimen(image: LazyMicrostructure, window: Window) -> np.ndarray:
    _require_specimen(part := image.loaded(window))
    return np.asarray(part)


def _load_mapped(
    image: LazyMicrostructure, function: Callable[[np.ndarray], np.ndarray], window: Window
) -> np.ndarray:
    return function(image.load(window) if image.outline else _load_specimen(image, window))
