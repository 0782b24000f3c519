"""Potentials on the blocks of 2×2(×2) voxels, which the finest sweep adds to its network's odds.

The networks learn from real neighbours, so nothing tells them how their own walls differ from real
ones. These potentials are fitted on the model's own samples instead, until each kind of block is as
frequent as in the image. That is their maximum likelihood, as a class's frequency is for its logit.
"""

from functools import cache

import numpy as np

from recon.data.symmetry import all_symmetries, transformed
from recon.descriptors.minkowski import pattern_euler_weights
from recon.kernels.descriptors.configurations import configurations
from recon.kernels.mrf.cliques import patterns_around, summed_gains
from recon.resources import in_threads

PIECE = 1 << 13  # Cells for one thread.


@cache
def kinds(ndim: int) -> np.ndarray:
    """Each pattern's kind, one-hot: (patterns, kinds). Rotations and reflections are of one kind."""
    corners = np.arange(2**ndim).reshape((2,) * ndim)
    bits = np.arange(2**corners.size)[:, None] >> corners.ravel() & 1
    images = [bits @ (1 << transformed(corners, matrix).ravel()) for matrix in all_symmetries(ndim)]
    least, kind = np.unique(np.min(images, axis=0), return_inverse=True)
    return np.eye(len(least), dtype=np.float32)[kind]


@cache
def euler_weights(ndim: int) -> np.ndarray:
    """What a block of each kind adds to the Euler characteristic, where voxels join across faces."""
    return np.asarray(pattern_euler_weights(ndim, False)[kinds(ndim).argmax(axis=0)])


@cache
def _gains(ndim: int) -> np.ndarray:
    """How the counts of the kinds change when a corner joins a pattern: (corners, patterns, kinds)."""
    one_hot = kinds(ndim)
    return np.array([one_hot[np.arange(len(one_hot)) | 1 << corner] - one_hot for corner in range(2**ndim)])


def frequencies(labels: np.ndarray, phases: int) -> np.ndarray:
    """The share of the blocks that is of each kind: (phases, kinds)."""
    one_hot = kinds(labels.ndim)
    if labels.ndim == 2:  # A plane under an empty one has only the four low bits.
        labels = np.stack([labels, np.full_like(labels, phases)])
    counts = np.array([configurations(labels == phase)[: len(one_hot)] for phase in range(phases)])
    return counts @ one_hot / counts[0].sum()


def gain_table(potentials: np.ndarray, ndim: int) -> np.ndarray:
    """What is gained when a corner joins a pattern: (phases, corners, patterns)."""
    return np.ascontiguousarray(np.moveaxis(_gains(ndim) @ potentials.T.astype(np.float32), -1, 0))


def logit_biases(
    potentials: np.ndarray, labels: np.ndarray, cells: tuple[np.ndarray, ...], wrap: bool
) -> np.ndarray:
    """What each of `cells` would gain by being of each phase: (cells, phases)."""
    table, places = gain_table(potentials, labels.ndim), np.array(cells, np.int32)

    def of_piece(piece: np.ndarray) -> np.ndarray:
        return summed_gains(table, _patterns(labels, tuple(piece), len(potentials), wrap))

    pieces = np.array_split(places, places.shape[1] // PIECE + 1, axis=1)
    return np.concatenate(in_threads(of_piece, pieces))


def changes(before: np.ndarray, after: np.ndarray, cells: tuple[np.ndarray, ...], phases: int) -> np.ndarray:
    """How each of `cells` changed the counts of the kinds, if it was the last: (cells, phases · kinds)."""
    patterns, one_hot = _patterns(after, cells, phases, False), np.eye(phases, dtype=np.float32)
    gains = sum(table[patterns[..., corner]] for corner, table in enumerate(_gains(after.ndim)))
    moves = one_hot[after[cells]] - one_hot[before[cells]]
    return np.asarray(gains * moves[..., None]).reshape(len(moves), phases * kinds(after.ndim).shape[1])


def _patterns(labels: np.ndarray, cells: tuple[np.ndarray, ...], phases: int, wrap: bool) -> np.ndarray:
    return patterns_around(labels.reshape(-1, *labels.shape[-2:]), np.array(cells, np.int32), phases, wrap)
