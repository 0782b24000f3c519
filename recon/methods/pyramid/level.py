"""One level of the pyramid: what a cell sees when it splits into 2×2(×2) children."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from recon.methods.mrf.fronts import colour_ranks, precedes
from recon.methods.mrf.lattice import Lattice, box
from recon.methods.pyramid.codebook import embed

SPLIT = Lattice.UNIT // 2  # The flag of a cell whose children are drawn.


@dataclass(frozen=True)
class Level:
    """The classes and the neighbourhood of one level.

    A cell's channels are its own fractions and whether it is mixed; then, once it has split, a
    flag and each child's difference from it. So zero means outside the image, or not yet drawn.
    Fractions count from their mean: if the outside looked like anything else, samples would have
    another fraction near their faces.
    The top level is treated like the others: all its parents hold the image's mean fractions.
    """

    ndim: int
    parent_codes: np.ndarray  # (classes, phases)
    child_codes: np.ndarray
    radius: int  # How far away a cell sees children.
    is_top: bool
    mean: np.ndarray  # Of the image's fractions.

    @property
    def phases(self) -> int:
        return self.child_codes.shape[1]

    @property
    def children(self) -> int:
        return int(2**self.ndim)

    @property
    def halo(self) -> int:
        return self.radius + 1

    @property
    def channels(self) -> int:
        return self.phases + 1 + self.children * (self.phases - 1)

    @cached_property
    def neighbours(self) -> np.ndarray:
        """The cells whose children are seen."""
        cells = box(self.radius, self.ndim)
        distance = (cells**2).sum(axis=1)
        return cells[(distance > 0) & (distance <= self.radius**2 + self.ndim - 1)]

    @cached_property
    def parent_neighbours(self) -> np.ndarray:
        """The cells whose own fractions are seen."""
        cells = box(0 if self.is_top else self.halo, self.ndim)
        return cells[(cells**2).sum(axis=1) <= self.halo**2 + self.ndim - 1]

    @cached_property
    def unsplit(self) -> np.ndarray:
        """The channels of a cell of each class before it splits."""
        rows = np.zeros((len(self.parent_codes), self.channels))
        rows[:, : self.phases - 1] = embed(self.parent_codes - self.mean)
        rows[:, self.phases - 1] = np.where(np.arange(len(rows)) < self.phases, -0.5, 0.5)
        return np.rint(rows * Lattice.UNIT).astype(np.int8)

    @cached_property
    def differences(self) -> np.ndarray:
        """The channels of a child, in row `parent class · child classes + child class`."""
        gaps = embed(self.child_codes) - embed(self.parent_codes)[:, None]
        return np.rint(gaps * Lattice.UNIT).astype(np.int8).reshape(-1, self.phases - 1)

    def pairs(self, parents: Any, children: Any) -> Any:
        """The rows of `differences` for 64-bit `parents` (cells,) and `children` (cells, children)."""
        return parents[:, None] * len(self.child_codes) + children

    def child_order(self, symmetry: np.ndarray) -> np.ndarray:
        """Which real child stands in each child's place when the image is seen through `symmetry`."""
        corners = 2 * np.indices((2,) * self.ndim).reshape(self.ndim, -1) - 1
        return np.ravel_multi_index(tuple((symmetry @ corners + 1) // 2), (2,) * self.ndim)

    def child_channels(self, symmetry: np.ndarray) -> np.ndarray:
        """The channels of a cell's children, in the order in which `symmetry` shows them."""
        size = self.phases - 1
        return (self.phases + 1 + size * self.child_order(symmetry)[:, None] + np.arange(size)).ravel()

    def offsets(self, lattice: Lattice, symmetry: np.ndarray) -> np.ndarray:
        """The network's inputs: first what is always seen, then each neighbour's split."""
        size, near = self.phases - 1, self.neighbours @ symmetry.T
        return np.concatenate(
            [
                lattice.offsets(self.parent_neighbours @ symmetry.T, range(size)),
                lattice.offsets(near, [size]),
                lattice.offsets(near, [self.phases, *self.child_channels(symmetry)]),
            ]
        )

    def turn_of(self, cell: Sequence[int]) -> int:
        """The row of `views_in_turn` for a cell."""
        tile = (self.radius + 1,) * self.ndim
        return 0 if self.is_top else int(np.ravel_multi_index(tuple(cell), tile, mode="wrap"))

    def inputs_in_turn(self, turn: int) -> np.ndarray:
        """Which inputs can be other than zero in `turn`: all but the splits that come later."""
        always = len(self.parent_neighbours) * (self.phases - 1) + len(self.neighbours)
        splits = self.views_in_turn[turn].repeat(self.channels - self.phases)
        return np.concatenate([np.ones(always, bool), splits])

    @cached_property
    def views_in_turn(self) -> np.ndarray:
        """Which neighbours have split when a cell's turn comes: (cases, neighbours)."""
        if self.is_top:
            return precedes(self.neighbours)[None]
        ranks = colour_ranks(self.radius + 1, self.ndim)
        return np.array(
            [
                ranks[tuple(((cell + self.neighbours) % len(ranks)).T)] < ranks[cell]
                for cell in np.ndindex(ranks.shape)
            ]
        )
