"""Data templates: a central block, and the voxels that a raster scan has drawn before it."""

from dataclasses import astuple, dataclass
from functools import cache, cached_property

import numpy as np

from recon.methods.mrf.fronts import precedes
from recon.methods.mrf.lattice import Lattice, box


@dataclass(frozen=True)
class Template:
    """Displacements are from the block's first corner.

    >>> len(Template(ndim=2, phases=2, block=2, radius=10).neighbours)
    240
    """

    ndim: int
    phases: int
    block: int
    radius: int
    is_partial: bool = False  # In 3D, only the three slabs through the block.
    parent_radius: int = -1  # How far it sees the next coarser level. −1 if there is none.
    has_causal_parents: bool = False
    # If not 0, the parents are the coarser level's template, with a block of this side.
    parent_block: int = 0

    def to_array(self) -> np.ndarray:
        return np.array(astuple(self), np.int64)

    @classmethod
    def from_array(cls, array: np.ndarray) -> "Template":
        return _remembered(*array.tolist())

    @cached_property
    def centre(self) -> np.ndarray:
        return np.argwhere(np.ones((self.block,) * self.ndim))

    @cached_property
    def neighbours(self) -> np.ndarray:
        cells = np.argwhere(np.ones((2 * self.radius + self.block,) * self.ndim)) - self.radius
        blocks = cells // self.block
        in_a_slab = (blocks == 0).any(axis=1)
        return cells[precedes(blocks) & (in_a_slab | (not self.is_partial or self.ndim == 2))]

    @cached_property
    def parents(self) -> np.ndarray:
        """In cells of the coarser level, each of which lies over one block."""
        if self.parent_radius < 0:
            return np.empty((0, self.ndim), int)
        if self.parent_block:
            above = Template(self.ndim, self.phases, self.parent_block, self.parent_radius, self.is_partial)
            return np.vstack([above.neighbours, above.centre])
        cells = box(self.parent_radius, self.ndim)
        return cells[~precedes(-cells)] if self.has_causal_parents else cells

    @cached_property
    def patterns(self) -> np.ndarray:
        """The labels of the block's voxels in each of its patterns."""
        numbers = np.arange(self.phases ** len(self.centre))
        return (numbers[:, None] // self.place_values % self.phases).astype(np.uint8)

    @property
    def place_values(self) -> np.ndarray:
        return self.phases ** np.arange(len(self.centre))

    @cached_property
    def reach(self) -> int:
        return max(self.radius, 2 * int(np.abs(self.parents).max(initial=0)))

    @property
    def one_hot(self) -> np.ndarray:
        """A voxel's channels for each phase. The first phase is all zeros."""
        return np.eye(self.phases, dtype=np.int8)[:, 1:] * np.int8(Lattice.UNIT)

    @property
    def channels(self) -> int:
        """A voxel's own, then those of the parent whose block starts there."""
        return (self.phases - 1) * (1 if self.parent_radius < 0 else 2)

    def offsets(self, lattice: Lattice, symmetry: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Of the classifier's inputs and of the block, with the image seen through `symmetry`."""
        matrix = (np.eye(self.ndim, dtype=int) if symmetry is None else symmetry).T
        channels, last = np.arange(self.phases - 1), self.block - 1

        def turned(cells: np.ndarray) -> np.ndarray:  # About the middle of the block.
            return lattice.offsets(((2 * cells - last) @ matrix + last) // 2, channels)

        above = lattice.offsets(2 * self.parents @ matrix, channels + len(channels))
        return np.concatenate([turned(self.neighbours), above]), turned(self.centre)


_remembered = cache(Template)  # Spares each sample from working out the same displacements.
