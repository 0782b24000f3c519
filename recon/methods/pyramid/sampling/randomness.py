"""The random numbers of one split or one sweep."""

from typing import Any

import numpy as np

from recon.kernels.mrf import counter

Cells = tuple[np.ndarray, ...]


class CounterRandom:
    """These depend on a key and on the cell alone, so they are the same on a GPU, and in tiles.

    The grid may be a window that begins at `origin` in a `whole` one.
    """

    def __init__(
        self, rng: np.random.Generator, shape: tuple[int, ...], origin: Any = None, whole: Any = None
    ) -> None:
        self.key = int(rng.integers(2**63))
        self.origin = np.zeros(len(shape), np.int64) if origin is None else np.array(origin, np.int64)
        self.whole = tuple(shape if whole is None else whole)

    def uniforms(self, cells: Cells, count: int) -> np.ndarray:
        """float32 (cells, count)"""
        places = tuple(index + first for index, first in zip(cells, self.origin, strict=True))
        return counter.uniforms(self.key, np.ravel_multi_index(places, self.whole), count)

    def visited(
        self, grid: np.ndarray, start: tuple[int, ...], step: int, phases: int, chances: np.ndarray
    ) -> Cells:
        """Of the sublattice from `start`: all mixed cells, and a pure one by `chances[unlike neighbours]`."""
        volume, corner = grid.reshape(-1, *grid.shape[-2:]), np.array((0, 0, 0, *start)[-3:])
        first = int(np.ravel_multi_index(tuple(self.origin), self.whole))
        numbering = (self.key, first, self.whole[-2] * self.whole[-1], self.whole[-1])
        cells = counter.cells_to_visit(volume, corner, step, phases, chances.astype(np.float32), numbering)
        return tuple(cells[-grid.ndim :])
