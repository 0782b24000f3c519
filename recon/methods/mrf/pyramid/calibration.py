"""Setting the levels right together. A model that is right given real neighbours drifts on its own output."""

from collections.abc import Sequence

import numpy as np

from recon import progress
from recon.methods.material import Material
from recon.methods.mrf.pyramid import cliques
from recon.methods.mrf.pyramid.canvas import Canvas
from recon.methods.mrf.pyramid.cascade import Cascade

TRIAL_SIDE = {2: 768, 3: 192}
TOP_SIDE = {2: 192, 3: 24}  # In cells. The top is scanned many times, so a shallow pyramid gets small trials.
PASSES = 3  # Over the pieces of the trial samples.
NEWTON_GAIN = 0.4  # Neighbours reinforce each other within a sweep, so whole steps overshoot.
# Where one sweep cannot reach the image's blocks, the potentials would grow until they overrule the network.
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
            # The top is calibrated left to itself, and the levels below under a steered one.
            free = cascade.draw_top(Canvas(tuple(2 * side for side in shape), rng))
            cascade.top.weights.bias[...] += 0.15 * shortfall(free, top, 1e-3)
            canvas, gain = (
                Canvas(shape, rng, fractions=material.fractions),
                min(1, 0.4 * rounds / (round_ + 1)),
            )
            for weights, depth, grid in cascade.descend(cascade.draw_top(canvas), canvas):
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
    settler, sweeps = cascade.settlers[0], cascade.sweeps[0]
    if not (trials and sweeps) or (potentials := settler.potentials) is None:
        return
    pieces = [piece for trial in trials for piece in np.array_split(trial, 2)]
    luck = np.array([cliques.frequencies(piece, len(wanted)) for piece in pieces])
    luck -= luck.mean(axis=0)  # How each piece differs from the rest, which is not to be corrected.
    history = []
    with progress.track("calibrate blocks", PASSES * len(pieces)) as advance:
        for piece, own in PASSES * list(zip(pieces, luck, strict=True)):
            settler.settle(swept := piece.copy(), sweeps, Canvas(piece.shape, rng))
            potentials += NEWTON_GAIN / sweeps**0.5 * cliques.newton_step(wanted + own, piece, swept)
            potentials /= max(1, np.abs(potentials).max() / MAX_POTENTIAL)
            history.append(potentials.copy())
            advance(len(history))
    potentials[...] = np.mean(history[-len(pieces) :], axis=0)
