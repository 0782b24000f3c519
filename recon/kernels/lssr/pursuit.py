"""Batch orthogonal matching pursuit, and K-SVD's update of the atoms."""

import numpy as np

from recon.kernels.jit import float_kernel

RUN = 256  # Values that are searched for their largest at once.


@float_kernel
def pursue(
    correlations: np.ndarray, gram: np.ndarray, atoms: np.ndarray, weights: np.ndarray, precision: float
) -> None:
    """Fill `atoms` and `weights` (signals, sparsity) from the signals' `correlations`, using those up.

    The residual is never formed: its correlations are updated through the Gram matrix (Rubinstein,
    Zibulevsky and Elad, 2008). A signal that is explained early keeps −1 for its other atoms.
    """
    sparsity, count = atoms.shape[1], len(gram)
    basis = np.empty((sparsity, count), gram.dtype)  # Each new direction against every atom.
    lower, shares = np.empty((sparsity, sparsity), gram.dtype), np.empty(sparsity, gram.dtype)
    for signal in range(len(correlations)):
        left, used, floor = correlations[signal], 0, 0.0
        atoms[signal], weights[signal] = -1, 0
        while used < sparsity:
            best = _largest(left)
            floor = max(floor, precision * abs(left[best]))
            novelty = gram[best, best]
            for k in range(used):
                lower[used, k] = basis[k, best]
                novelty -= basis[k, best] ** 2
            if abs(left[best]) <= floor or novelty <= precision:
                break
            lower[used, used] = length = np.sqrt(novelty)
            shares[used], atoms[signal, used] = left[best] / length, best
            if used + 1 < sparsity:
                new, inverse, share = basis[used], length / novelty, shares[used]
                _subtract(gram[best], lower[used, :used], basis, new)
                for atom in range(count):
                    new[atom] *= inverse
                    left[atom] -= share * new[atom]
            used += 1
        for k in range(used - 1, -1, -1):
            total = shares[k]
            for later in range(k + 1, used):
                total -= lower[later, k] * weights[signal, later]
            weights[signal, k] = total / lower[k, k]


@float_kernel
def _subtract(start: np.ndarray, factors: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """out = start − factors @ rows[: len(factors)], four rows at a time."""
    spare, none = len(factors) % 4, start[0] - start[0]
    a, first = (factors[0], rows[0]) if spare > 0 else (none, start)
    b, second = (factors[1], rows[1]) if spare > 1 else (none, start)
    c, third = (factors[2], rows[2]) if spare > 2 else (none, start)
    for n in range(len(out)):
        out[n] = start[n] - a * first[n] - b * second[n] - c * third[n]
    for k in range(spare, len(factors), 4):
        a, b, c, d = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
        first, second, third, fourth = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
        for n in range(len(out)):
            out[n] -= a * first[n] + b * second[n] + c * third[n] + d * fourth[n]


@float_kernel
def _largest(values: np.ndarray) -> int:
    """argmax |values|. The bits of a magnitude order as it does, and integer maxima vectorise."""
    words = values.view(np.int32)
    if len(words) > len(values):
        return np.abs(values).argmax()
    top, place = np.int32(-1), 0
    for start in range(0, len(words), RUN):
        largest_here = np.int32(0)
        for k in range(np.uint64(start), np.uint64(min(start + RUN, len(words)))):
            largest_here = max(largest_here, np.int32(words[k] & 0x7FFFFFFF))
        if largest_here > top:
            top, place = largest_here, start
    while words[place] & 0x7FFFFFFF != top:
        place += 1
    return place


@float_kernel
def update_atoms(
    dictionary: np.ndarray, residual: np.ndarray, starts: np.ndarray, users: np.ndarray, weights: np.ndarray
) -> None:
    """Refit each atom and its weights to what its users would lack without it.

    That is the leading singular pair, found by a few power iterations from the present atom.
    `users[starts[k] : starts[k + 1]]` are the signals that use atom k, with those `weights`.
    """
    for k in range(len(dictionary)):
        atom, coefficients, signals = (
            dictionary[k],
            weights[starts[k] : starts[k + 1]],
            users[starts[k] : starts[k + 1]],
        )
        if not len(signals):
            continue
        lack = residual[signals]
        for row in range(len(signals)):
            for column in range(len(atom)):
                lack[row, column] += coefficients[row] * atom[column]
        for _ in range(3):
            direction = coefficients @ lack
            length = np.sqrt(direction @ direction)
            if length > 0:
                np.divide(direction, length, atom)
                np.dot(lack, atom, coefficients)
        for row in range(len(signals)):
            for column in range(len(atom)):
                residual[signals[row], column] = lack[row, column] - coefficients[row] * atom[column]
