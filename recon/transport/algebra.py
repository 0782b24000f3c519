"""The linear algebra under the solvers. Each step runs where its arrays are: on all cores, or on a GPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from recon.kernels.cuda import namespace, on_device
from recon.kernels.transport import sparse
from recon.kernels.transport.rows import GRAIN, over_rows
from recon.resources import over_range
from recon.transport.network import graphs_for

Operator = Callable[[Any], Any]


def dot(x: Any, y: Any) -> float:
    if on_device(x):
        return float((x * y).sum())
    return sum(over_range(partial(sparse.dot, x, y), len(x), 10 * GRAIN))


def blend(y: Any, keep: float, x: Any, add: float) -> None:
    """y ← keep·y + add·x"""
    over_rows(sparse.blend, range(len(y)), y, float(keep), x, float(add), grain=10 * GRAIN)


def weighted_sums(links: sparse.Links, x: Any) -> Any:
    """The product with the matrix `links`, which need not be square."""
    out = namespace(x).empty(len(links[0]) - 1)
    over_rows(sparse.weighted_sums, range(len(out)), links, x, out)
    return out


def matrix_and_transpose(columns: Any, weights: Any, width: int) -> tuple[Operator, Operator]:
    """The products with both. The arrays are (rows, entries), and a column of −1 is no entry."""
    xp, kept = namespace(columns), namespace(columns).flatnonzero(columns >= 0)
    starts = xp.pad((columns >= 0).sum(axis=1).cumsum(), (1, 0)).astype(np.uint64)
    ends, values = columns.ravel()[kept].astype(np.uint32), weights.ravel()[kept].astype(np.float32)
    column_starts, order = graphs_for(ends).group(ends, width)
    transpose = column_starts, (kept[order] // columns.shape[1]).astype(np.uint32), values[order]
    return partial(weighted_sums, (starts, ends, values)), partial(weighted_sums, transpose)
