"""Potentials on the lengths of chords, which the finest sweep adds to its odds beside those of `cliques`.

Blocks of two voxels cannot tell a crevice from a wall, nor one axis from another.
"""

import numpy as np

from recon.kernels.descriptors.runs import run_lengths
from recon.kernels.mrf.chords import chord_changes, chord_gains

LONGEST = 16  # Chords of this length or more are of one kind.


def counts(labels: np.ndarray, phases: int) -> np.ndarray:
    """The chords of each length from 1 on: (phases, ndim, LONGEST). Those that the border cuts are long."""
    found = np.zeros((phases, labels.ndim, LONGEST))
    for phase in range(phases):
        mask = labels == phase
        for axis in range(labels.ndim):
            whole, cut = run_lengths(mask, axis, False)
            short = whole[1:LONGEST]
            found[phase, axis, : len(short)] = short
            found[phase, axis, -1] = whole[LONGEST:].sum() + cut[1:].sum()
    return found


def from_zero(potentials: np.ndarray) -> np.ndarray:
    """With a first potential of zero for no chord, as the kernels take them."""
    return np.insert(potentials.astype(np.float32), 0, 0, axis=2)


def logit_biases(
    potentials: np.ndarray, labels: np.ndarray, cells: tuple[np.ndarray, ...], wrap: bool
) -> np.ndarray:
    """What each of `cells` would gain by being of each phase: (cells, phases)."""
    return chord_gains(from_zero(potentials), labels, np.array(cells, np.int32), wrap)


def changes(before: np.ndarray, after: np.ndarray, cells: tuple[np.ndarray, ...], phases: int) -> np.ndarray:
    """How each of `cells` changed the `counts`, if it was the last: (cells, phases · ndim · LONGEST)."""
    found = np.zeros((len(cells[0]), phases, after.ndim, LONGEST + 1), np.float32)
    chord_changes(after, np.array(cells, np.int32), before[cells], found)
    return found[..., 1:].reshape(len(found), phases * after.ndim * LONGEST)
