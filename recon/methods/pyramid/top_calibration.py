"""Calibrating the top level. It is cheap to draw, so it gets many large trials of its own."""

import itertools
from dataclasses import replace

import numpy as np

from recon.methods.pyramid.cascade import Cascade
from recon.methods.pyramid.codebook import cell_counts, encode
from recon.methods.pyramid.events import shifted_blocks
from recon.methods.pyramid.levels import PyramidLevels
from recon.methods.pyramid.state import SamplingState, trimmed
from recon.methods.pyramid.weights import Weights
from recon.resources import in_threads

TRIAL_CELLS = {2: 128, 3: 32}  # Along a side.
TRIALS = 4  # In a round.
REAL_GRIDS = 4
CLASS_GAIN, SHARPNESS_GAIN = 0.15, 0.5
SHARPNESS = (0.9, 1.3)  # The least and the most that the logits are multiplied by.


def calibrated_top(cascade: Cascade, levels: PyramidLevels, rounds: int) -> Cascade:
    """Give the top's free draws the image's classes, and its correlation between neighbours.

    A scan passes each doubtful draw on, so that sheets and channels fray. Sharper odds make up for that.
    """
    top, material = cascade.top, levels.training_set.material
    if not rounds:
        return replace(cascade, top_excess=np.zeros(material.phases))
    codes, wanted = top.level.child_codes, levels.class_frequencies[top.depth]
    side = min(TRIAL_CELLS[material.ndim], max(2 * max(material.shape) >> top.depth, 8)) << top.depth

    def draw(rng: np.random.Generator) -> np.ndarray:
        state = SamplingState((side,) * material.ndim, rng, margins=cascade.margins)
        return trimmed(cascade.draw_top(state), state.margin(top.depth))

    blocks = itertools.islice(shifted_blocks(levels.boxes.images, 1 << top.depth, levels.rng), REAL_GRIDS)
    real = [encode(cell_counts(block, material.phases, top.depth), codes) for _, block in blocks]
    real_disorder, sharpness = _disorder(real, codes), 1.0
    for _ in range(rounds):
        grids = in_threads(draw, levels.rng.spawn(TRIALS))
        found = np.bincount(np.ravel(grids), minlength=len(codes)) / np.size(grids)
        top.weights.bias[...] += CLASS_GAIN * np.log((wanted + 1e-3) / (found + 1e-3))
        if isinstance(top.weights, Weights):
            factor = np.exp(SHARPNESS_GAIN * (_disorder(grids, codes) - real_disorder))
            factor = np.clip(sharpness * factor, *SHARPNESS) / sharpness
            sharpness *= factor
            top.weights.readout[...] *= factor
            top.weights.bias[...] *= factor
    grids = in_threads(draw, levels.rng.spawn(TRIALS * rounds))
    found = np.bincount(np.ravel(grids), minlength=len(codes)) / np.size(grids)
    return replace(cascade, top_excess=found @ codes - material.fractions)


def _disorder(grids: list[np.ndarray], codes: np.ndarray) -> float:
    """ln(1 − ρ²) of the correlation ρ between neighbouring cells' fractions, averaged over the axes."""
    mean = np.concatenate([codes[grid.ravel()] for grid in grids]).mean(axis=0)
    logs = []
    for axis in range(grids[0].ndim):
        layers = [np.moveaxis(codes[grid] - mean, axis, 0) for grid in grids]
        covariance = sum((own[1:] * own[:-1]).sum() for own in layers)
        variance = sum((own[1:] ** 2 + own[:-1] ** 2).sum() / 2 for own in layers)
        logs.append(np.log(1.001 - (covariance / variance) ** 2) if variance else 0.0)
    return float(np.mean(logs))
