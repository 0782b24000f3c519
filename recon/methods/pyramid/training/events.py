"""The data events of one level: mixed cells of the image, with their neighbourhoods and their children."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from recon.data.training_set import OUTSIDE
from recon.descriptors.windows import block_sums
from recon.methods.mrf.holdout import is_held_out, pools
from recon.methods.mrf.lattice import Lattice, as_indices
from recon.methods.pyramid.codebook import cell_counts, encode, to_families
from recon.methods.pyramid.level import SPLIT, Level
from recon.methods.pyramid.sampling.gibbs import Neighbourhood
from recon.methods.pyramid.sampling.randomness import CounterRandom

MAX_GRIDS = 64
MAX_CELLS = 1 << 23  # Bounds the memory, however large the image.
MAX_SIDE = {2: 4096, 3: 512}
IRREGULAR_SHARE = 0.15  # This share of the events sees extra neighbours, as cells beside known voxels do.

GridEvents = tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]


class Batch(NamedTuple):
    features: np.ndarray  # (rows, inputs)
    parents: np.ndarray  # (rows,)
    views: np.ndarray  # (rows,), the number of the rotation through which each row is seen
    children: np.ndarray  # (rows, children)


def rotations_of(symmetries: np.ndarray) -> np.ndarray:
    """For each symmetry, the first one that orders the axes as it does. Mirroring changes no anisotropy."""
    orders = np.abs(symmetries)
    return (orders[:, None] == orders).all(axis=(2, 3)).argmax(axis=1)


def shifted_blocks(
    images: Sequence[np.ndarray], cell: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Parts of the images that whole cells tile, with their corners.

    Laying the grid in another place gives other cells, and so more data from the same image.
    """
    ndim, cells = images[0].ndim, 0
    shifts = rng.permutation(cell**ndim)[: max(1, MAX_GRIDS // len(images))]
    for shift in shifts:
        for image in images:
            size = np.minimum(image.shape, MAX_SIDE[ndim])
            start = np.minimum(np.unravel_index(shift, (cell,) * ndim), size - cell)
            end = start + (size - start) // cell * cell
            moved = rng.integers(image.shape - size + 1)
            block = image[tuple(map(slice, start + moved, end + moved))]
            cells += block.size // cell**ndim
            yield start + moved, block
        if cells >= MAX_CELLS or cells * cell**ndim >= 64 * MAX_CELLS:
            return


def _wholly_inside(block: np.ndarray, depth: int) -> np.ndarray:
    """For each cell of side 2**depth."""
    if block.max() != OUTSIDE:
        return np.ones([side >> depth for side in block.shape], bool)
    return cell_counts((block == OUTSIDE).view(np.uint8), 2, depth)[..., 1] == 0


class Events(ABC):
    """Cells of some shifted grids, laid side by side. Features are gathered batch by batch."""

    depth: int  # The cells to predict have a side of 2**depth voxels.
    codes: np.ndarray  # Their classes, as phase fractions: (classes, phases).
    parent_classes: int
    offsets: np.ndarray  # (views, inputs)
    child_orders: np.ndarray  # (views, children)
    symmetries: np.ndarray  # (views, ndim, ndim)
    # What a training batch is gathered from, beside the lattice.
    tables: tuple[str, ...] = (
        "training",
        "addresses",
        "parents",
        "children",
        "offsets",
        "child_orders",
        "rotations",
    )

    def __init__(
        self, images: Sequence[np.ndarray], cell: int, channels: int, halo: int, rng: np.random.Generator
    ) -> None:
        blocks = list(self.blocks(images, cell, rng))
        shapes = [[side // cell for side in block.shape] for _, block in blocks]
        self.lattice, corners = Lattice.stacked(shapes, channels, halo)
        tile = max(cell, min(images[0].shape) // 8)
        parts = []
        for (origin, block), corner, shape in zip(blocks, corners, shapes, strict=True):
            where, parents, children = self.write_grid(block, self.lattice.block(corner, shape), rng)
            held_out = is_held_out(np.transpose(where) * cell + cell // 2 + origin, tile)
            addresses = self.lattice.addresses(list(np.add(where, corner[:, None])))
            parts.append((addresses, parents, children, held_out))
        self.addresses, self.parents, self.children, held_out = map(np.concatenate, zip(*parts, strict=True))
        self.training, self.held_out = pools(held_out)

    @cached_property
    def rotations(self) -> np.ndarray:
        return rotations_of(self.symmetries)

    @property
    def sizes(self) -> dict[str, int]:
        """How many `inputs`, `parents` (classes of them), `views`, `children` and `classes` a network has."""
        (views, inputs), children = self.offsets.shape, self.child_orders.shape[1]
        sizes = {"inputs": inputs, "parents": self.parent_classes, "views": views, "children": children}
        return sizes | {"classes": len(self.codes)}

    def blocks(
        self, images: Sequence[np.ndarray], cell: int, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return shifted_blocks(images, cell, rng)

    @abstractmethod
    def write_grid(self, block: np.ndarray, cells: np.ndarray, rng: np.random.Generator) -> GridEvents:
        """Write the grid of `block` into `cells`. Gives its events' places, classes and outcomes."""

    def on(self, device: Any) -> Self:
        from recon.data.device import moved

        placed = moved(self, device, *self.tables)
        placed.lattice = moved(self.lattice, device, "values")
        return placed

    def batch(self, pool: np.ndarray, size: int, rng: np.random.Generator) -> Batch:
        """`size` events of `pool`, each seen through a random symmetry."""
        rows = pool[rng.integers(len(pool), size=size)]
        views = rng.integers(len(self.offsets), size=size)
        features = self.lattice.read(self.addresses[rows], self.offsets, views)
        children = self.children[rows[:, None], self.child_orders[views]]
        return Batch(features, as_indices(self.parents[rows]), self.rotations[views], as_indices(children))


class SplitEvents(Events):
    """Mixed cells, and the children of side 2**depth that they split into."""

    tables = (*Events.tables, "views_in_turn")

    def __init__(
        self,
        level: Level,
        depth: int,
        images: Sequence[np.ndarray],
        symmetries: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.level, self.depth, self.symmetries = level, depth, symmetries
        self.codes, self.parent_classes = level.child_codes, len(level.parent_codes)
        self.views_in_turn = level.views_in_turn
        super().__init__(images, 2 ** (depth + 1), level.channels, level.halo, rng)
        self.offsets = np.array([level.offsets(self.lattice, s) for s in symmetries])
        self.child_orders = np.array([level.child_order(s) for s in symmetries])

    def write_grid(self, block: np.ndarray, cells: np.ndarray, rng: np.random.Generator) -> GridEvents:
        level, depth = self.level, self.depth
        counts = cell_counts(block, level.phases, depth)
        families = to_families(encode(counts, level.child_codes) if depth else block, level.ndim)
        parents = self.parents_of(counts)
        is_inside = _wholly_inside(block, depth + 1)
        where = np.nonzero((parents >= level.phases) & is_inside)
        cells[...] = level.unsplit.take(parents, axis=0)
        cells[~is_inside] = 0  # As beyond a face.
        parents, children = parents[where], families[where]
        gaps = level.differences.take(level.pairs(parents.astype(np.int64), children), axis=0)
        shown = gaps.reshape(len(parents), level.children * (level.phases - 1))
        cells[..., level.phases :][where] = np.insert(shown, 0, SPLIT, axis=1)
        return where, parents, children

    def parents_of(self, counts: np.ndarray) -> np.ndarray:
        level = self.level
        sums = block_sums(counts, level.ndim, self.depth + 1)
        return (
            np.full(sums.shape[:-1], level.phases, np.uint8)
            if level.is_top
            else encode(sums, level.parent_codes)
        )

    def batch(self, pool: np.ndarray, size: int, rng: np.random.Generator) -> Batch:
        """Each event gets a random place in the order of drawing, and its later neighbours are hidden."""
        batch = super().batch(pool, size, rng)
        cases = self.views_in_turn
        seen = cases[rng.integers(len(cases), size=size)]
        irregular = seen[: int(IRREGULAR_SHARE * size)]
        irregular |= rng.random(irregular.shape) < 1.3 * rng.random((len(irregular), 1))
        width = self.level.channels - self.level.phases
        each = (
            seen.repeat(width, axis=1) if isinstance(seen, np.ndarray) else seen.repeat_interleave(width, 1)
        )
        batch.features[:, -each.shape[1] :] *= each
        return batch


class GibbsEvents(Events):
    """The cells of side 2**depth that a Gibbs sweep would visit, and their classes."""

    def __init__(
        self,
        neighbourhood: Neighbourhood,
        depth: int,
        images: Sequence[np.ndarray],
        symmetries: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.neighbourhood, self.depth, self.symmetries = neighbourhood, depth, symmetries
        self.codes, self.parent_classes = neighbourhood.codes, 1
        super().__init__(images, 2**depth, neighbourhood.phases, neighbourhood.radius, rng)
        self.offsets = np.array([neighbourhood.offsets(self.lattice, s) for s in symmetries])
        self.child_orders = np.zeros((len(symmetries), 1), int)

    def write_grid(self, block: np.ndarray, cells: np.ndarray, rng: np.random.Generator) -> GridEvents:
        neighbourhood = self.neighbourhood
        grid = encode(cell_counts(block, neighbourhood.phases, self.depth), neighbourhood.codes)
        cells[...] = neighbourhood.rows.take(grid, axis=0)
        is_inside, visited = (
            _wholly_inside(block, self.depth),
            neighbourhood.visited(grid, CounterRandom(rng, grid.shape)),
        )
        cells[~is_inside] = 0
        where = tuple(index[is_inside[visited]] for index in visited)
        return where, np.zeros(len(where[0]), np.uint8), grid[where][:, None]
