"""Fitting the finest sweep's potentials, on blocks and on chords together, by Newton's method."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from recon.methods.pyramid.sampling import chords, cliques

DAMPING = 20.0  # In redrawn voxels. A kind that fewer of them touch is moved less.
MAX_STEP = 1.0  # The root mean square change of the odds, among the voxels that are in doubt.
MOST_CHANGES = 20_000  # So many redrawn voxels of one trial are enough to estimate the response.
# If one sweep cannot give the image's counts, unbounded potentials would overrule the network.
MAX_POTENTIAL, NEAR_THE_BOUND = 3.0, 0.95
CHORD_PRICE = 0.002  # For a potential of 1 on the shortest chords.


def counts(labels: np.ndarray, phases: int) -> np.ndarray:
    """Of the kinds of block and then of the chords, as one vector."""
    blocks = cliques.frequencies(labels, phases) * np.prod(np.subtract(labels.shape, 1))
    return np.concatenate([blocks.ravel(), chords.counts(labels, phases).ravel()])


class Response(NamedTuple):
    """The derivative of the `counts` by the potentials, which is their covariance."""

    covariance: np.ndarray
    redrawn: int

    @classmethod
    def of(cls, before: np.ndarray, after: np.ndarray, phases: int) -> "Response":
        """It is estimated as half the mean squared change in the sweeps from `before` to `after`."""
        changed = np.flatnonzero(before != after)
        stride = len(changed) // MOST_CHANGES + 1
        cells, after = np.unravel_index(changed[::stride], after.shape), np.ascontiguousarray(after)
        changes = np.hstack([kind.changes(before, after, cells, phases) for kind in (cliques, chords)])
        return cls(stride / 2 * (changes.T @ changes).astype(float), len(changed))


def newton_step(
    tables: Sequence[np.ndarray], wanted: np.ndarray, found: np.ndarray, responses: Sequence[Response]
) -> np.ndarray:
    """The change of the potentials `tables` with which the sweeps of some trials would give `wanted` counts.

    One sweep cannot mend the long chords, except by pricking holes in them. So a chord's potential has a
    price, as a share of the count that it may leave wrong.
    """
    blocks, lengths = tables
    prices = np.broadcast_to(CHORD_PRICE * (1 + np.arange(chords.LONGEST) ** 2 / 8), lengths.shape)
    ridge = np.concatenate([np.zeros(blocks.size), prices.ravel()]) * wanted
    current = np.concatenate([table.ravel() for table in tables])
    shortfall = wanted - found - ridge * current
    covariance, redrawn = (sum(column) for column in zip(*responses, strict=True))
    damped, is_free = covariance + np.diag(ridge + DAMPING), np.ones(len(current), bool)
    while True:  # A potential that is at its bound cannot do its part, and the others must not count on it.
        step = np.zeros(len(current))
        step[is_free] = np.linalg.solve(damped[is_free][:, is_free], shortfall[is_free])
        if not (is_stuck := current * np.sign(step) > NEAR_THE_BOUND * MAX_POTENTIAL).any():
            break
        is_free &= ~is_stuck
    size = np.sqrt(2 * step @ covariance @ step / max(redrawn, 1))
    return np.asarray(step / max(1.0, float(size) / MAX_STEP))


def euler_step(shortfall: np.ndarray, responses: Sequence[Response], phase: int) -> np.ndarray:
    """A further step for the Euler characteristic of a phase in 3D, which Newton's steps mend far too slowly.

    Most of the changes that its response is estimated from clear away specks, whatever the potentials are.
    """
    covariance, euler = sum(response.covariance for response in responses), cliques.euler_weights(3)
    weights = np.zeros(len(shortfall))
    weights[phase * len(euler) : (phase + 1) * len(euler)] = euler
    return np.asarray(
        weights * np.clip(weights @ shortfall / (weights @ covariance @ weights + DAMPING), -1, 1)
    )


def move(tables: Sequence[np.ndarray], step: np.ndarray) -> None:
    """Add `step` in place to the potentials of the blocks and of the chords."""
    for table, change in zip(tables, np.split(step, [tables[0].size]), strict=True):
        table += change.reshape(table.shape)
        np.clip(table, -MAX_POTENTIAL, MAX_POTENTIAL, out=table)
