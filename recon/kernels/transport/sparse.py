"""Products with the matrix `diagonal − links`, and vector updates, over a range of rows."""

import numpy as np

from recon.kernels.jit import float_kernel, kernel

Links = tuple[np.ndarray, np.ndarray, np.ndarray]  # starts, columns, weights


@kernel
def weighted_sums(links: Links, x: np.ndarray, out: np.ndarray, lo: int, hi: int) -> None:
    starts, columns, weights = links
    for row in range(np.uint64(lo), np.uint64(hi)):
        total = 0.0
        for at in range(starts[row], starts[row + np.uint64(1)]):
            total += weights[at] * x[columns[at]]
        out[row] = total


@kernel
def product(links: Links, diagonal: np.ndarray, x: np.ndarray, out: np.ndarray, lo: int, hi: int) -> None:
    starts, columns, weights = links
    for row in range(np.uint64(lo), np.uint64(hi)):
        total = diagonal[row] * x[row]
        for at in range(starts[row], starts[row + np.uint64(1)]):
            total -= weights[at] * x[columns[at]]
        out[row] = total


@kernel
def relax(
    links: Links, diagonal: np.ndarray, b: np.ndarray, x: np.ndarray, out: np.ndarray, lo: int, hi: int
) -> None:
    """Solve each row for its own unknown."""
    starts, columns, weights = links
    for row in range(np.uint64(lo), np.uint64(hi)):
        total = b[row]
        for at in range(starts[row], starts[row + np.uint64(1)]):
            total += weights[at] * x[columns[at]]
        out[row] = total / diagonal[row]


@kernel
def restrict_residual(
    links: Links,
    diagonal: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
    groups: tuple[np.ndarray, np.ndarray],
    out: np.ndarray,
    lo: int,
    hi: int,
) -> None:
    """The residual, summed over each group of rows."""
    starts, columns, weights = links
    member_starts, members = groups
    for piece in range(np.uint64(lo), np.uint64(hi)):
        total = 0.0
        for member in range(member_starts[piece], member_starts[piece + np.uint64(1)]):
            row = members[member]
            total += b[row] - diagonal[row] * x[row]
            for at in range(starts[row], starts[row + np.uint64(1)]):
                total += weights[at] * x[columns[at]]
        out[piece] = total


@kernel
def prolong(x: np.ndarray, pieces: np.ndarray, coarse: np.ndarray, gain: float, lo: int, hi: int) -> None:
    for row in range(np.uint64(lo), np.uint64(hi)):
        x[row] += gain * coarse[pieces[row]]


@float_kernel
def blend(y: np.ndarray, keep: float, x: np.ndarray, add: float, lo: int, hi: int) -> None:
    for row in range(np.uint64(lo), np.uint64(hi)):
        y[row] = keep * y[row] + add * x[row]


@float_kernel
def dot(x: np.ndarray, y: np.ndarray, lo: int, hi: int) -> float:
    total = 0.0
    for row in range(np.uint64(lo), np.uint64(hi)):
        total += x[row] * y[row]
    return total
