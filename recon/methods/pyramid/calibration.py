"""Calibrating the trained levels on trial samples.

The networks learn from real neighbours. On their own output, small errors add up and the statistics drift.
"""

from collections.abc import Sequence

import numpy as np

from recon import progress
from recon.data.material import Material
from recon.methods.pyramid import cliques
from recon.methods.pyramid.cascade import Cascade
from recon.methods.pyramid.state import SamplingState

TRIAL_SIDE = {2: 768, 3: 192}
TOP_SIDE = {2: 192, 3: 24}  # In cells. The top is scanned many times, so a shallow pyramid gets small trials.
PASSES = 3  # Over the pieces of the trial samples.
NEWTON_GAIN = 0.4  # Neighbours reinforce each other within a sweep, so whole steps overshoot.
# If one sweep cannot give the image's block frequencies, unbounded potentials would overrule the network.
MAX_POTENTIAL = 3.0


def calibrate_classes(
    cascade: Cascade,
    frequencies: Sequence[np.ndarray],
    material: Material,
    rounds: int,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Shift each network's logits until its classes are as frequent as in the image.

    Gives the later trial samples, as they are before their finest sweep.
    """
    top = cascade.top.depth
    side = min(TRIAL_SIDE[material.ndim], TOP_SIDE[material.ndim] << top, 3 * max(material.shape) // 2)
    shape, trials = (max(side >> top, 6) << top,) * material.ndim, []

    def shortfall(grid: np.ndarray, depth: int, floor: float) -> np.ndarray:
        found = np.bincount(grid.ravel(), minlength=len(frequencies[depth])) / grid.size
        return np.log((frequencies[depth] + floor) / (found + floor))

    with progress.track("calibrate", rounds) as advance:
        for round_ in range(rounds):
            # The top is calibrated on a free draw, and the levels below on one with the right fractions.
            free = cascade.draw_top(SamplingState(tuple(2 * side for side in shape), rng))
            cascade.top.weights.bias[...] += 0.15 * shortfall(free, top, 1e-3)
            state, gain = (
                SamplingState(shape, rng, fractions=material.fractions),
                min(1, 0.4 * rounds / (round_ + 1)),
            )
            for weights, depth, grid in cascade.descend(cascade.draw_top(state), state):
                weights.bias[...] += (
                    gain * (0.3 if depth == top else 0.7) * shortfall(grid, depth, 20 / grid.size)
                )
                if depth == 0:
                    trials += [grid] * (round_ >= rounds // 2)
                    break
            advance(round_ + 1)
    return trials


def calibrate_blocks(
    cascade: Cascade, trials: Sequence[np.ndarray], wanted: np.ndarray, rng: np.random.Generator
) -> None:
    """Set the finest sweep's potentials, so that it leaves `trials` with the `wanted` kinds of block."""
    sampler, sweeps = cascade.gibbs_samplers[0], cascade.sweeps[0]
    if not (trials and sweeps) or (potentials := sampler.potentials) is None:
        return
    pieces = [piece for trial in trials for piece in np.array_split(trial, 2)]
    deviations = np.array([cliques.frequencies(piece, len(wanted)) for piece in pieces])
    deviations -= deviations.mean(axis=0)  # Pieces differ from each other by chance, which is not corrected.
    history = []
    with progress.track("calibrate blocks", PASSES * len(pieces)) as advance:
        for piece, own in PASSES * list(zip(pieces, deviations, strict=True)):
            sampler.sweep(swept := piece.copy(), sweeps, SamplingState(piece.shape, rng))
            potentials += NEWTON_GAIN / sweeps**0.5 * cliques.newton_step(wanted + own, piece, swept)
            potentials /= max(1, np.abs(potentials).max() / MAX_POTENTIAL)
            history.append(potentials.copy())
            advance(len(history))
    potentials[...] = np.mean(history[-len(pieces) :], axis=0)
