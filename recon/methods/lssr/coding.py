"""Sparse coding: orthogonal matching pursuit on any device, and K-SVD. Atoms are rows of length 1."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from recon import progress
from recon.kernels.lssr import pursuit
from recon.resources import in_threads, single_threaded_blas

ROWS = 128  # Signals whose correlations fit a core's cache.
TWINS = 0.99  # Atoms that correlate more than this are one too many.


def pursue(signals: np.ndarray, dictionary: np.ndarray, sparsity: int) -> tuple[np.ndarray, np.ndarray]:
    """Each signal's atoms and their weights, (signals, sparsity). An atom that is not needed is −1."""
    atoms = np.empty((len(signals), sparsity), np.int64)
    weights, precision = (
        np.empty(atoms.shape, dictionary.dtype),
        100 * float(np.finfo(dictionary.dtype).eps),
    )
    columns = dictionary.T.copy()

    def code(at: int) -> None:
        rows = slice(at, at + ROWS)
        pursuit.pursue(signals[rows] @ columns, gram, atoms[rows], weights[rows], precision)

    with single_threaded_blas():
        gram = dictionary @ columns
        in_threads(code, range(0, len(signals), ROWS))
    return atoms, weights


@torch.no_grad()
def pursue_in_torch(signals: Tensor, dictionary: Tensor, sparsity: int) -> Tensor:
    """The atoms that `pursue` picks, by Gram-Schmidt on all the signals at once."""
    precision, floor = 100 * torch.finfo(signals.dtype).eps, None
    residual, basis, picks = (
        signals.clone(),
        signals.new_zeros(len(signals), sparsity, signals.shape[1]),
        [],
    )
    is_open = torch.ones(len(signals), dtype=torch.bool, device=signals.device)
    for k in range(sparsity):
        size, best = (residual @ dictionary.T).abs_().max(1)
        floor = precision * size if floor is None else floor
        new = dictionary[best] - (basis.mT @ (basis @ dictionary[best][..., None]))[..., 0]
        novelty = new.square().sum(1)
        is_open &= (size > floor) & (novelty > precision)
        basis[:, k] = new * (is_open / novelty.clamp(min=precision).sqrt())[:, None]
        residual -= basis[:, k] * (basis[:, k] * residual).sum(1, keepdim=True)
        picks.append(best.where(is_open, -1))
    return torch.stack(picks, 1)


def sparse_code(signals: Tensor, dictionary: Tensor, sparsity: int) -> tuple[Tensor, Tensor]:
    """As `pursue`, with weights that have gradients: they solve the least squares on the chosen atoms."""
    if signals.device.type == "cpu":
        atoms = torch.from_numpy(pursue(signals.detach().numpy(), dictionary.detach().numpy(), sparsity)[0])
    else:
        atoms = torch.cat([pursue_in_torch(part, dictionary, sparsity) for part in signals.split(1 << 15)])
    chosen = torch.nn.functional.embedding(atoms.clamp(min=0), dictionary) * (atoms >= 0)[..., None]
    normal = chosen @ chosen.mT + torch.diag_embed((atoms < 0).to(chosen.dtype))
    return atoms.clamp(min=0), torch.linalg.solve(normal, chosen @ signals[..., None])[..., 0]


def as_matrix(atoms: np.ndarray, weights: np.ndarray, count: int) -> sparse.csr_array:
    rows, used = np.nonzero(atoms >= 0)[0], atoms >= 0
    return sparse.csr_array((weights[used], (rows, atoms[used])), (len(atoms), count))


def ksvd(signals: np.ndarray, count: int, sparsity: int, rounds: int, rng: np.random.Generator) -> np.ndarray:
    """A dictionary of `count` atoms (Aharon, Elad and Bruckstein, 2006)."""

    def as_atoms(rows: np.ndarray) -> np.ndarray:
        jittered = rows + 0.01 * signals.std() * rng.standard_normal(rows.shape, np.float32)
        return jittered / np.linalg.norm(jittered, axis=1, keepdims=True)

    dictionary = as_atoms(signals[rng.choice(len(signals), count, replace=count > len(signals))])
    with progress.track("K-SVD", rounds) as advance:
        for done in range(rounds):
            codes = as_matrix(*pursue(signals, dictionary, sparsity), count).tocsc()
            residual = signals - codes @ dictionary
            with single_threaded_blas():
                pursuit.update_atoms(dictionary, residual, codes.indptr, codes.indices, codes.data)
            is_twin = np.triu(np.abs(dictionary @ dictionary.T) > TWINS, 1).any(axis=0)
            idle = np.flatnonzero(is_twin | (np.diff(codes.indptr) < min(4, len(signals) // count)))
            if done + 1 < rounds:  # They start again from the signals that are worst described.
                dictionary[idle] = as_atoms(
                    signals[np.resize(np.argsort(-(residual**2).sum(axis=1)), len(idle))]
                )
            advance(done + 1)
    return dictionary
