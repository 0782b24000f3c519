"""Resistor networks on voxels, and their coarser versions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from recon.errors import ReconError
from recon.kernels.transport import graphs
from recon.kernels.transport.sparse import Links
from recon.resources import over_range, require_memory

GRAIN = 12_000  # Rows that are worth a thread.
BYTES_PER_NODE = 230


@dataclass(frozen=True)
class Nodes:
    """The active voxels of a 3D mask, red ones first."""

    index: np.ndarray
    places: np.ndarray  # (nodes, 3)
    reds: int
    is_wrapped: bool = False

    @classmethod
    def of(cls, active: np.ndarray, wrapped_axes: Sequence[int] = ()) -> "Nodes":
        count = int(np.count_nonzero(active))
        require_memory(count * BYTES_PER_NODE + 4 * active.size, "This solve", "Use read.crop.")
        if count >= 2**31:
            raise ReconError("A solve holds at most 2³¹ unknowns. Use read.crop.")
        index, places, reds = graphs.number_nodes(active)
        for axis in wrapped_axes:  # The rim names the nodes of the opposite side.
            layers = np.moveaxis(index, axis, 0)
            layers[0], layers[-1] = layers[-2], layers[1]
        return cls(index, places, reds, bool(wrapped_axes))

    def __len__(self) -> int:
        return len(self.places)

    def at(self, field: np.ndarray) -> np.ndarray:
        return field[tuple(self.places.T)]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `at`, with zero elsewhere."""
        return np.append(values, 0).astype(np.float32)[self.index[1:-1, 1:-1, 1:-1]]


@dataclass(frozen=True)
class Network:
    """The matrix `diagonal − links`. Each diagonal entry is the node's links plus its `ground`."""

    links: Links
    diagonal: np.ndarray
    ground: np.ndarray
    places: np.ndarray
    reds: int
    kinds: np.ndarray  # Nodes of very different conductivity are of different kinds.
    is_chessboard: bool = True  # Whether every link joins a red node to a black one.
    is_wrapped: bool = False  # Across an odd side, on any level, a link joins nodes of one colour.

    @classmethod
    def on(
        cls,
        nodes: Nodes,
        conductances: np.ndarray,
        factors: np.ndarray,
        ground: np.ndarray,
        kinds: np.ndarray | None = None,
    ) -> "Network":
        """Links between face neighbours: see `graphs.fill_links`. `factors` scales each axis."""
        size, grid = len(nodes), (nodes.index, nodes.places)
        starts = np.zeros(size + 1, np.uint64)
        over_range(lambda lo, hi: graphs.count_links(*grid, starts[1:], lo, hi), size, GRAIN)
        np.cumsum(starts, out=starts)
        links = starts, np.empty(starts[-1], np.uint32), np.empty(starts[-1], np.float32)
        diagonal, values = np.empty(size), np.ascontiguousarray(conductances, np.float32)
        over_range(
            lambda lo, hi: graphs.fill_links(*grid, values, factors, *links, diagonal, lo, hi), size, GRAIN
        )
        diagonal += ground
        kinds = np.zeros(size, np.uint8) if kinds is None else kinds
        return cls(
            links, diagonal, ground, nodes.places, nodes.reds, kinds, not nodes.is_wrapped, nodes.is_wrapped
        )

    def __len__(self) -> int:
        return len(self.diagonal)

    def coarsened(self, across_kinds: bool = False) -> tuple["Network", np.ndarray]:
        """One node for each connected piece of each 2×2×2 cell, and each node's piece.

        Pores that merely lie close together stay apart, which is what plain multigrid gets wrong.
        """
        kinds = 0 * self.kinds if across_kinds else self.kinds
        searched = self.reds if self.is_chessboard else len(self)
        pieces, firsts, reds = graphs.find_pieces(*self.links[:2], self.places, kinds, searched)
        groups = graphs.group(pieces, len(firsts))
        parts = over_range(
            lambda lo, hi: graphs.merge_links(*self.links, pieces, *groups, lo, hi), len(firsts), GRAIN
        )
        counts, columns, weights, sums = map(np.concatenate, zip(*parts, strict=True))
        links = np.insert(counts.cumsum(), 0, 0), columns, weights
        ground = np.bincount(pieces, self.ground)
        places = self.places[firsts] >> 1
        is_chessboard = not (kinds.any() or self.is_wrapped)
        return Network(
            links, sums + ground, ground, places, reds, kinds[firsts], is_chessboard, self.is_wrapped
        ), pieces

    def matrix(self) -> sparse.csr_array:
        starts, columns, weights = self.links
        links = sparse.csr_array((weights, columns, starts.astype(np.int64)), (len(self),) * 2)
        return (sparse.diags_array(self.diagonal) - links).tocsr()
