"""A grid of byte features whose neighbourhoods are read through flat offsets."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from recon.kernels.mrf.gather import gather, scatter
from recon.resources import in_threads


def box(radius: int, ndim: int) -> np.ndarray:
    """Every displacement within `radius` along each axis, in raster order: (count, ndim)."""
    return np.array(list(itertools.product(range(-radius, radius + 1), repeat=ndim)))


def as_indices(values: Any) -> Any:
    """An array or a tensor as 64-bit integers."""
    return values.astype(np.int64) if isinstance(values, np.ndarray) else values.long()


class Lattice:
    """`channels` signed bytes for each cell, inside a halo so that no read needs a bounds check.

    The values are a NumPy array for the compiled CPU path, or a tensor on any device.
    """

    UNIT = 63  # The byte that stands for 1.0. Differences of two features still fit.

    def __init__(self, shape: Sequence[int], channels: int, halo: int) -> None:
        self.shape = tuple(shape)
        self.halo = halo
        padded = np.zeros((*(side + 2 * halo for side in shape), channels), np.int8)
        self.strides = np.array(padded.strides[:-1])
        self.values: Any = padded

    @classmethod
    def of(cls, classes: np.ndarray, channels: np.ndarray, halo: int) -> "Lattice":
        """The lattice whose cells hold `channels[classes]`."""
        lattice = cls(classes.shape, channels.shape[1], halo)
        slab = max(1, (1 << 16) // classes[0].size)

        def fill(at: int) -> None:
            lattice.interior[at : at + slab] = channels.take(classes[at : at + slab], axis=0)

        in_threads(fill, range(0, len(classes), slab))
        return lattice

    @classmethod
    def stacked(
        cls, shapes: Sequence[Sequence[int]], channels: int, halo: int
    ) -> tuple["Lattice", list[np.ndarray]]:
        """One lattice with room for grids of `shapes`, out of each other's sight, and their corners."""
        starts = np.cumsum([0] + [shape[0] + halo for shape in shapes])
        across = np.max(shapes, axis=0)[1:]
        corners = [np.array([start, *0 * across]) for start in starts[:-1]]
        return cls((starts[-1] - halo, *across), channels, halo), corners

    def block(self, corner: Sequence[int] | np.ndarray, shape: Sequence[int]) -> Any:
        """A view of the cells from `corner` on: (*shape, channels)."""
        starts = np.add(corner, self.halo)
        return self.values[tuple(map(slice, starts, starts + shape))]

    @property
    def interior(self) -> Any:
        return self.block([0] * len(self.shape), self.shape)

    def addresses(self, cells: Sequence[np.ndarray]) -> np.ndarray:
        """Flat positions of the cells whose coordinates are given axis by axis."""
        along = zip(cells, self.strides, strict=True)
        return np.asarray(sum((index + np.int64(self.halo)) * stride for index, stride in along))

    def offsets(self, displacements: np.ndarray, channels: Any) -> np.ndarray:
        """Flat offsets of `channels` at each of `displacements`, the channels varying fastest."""
        return ((displacements @ self.strides)[:, None] + np.asarray(channels)).ravel()

    def read(self, addresses: Any, offsets: Any, views: Any = None) -> Any:
        """Features of shape (addresses, offsets). With `views`, row i uses `offsets[views[i]]`."""
        flat = self.values.reshape(-1)
        if not isinstance(flat, np.ndarray):
            return flat[addresses[:, None] + (offsets if views is None else offsets[views])] * (1 / self.UNIT)
        if views is None:
            offsets, views = offsets[None], np.zeros(len(addresses), np.int64)
        return gather(flat, addresses, offsets, views, 1 / self.UNIT)

    def write(self, addresses: Any, offsets: Any, values: Any) -> None:
        flat = self.values.reshape(-1)
        if isinstance(flat, np.ndarray):
            scatter(flat, addresses, offsets, values)
        else:
            flat[addresses[:, None] + offsets] = values

    def fill_halo(self, mode: str) -> None:
        """Continue the interior into the halo, by `np.pad`'s mode: `wrap` or `symmetric`."""
        for axis, side in enumerate(self.shape):
            source = np.pad(np.arange(side), self.halo, mode) + self.halo  # type: ignore[call-overload]
            outside = np.flatnonzero(source != np.arange(len(source)))
            before = (slice(None),) * axis
            self.values[(*before, outside.tolist())] = self.values[(*before, source[outside].tolist())]
