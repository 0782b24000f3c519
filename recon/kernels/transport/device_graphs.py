"""The steps of `graphs` that go through the nodes in turn, for a GPU. They give the same numbers."""

from typing import Any

import numpy as np

from recon.kernels import cuda

GRAPHS = cuda.Source("transport/graphs.cu")


def number_nodes(active: Any) -> tuple[Any, Any, int]:
    xp = cuda.cupy()
    places = xp.argwhere(active).astype(np.int32)
    order, reds = _reds_first(places)
    places, index = places[order], xp.full([side + 2 for side in active.shape], -1, np.int32)
    index[tuple(places.T + 1)] = xp.arange(len(places), dtype=np.int32)
    return index, xp.ascontiguousarray(places), reds


def _reds_first(places: Any) -> tuple[Any, int]:
    xp, colours = cuda.cupy(), (places[:, 0] + places[:, 1] + places[:, 2]) & 1
    reds, blacks = (xp.flatnonzero(colours == colour) for colour in (0, 1))
    return xp.concatenate([reds, blacks]), len(reds)


def find_pieces(starts: Any, columns: Any, places: Any, kinds: Any, searched: int) -> tuple[Any, Any, int]:
    """All rows are searched, since each thread looks after its own node alone."""
    xp, count = cuda.cupy(), len(places)
    nodes = xp.arange(count, dtype=np.uint32)
    roots, before = nodes.copy(), xp.full_like(nodes, count)
    while (roots != before).any():
        roots, before = before, roots
        graph = starts, columns, places, kinds
        GRAPHS.launch("lower_roots", cuda.blocks_for(count), *graph, before, roots, count)
    firsts = xp.flatnonzero(roots == nodes)
    order, reds = _reds_first(places[firsts] >> 1)
    firsts, numbers = firsts[order], xp.empty_like(nodes)
    numbers[firsts] = nodes[: len(firsts)]
    return numbers[roots], firsts, reds


def group(pieces: Any, count: int) -> tuple[Any, Any]:
    xp = cuda.cupy()
    members = xp.argsort(pieces, kind="stable")
    starts = xp.searchsorted(pieces[members], xp.arange(count + 1, dtype=np.uint32))
    return starts.astype(np.uint64), members.astype(np.uint32)


def merge_links(
    starts: Any, columns: Any, weights: Any, pieces: Any, member_starts: Any, members: Any
) -> tuple[Any, Any, Any, Any]:
    """Of all the pieces at once."""
    xp, count = cuda.cupy(), len(member_starts) - 1
    room = xp.pad(xp.diff(starts)[members].cumsum(), (1, 0))[member_starts]
    counts, sums = xp.empty(count, np.uint64), xp.empty(count)
    ends, merged = xp.full(len(columns), count, np.uint32), xp.empty(len(columns))
    given = starts, columns, weights, pieces, member_starts, members, room
    GRAPHS.launch("merge_links", cuda.blocks_for(count), *given, counts, ends, merged, sums, count)
    used = xp.flatnonzero(ends < count)
    return counts, ends[used], merged[used].astype(np.float32), sums
