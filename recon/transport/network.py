"""Resistor networks on voxels, and their coarser versions. They lie on the device that holds the voxels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from recon.errors import ReconError
from recon.kernels.cuda import namespace, on_device, to_host
from recon.kernels.transport import device_graphs, graphs, sparse
from recon.kernels.transport.rows import over_rows
from recon.resources import require_memory

BYTES_PER_NODE = 230


def graphs_for(array: Any) -> Any:
    return device_graphs if on_device(array) else graphs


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
        if not on_device(active):
            require_memory(count * BYTES_PER_NODE + 4 * active.size, "This solve", "Use read.crop.")
        if count >= 2**31:
            raise ReconError("A solve holds at most 2³¹ unknowns. Use read.crop.")
        index, places, reds = graphs_for(active).number_nodes(active)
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
        return np.pad(values, (0, 1)).astype(np.float32)[self.index[1:-1, 1:-1, 1:-1]]


@dataclass(frozen=True)
class Network:
    """The matrix `diagonal − links`. Each diagonal entry is the node's links plus its `ground`."""

    links: sparse.Links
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
        factors: Sequence[float],
        ground: np.ndarray,
        kinds: np.ndarray | None = None,
    ) -> "Network":
        """Links between face neighbours: see `graphs.fill_links`. `factors` scales each axis."""
        xp, rows, (_, height, width) = namespace(ground), range(len(nodes)), nodes.index.shape
        grid = nodes.index.ravel(), height * width, width, nodes.places
        counts = xp.zeros(len(rows) + 1, np.uint64)
        over_rows(graphs.count_links, rows, grid, counts[1:])
        starts = counts.cumsum()
        links = starts, *(xp.empty(int(starts[-1]), kind) for kind in (np.uint32, np.float32))
        diagonal, values = xp.empty(len(rows)), xp.ascontiguousarray(conductances, np.float32)
        over_rows(
            graphs.fill_links,
            rows,
            grid,
            values,
            values.shape[1],
            tuple(map(float, factors)),
            links,
            diagonal,
        )
        diagonal += ground
        kinds = xp.zeros(len(rows), np.uint8) if kinds is None else kinds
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
        kernels = graphs_for(kinds)
        pieces, firsts, reds = kernels.find_pieces(*self.links[:2], self.places, kinds, searched)
        counts, columns, weights, sums = kernels.merge_links(
            *self.links, pieces, *kernels.group(pieces, len(firsts))
        )
        links = np.pad(counts.cumsum(), (1, 0)), columns, weights
        ground = np.bincount(pieces, self.ground)
        places = self.places[firsts] >> 1
        is_chessboard = not (kinds.any() or self.is_wrapped)
        return Network(
            links, sums + ground, ground, places, reds, kinds[firsts], is_chessboard, self.is_wrapped
        ), pieces

    def multiply(self, x: np.ndarray) -> np.ndarray:
        out = np.empty_like(x)
        over_rows(sparse.product, range(len(x)), self.links, self.diagonal, x, out)
        return out

    def matrix_on_host(self) -> csr_array:
        starts, columns, weights = map(to_host, self.links)
        links = csr_array((weights, columns, starts.astype(np.int64)), (len(self),) * 2)
        return (diags_array(to_host(self.diagonal)) - links).tocsr()
