"""Batch orthogonal matching pursuit, and K-SVD's update of the atoms."""

import numpy as np

from recon.kernels.jit import float_kernel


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
            shares[used] = share = left[best] / length
            new = basis[used]
            for atom in range(count):
                new[atom] = gram[best, atom]
            for k in range(0, used - 1, 2):
                a, b, first, second = lower[used, k], lower[used, k + 1], basis[k], basis[k + 1]
                for atom in range(count):
                    new[atom] -= a * first[atom] + b * second[atom]
            odd, last = (
                lower[used, used - 1] if used % 2 else length - length,
                basis[used - 1] if used % 2 else gram[best],
            )
            for atom in range(count):
                new[atom] = (new[atom] - odd * last[atom]) / length
                left[atom] -= share * new[atom]
            atoms[signal, used] = best
            used += 1
        for k in range(used - 1, -1, -1):
            total = shares[k]
            for later in range(k + 1, used):
                total -= lower[later, k] * weights[signal, later]
            weights[signal, k] = total / lower[k, k]


@float_kernel
def _largest(values: np.ndarray) -> int:
    """argmax |values|. The bits of a magnitude order as it does, and integer maxima vectorise."""
    words = values.view(np.int32)
    step = len(words) // len(values)
    if step > 1:
        return np.abs(values).argmax()
    top = np.int32(0)
    for k in range(len(words)):
        top = max(top, np.int32(words[k] & 0x7FFFFFFF))
    place = np.int32(len(words))
    for k in range(len(words)):
        place = min(place, np.int32(k if np.int32(words[k] & 0x7FFFFFFF) == top else len(words)))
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
        atom, own, signals = (
            dictionary[k],
            weights[starts[k] : starts[k + 1]],
            users[starts[k] : starts[k + 1]],
        )
        if not len(signals):
            continue
        lack = residual[signals]
        for row in range(len(signals)):
            for column in range(len(atom)):
                lack[row, column] += own[row] * atom[column]
        for _ in range(3):
            direction = own @ lack
            length = np.sqrt(direction @ direction)
            if length > 0:
                atom[:] = direction / length
                own[:] = lack @ atom
        for row in range(len(signals)):
            for column in range(len(atom)):
                residual[signals[row], column] = lack[row, column] - own[row] * atom[column]
