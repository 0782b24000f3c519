"""Calibrating the top level. It is cheap to draw, so it gets many large trials of its own."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from recon.methods.mrf.engine import Engine
from recon.methods.pyramid.codebook import cell_counts, class_frequencies, encode
from recon.methods.pyramid.sampling.cascade import Cascade
from recon.methods.pyramid.sampling.heterogeneity import Heterogeneity
from recon.methods.pyramid.sampling.state import SamplingState, trimmed
from recon.methods.pyramid.sampling.weights import Weights
from recon.methods.pyramid.training.events import shifted_blocks
from recon.methods.pyramid.training.levels import PyramidLevels
from recon.resources import in_threads

TRIAL_CELLS = {2: 128, 3: 32}  # Along a side.
TRIALS = 4  # In a round.
REAL_GRIDS = 4
SHARPNESS_GAIN = 0.5
SHARPNESS = (0.9, 1.3)  # The least and the most that the logits are multiplied by.
PATCHIER_THAN = 0.9  # The image gets a heterogeneity if it is patchier than this share of the trials.
PROBE, MOST_PROBES = 0.15, 3  # The logit bias that measures the response, and the longest step.
FIRST_AMPLITUDE, MAX_AMPLITUDE, AMPLITUDE_STEPS = 0.5, 3.0, 3


def calibrated_top(cascade: Cascade, levels: PyramidLevels, rounds: int, engine: Engine) -> Cascade:
    """Give the top's free draws the image's correlation between neighbours, and its scatter."""
    if not rounds:
        return replace(cascade, top_excess=np.zeros(cascade.top.level.phases))
    trials = _TopTrials(cascade, levels, engine)
    trials.sharpen(rounds)
    seeds = levels.rng.integers(2**63, size=TRIALS * rounds).tolist()
    heterogeneity = trials.heterogeneity(seeds)
    trials.remove_drift(seeds, heterogeneity)
    return replace(cascade, top_excess=trials.excess(seeds, heterogeneity), heterogeneity=heterogeneity)


class _TopTrials:
    def __init__(self, cascade: Cascade, levels: PyramidLevels, engine: Engine) -> None:
        self.engine = engine
        top, material = cascade.top, levels.training_set.material
        self.cascade, self.levels, self.depth, self.codes = cascade, levels, top.depth, top.level.child_codes
        self.side = min(TRIAL_CELLS[material.ndim], max(2 * max(material.shape) >> top.depth, 8))
        blocks = itertools.islice(shifted_blocks(levels.boxes.images, 1 << top.depth, levels.rng), REAL_GRIDS)
        self.real = [encode(cell_counts(b, material.phases, top.depth), self.codes) for _, b in blocks]
        # What the real grids and the trials both hold.
        self.shape = np.min([grid.shape for grid in self.real], axis=0).clip(max=self.side)

    def draw(self, seeds: Sequence[int], heterogeneity: Heterogeneity | None = None) -> list[np.ndarray]:
        cascade, shape = replace(self.cascade, heterogeneity=heterogeneity), (self.side << self.depth,)

        def one(seed: int) -> np.ndarray:
            state = SamplingState(
                shape * len(self.shape), np.random.default_rng(seed), self.engine, margins=cascade.margins
            )
            return trimmed(cascade.draw_top(state), state.margin(self.depth))

        return in_threads(one, seeds)

    def sharpen(self, rounds: int) -> None:
        """A scan passes each doubtful draw on, so that sheets and channels fray. Sharper odds mend that."""
        weights, real_disorder, sharpness = self.cascade.top.weights, _disorder(self.real, self.codes), 1.0
        if not isinstance(weights, Weights):
            return
        for _ in range(rounds):
            grids = self.draw(self.levels.rng.integers(2**63, size=TRIALS).tolist())
            factor = np.exp(SHARPNESS_GAIN * (_disorder(grids, self.codes) - real_disorder))
            factor = np.clip(sharpness * factor, *SHARPNESS) / sharpness
            sharpness *= factor
            weights.readout[...] *= factor
            weights.bias[...] *= factor

    def excess(self, seeds: Sequence[int], heterogeneity: Heterogeneity | None) -> np.ndarray:
        """Of the draws' fractions over the image's."""
        grids = self.draw(seeds, heterogeneity)
        if heterogeneity:  # The opposite field takes the field's own scatter out of the mean.
            grids += self.draw(seeds, heterogeneity._replace(amplitudes=-heterogeneity.amplitudes))
        found = class_frequencies(np.array(grids), len(self.codes)) @ self.codes
        return np.asarray(found - self.levels.training_set.material.fractions)

    def remove_drift(self, seeds: Sequence[int], heterogeneity: Heterogeneity | None) -> None:
        """By one secant step. What is left is taken out by the sweeps, which thins or thickens every wall."""
        bias, before = self.cascade.top.weights.bias, self.excess(seeds, heterogeneity)
        probe = -PROBE * self.codes @ before / (np.abs(before).max() + 1e-12)
        bias += probe
        change = self.excess(seeds, heterogeneity) - before
        bias += probe * (np.clip(-before @ change / (change @ change + 1e-12), 0, MOST_PROBES) - 1)

    def heterogeneity(self, seeds: Sequence[int]) -> Heterogeneity | None:
        """For the phase that is patchiest beside the plain draws, if any is."""
        plain, real = self._patchiness(self.draw(seeds)), self._patchiness(self.real).mean(axis=0)
        phase = np.argmax(real / (plain.mean(axis=0) + 1e-12))
        default = plain[:, phase].mean()
        if real[phase] <= max(np.quantile(plain[:, phase], PATCHIER_THAN), default):
            return None
        field = Heterogeneity(FIRST_AMPLITUDE * np.eye(len(real))[phase], self.shape * 2.0**self.depth / 4)
        for _ in range(AMPLITUDE_STEPS):  # The variance that a field adds goes with its square.
            added = self._patchiness(self.draw(seeds, field))[:, phase].mean() - default
            factor = np.clip((real[phase] - default) / max(added, 1e-12), 1 / 9, 9) ** 0.5
            field = field._replace(amplitudes=np.minimum(factor * field.amplitudes, MAX_AMPLITUDE))
        return field

    def _patchiness(self, grids: Sequence[np.ndarray]) -> np.ndarray:
        """The variance of each fraction among the windows of half a grid's side: (grids, phases)."""
        window, variances = np.maximum(self.shape // 2, 1), []
        whole = tuple(map(slice, window // 2, self.shape - (window - 1) // 2))
        for grid in grids:
            means = ndimage.uniform_filter(self.codes[grid[tuple(map(slice, self.shape))]], (*window, 1))
            variances.append(means[whole].reshape(-1, self.codes.shape[1]).var(axis=0))
        return np.array(variances)


def _disorder(grids: list[np.ndarray], codes: np.ndarray) -> float:
    """ln(1 − ρ²) of the correlation ρ between neighbouring cells' fractions, averaged over the axes."""
    mean = np.concatenate([codes[grid.ravel()] for grid in grids]).mean(axis=0)
    logs = []
    for axis in range(grids[0].ndim):
        layers = [np.moveaxis(codes[grid] - mean, axis, 0) for grid in grids]
        covariance = sum((stack[1:] * stack[:-1]).sum() for stack in layers)
        variance = sum((stack[1:] ** 2 + stack[:-1] ** 2).sum() / 2 for stack in layers)
        logs.append(np.log(1.001 - (covariance / variance) ** 2) if variance else 0.0)
    return float(np.mean(logs))
