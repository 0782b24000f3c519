"""The state of one sample while it is drawn: its device, its random numbers and its constraints."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from recon.kernels import cuda
from recon.methods.core.sample_spec import FREE
from recon.methods.mrf.engine import Engine
from recon.methods.pyramid.codebook import cell_counts, to_families
from recon.methods.pyramid.sampling.randomness import CounterRandom

ROWS = 2048  # The cells in one piece of a front.
FORBIDDEN = -200.0
# One known plane through a cell tells its fractions only roughly. This is the variance of their square roots.
PLANE_VARIANCE = 0.04


def trimmed(grid: np.ndarray, margin: int) -> np.ndarray:
    """A view of `grid` without `margin` cells on every side."""
    return grid[tuple(slice(margin, side - margin) for side in grid.shape)]


@dataclass
class SamplingState:
    shape: tuple[int, ...]
    rng: np.random.Generator
    engine: Engine = field(default_factory=lambda: Engine(ROWS))
    periodic: bool = False
    fractions: np.ndarray | None = None  # The sweeps keep the sample at these.
    known: np.ndarray | None = None
    extra_sweeps: int = 0  # At every level.
    margins: tuple[int, ...] = ()  # See `margin`.
    slab_cells: int | None = None  # A scanned top is drawn in slabs of so many, to bound its memory.
    window: tuple[Any, ...] = ()  # If the grid in hand is a tile: its origin, and the shape of the whole.
    _counts: dict[int, np.ndarray] = field(default_factory=dict)

    @property
    def device(self) -> str:
        return self.engine.device

    @cached_property
    def known_on_device(self) -> Any:
        return None if self.known is None else cuda.to_device(np.ascontiguousarray(self.known), self.device)

    def random_for(self, shape: tuple[int, ...]) -> CounterRandom:
        """The numbers of one step on a grid of `shape`."""
        return CounterRandom(self.rng, shape, *self.window)

    def grid_shape(self, depth: int) -> tuple[int, ...]:
        """The cells of side 2**depth that cover the sample and its margin."""
        return tuple(-(-side >> depth) + 2 * self.margin(depth) for side in self.shape)

    def margin(self, depth: int) -> int:
        """How many cells of side 2**depth are drawn beyond each face, and cut off later.

        Cells that see nothing on one side come out unlike the others. The last of `margins` serves all
        coarser levels.
        """
        return self.margins[min(depth, len(self.margins) - 1)] if self.margins else 0

    def logit_biases(
        self,
        depth: int,
        cells: tuple[np.ndarray, ...],
        codes: np.ndarray,
        phase_bias: np.ndarray,
        split: bool,
    ) -> np.ndarray:
        """What to add to the logits of `cells`, or of their children: (cells or 1, children, classes).

        `phase_bias` favours each phase: (phases,), (*grid, phases) if it differs from cell to cell, or
        (*grid, children, phases). Known voxels favour the classes that are like them.
        """
        by_class = codes @ phase_bias if phase_bias.ndim == 1 else phase_bias[cells] @ codes.T
        rows = 1 if phase_bias.ndim == 1 else len(by_class)
        by_class = by_class.reshape(rows, 1, len(codes)) if by_class.ndim < 3 else by_class
        even = np.broadcast_to(by_class, (rows, 2 ** len(cells) if split else 1, len(codes))).astype(
            np.float32, "C"
        )
        if self.known is None:
            return even
        counts = self._known_counts(depth, cells, codes.shape[1], split)
        seen = counts.sum(axis=-1, keepdims=True, dtype=np.float32)
        share = seen / 2 ** (depth * len(cells))
        precision = np.minimum(share * 2**depth, 1) / (PLANE_VARIANCE * (1 - share) + 1e-4)
        likeness = np.sqrt(counts / np.maximum(seen, 1)) @ np.sqrt(codes.T, dtype=np.float32)
        excluded = (counts > 0) @ (codes.T == 0)
        evidence = precision * (likeness - likeness.max(axis=-1, keepdims=True))
        return (even + np.maximum(evidence, FORBIDDEN) + FORBIDDEN * excluded).astype(np.float32)

    def is_known(self, depth: int, cells: tuple[np.ndarray, ...], phases: int) -> np.ndarray:
        """Which of the parent `cells` have only known voxels under them."""
        counts = self._known_counts(depth, cells, phases, split=True)
        return np.asarray(counts.sum(axis=(1, 2)) == 2 ** ((depth + 1) * len(cells)))

    def _known_counts(
        self, depth: int, cells: tuple[np.ndarray, ...], phases: int, split: bool
    ) -> np.ndarray:
        if depth not in self._counts and self.known is not None:
            overhang = [(0, -side % 2 ** (depth + 1)) for side in self.shape]
            padded = np.pad(self.known, overhang, constant_values=FREE)
            self._counts = {depth: cell_counts(padded, phases, depth)}
        counts = self._counts[depth]
        return to_families(counts, len(cells))[cells] if split else counts[cells][:, None]
