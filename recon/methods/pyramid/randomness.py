"""The random numbers of one split or one sweep."""

import numpy as np

from recon.kernels.mrf import counter
from recon.kernels.mrf.gather import cells_to_visit

VISIT = 64  # As in gibbs.cu.
Cells = tuple[np.ndarray, ...]


class StreamRandom:
    """The CPU's, in the order in which they are asked for."""

    def __init__(self, rng: np.random.Generator, shape: tuple[int, ...]) -> None:
        self.rng, self.shape = rng, shape

    def uniforms(self, cells: Cells, count: int) -> np.ndarray:
        """float32 (cells, count)"""
        return self.rng.random((len(cells[0]), count), np.float32)

    def visited(
        self, grid: np.ndarray, start: tuple[int, ...], step: int, phases: int, chances: np.ndarray
    ) -> Cells:
        """Of the sublattice from `start`: all mixed cells, and a pure one by `chances[unlike neighbours]`."""
        volume, corner = grid.reshape(-1, *grid.shape[-2:]), np.array((0, 0, 0, *start)[-3:])
        cells = cells_to_visit(volume, corner, step, phases, chances, int(self.rng.integers(2**62)))
        return tuple(cells[-grid.ndim :])


class CounterRandom(StreamRandom):
    """A GPU's, which depend on a key and on the cell. With these, the CPU draws a GPU's sample."""

    def __init__(self, rng: np.random.Generator, shape: tuple[int, ...]) -> None:
        super().__init__(rng, shape)
        self.key = int(rng.integers(2**63))

    def uniforms(self, cells: Cells, count: int) -> np.ndarray:
        return counter.uniforms(self.key, np.ravel_multi_index(cells, self.shape)[:, None], np.arange(count))

    def visited(
        self, grid: np.ndarray, start: tuple[int, ...], step: int, phases: int, chances: np.ndarray
    ) -> Cells:
        ranges = (np.arange(first, side, step) for first, side in zip(start, grid.shape, strict=True))
        cells = tuple(index.ravel() for index in np.meshgrid(*ranges, indexing="ij"))
        own, unlike = grid[cells], np.zeros(len(cells[0]), int)
        for axis, side in enumerate(grid.shape):
            for moved in (np.maximum(cells[axis] - 1, 0), np.minimum(cells[axis] + 1, side - 1)):
                unlike += grid[(*cells[:axis], moved, *cells[axis + 1 :])] != own
        luck = counter.uniforms(self.key, np.ravel_multi_index(cells, self.shape), VISIT)
        return tuple(index[(own >= phases) | (luck < chances.astype(np.float32)[unlike])] for index in cells)
