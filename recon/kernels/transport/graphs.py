"""Building the resistor networks of voxel images, and coarsening them.

Nodes are numbered like a chessboard, all red ones before all black ones, so that a relaxation can
update one colour in parallel. Links are stored row by row (CSR).
"""

from functools import partial

import numpy as np

from recon.kernels.jit import inline, kernel
from recon.kernels.transport.rows import GRAIN
from recon.kernels.transport.sparse import Links
from recon.resources import over_range

# The flat index of `number_nodes`, its strides along z and y, and the nodes' voxels.
Grid = tuple[np.ndarray, int, int, np.ndarray]


@kernel
def number_nodes(active: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Each voxel's node or −1, inside a rim of −1; each node's voxel; how many nodes are red."""
    depth, height, width = active.shape
    reds = total = 0
    for z in range(depth):
        for y in range(height):
            for x in range(width):
                total += active[z, y, x]
                reds += active[z, y, x] & ((z + y + x) & 1 == 0)
    index = np.full((depth + 2, height + 2, width + 2), -1, np.int32)
    places = np.empty((total, 3), np.int32)
    next_node = np.array([0, reds])
    for z in range(depth):
        for y in range(height):
            for x in range(width):
                if active[z, y, x]:
                    node = next_node[(z + y + x) & 1]
                    next_node[(z + y + x) & 1] += 1
                    index[z + 1, y + 1, x + 1] = node
                    places[node, 0], places[node, 1], places[node, 2] = z, y, x
    return index, places, reds


@inline
def _neighbour(grid: Grid, node: int, side: int) -> int:
    index, plane, line, places = grid
    step, axis = 2 * (side & 1) - 1, side >> 1
    z = places[node, 0] + 1 + step * (axis == 0)
    y = places[node, 1] + 1 + step * (axis == 1)
    x = places[node, 2] + 1 + step * (axis == 2)
    return index[np.uint64(z * plane + y * line + x)]


@kernel
def count_links(grid: Grid, out: np.ndarray, lo: int, hi: int) -> None:
    for node in range(lo, hi):
        count = 0
        for side in range(6):
            count += _neighbour(grid, node, side) >= 0
        out[node] = count


@kernel
def fill_links(
    grid: Grid,
    conductances: np.ndarray,
    width: int,
    factors: tuple[float, float, float],
    links: Links,
    diagonal: np.ndarray,
    lo: int,
    hi: int,
) -> None:
    """`conductances` is (nodes, `width`): 1 for each node's own, or 3 for its forward links'."""
    starts, columns, weights = links
    for node in range(lo, hi):
        at, total = starts[node], 0.0
        for side in range(6):
            other = _neighbour(grid, node, side)
            if other < 0:
                continue
            if width == 1:
                a, b = conductances[node, 0], conductances[other, 0]
                weight = a if a == b else 2.0 * a * b / (np.float64(a) + b)
            else:
                weight = conductances[node if side & 1 else other, side >> 1]
            columns[at], weights[at] = other, weight * factors[side >> 1]
            total += weights[at]
            at += np.uint64(1)
        diagonal[node] = total


@inline
def _root(parents: np.ndarray, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@kernel
def find_pieces(
    starts: np.ndarray, columns: np.ndarray, places: np.ndarray, kinds: np.ndarray, searched: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """The connected pieces of one kind in each 2×2×2 cell, through the first `searched` rows.

    Gives each node's piece, one node of each piece, and how many pieces are red.
    """
    nodes = len(places)
    cells = np.empty(nodes, np.int64)
    for node in range(nodes):
        z, y, x = np.int64(places[node, 0] >> 1), places[node, 1] >> 1, places[node, 2] >> 1
        cells[node] = ((((z << 19) + y << 19) + x << 4) + kinds[node] << 1) + ((z + y + x) & 1)
    parents = np.arange(nodes).astype(np.int32)
    for node in range(searched):
        for at in range(starts[node], starts[node + 1]):
            if cells[columns[at]] == cells[node]:
                a, b = _root(parents, node), _root(parents, np.int64(columns[at]))
                parents[max(a, b)] = min(a, b)
    counts = np.zeros(2, np.int64)
    for node in range(nodes):
        counts[cells[node] & 1] += parents[node] == node
    pieces, firsts = np.empty(nodes, np.uint32), np.empty(counts.sum(), np.int64)
    next_piece = np.array([0, counts[0]])
    for node in range(nodes):  # A parent always comes before its child.
        if parents[node] == node:
            pieces[node] = next_piece[cells[node] & 1]
            firsts[pieces[node]] = node
            next_piece[cells[node] & 1] += 1
        else:
            pieces[node] = pieces[parents[node]]
    return pieces, firsts, counts[0]


@kernel
def group(pieces: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The members of each of `count` pieces, as starts into a list of nodes."""
    starts = np.zeros(count + 2, np.uint64)
    for piece in pieces:
        starts[piece + 2] += np.uint64(1)
    starts = np.cumsum(starts)
    members = np.empty(len(pieces), np.uint32)
    for node, piece in enumerate(pieces):
        members[starts[piece + 1]] = node
        starts[piece + 1] += np.uint64(1)
    return starts[:-1], members


def merge_links(*given: np.ndarray) -> tuple[np.ndarray, ...]:
    """`_merge_links` for all the pieces."""
    parts = over_range(partial(_merge_links, *given), len(given[-2]) - 1, GRAIN)
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


@kernel
def _merge_links(
    starts: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    pieces: np.ndarray,
    member_starts: np.ndarray,
    members: np.ndarray,
    lo: int,
    hi: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The links of pieces `lo` to `hi`: how many each has, their ends, weights and sums."""
    bound = 1
    for node in members[member_starts[lo] : member_starts[hi]]:
        bound += np.int64(starts[node + 1] - starts[node])
    ends, merged = np.empty(bound, np.uint32), np.empty(bound, np.float64)
    counts, sums = np.empty(hi - lo, np.uint64), np.zeros(hi - lo)
    slots, size = np.full(len(member_starts), -1, np.int64), 0
    for piece in range(lo, hi):
        first = size
        for member in range(member_starts[piece], member_starts[piece + 1]):
            for at in range(starts[members[member]], starts[members[member] + 1]):
                other = pieces[columns[at]]
                if other == piece:
                    continue
                if slots[other] < first:
                    slots[other], ends[size], merged[size] = size, other, 0.0
                    size += 1
                merged[slots[other]] += weights[at]
        counts[piece - lo] = size - first
        for at in range(first, size):
            sums[piece - lo] += np.float32(merged[at])
    return counts, ends[:size], merged[:size].astype(np.float32), sums
