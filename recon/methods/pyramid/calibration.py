"""Calibrating the trained levels on trial samples.

The networks learn from real neighbours. On their own output, small errors add up and the statistics drift.
Each trial has the shape and the fractions of a real window and is compared with it, so that neither the
border nor the scatter of the fractions passes for drift.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from recon import progress
from recon.evaluation import subvolumes
from recon.image import Microstructure
from recon.methods.pyramid import chords, cliques, potentials, specks
from recon.methods.pyramid.cascade import Cascade
from recon.methods.pyramid.codebook import cell_counts, encode
from recon.methods.pyramid.levels import PyramidLevels
from recon.methods.pyramid.potentials import Response
from recon.methods.pyramid.state import SamplingState, trimmed
from recon.methods.pyramid.throat_calibration import ThroatCalibration, conductivities
from recon.methods.pyramid.top_calibration import calibrated_top
from recon.methods.pyramid.weights import AnyWeights
from recon.resources import in_threads

# Cells drawn beyond each face, finest first. None may exceed twice the next. Networks see further in 2D.
MARGINS = {2: (6, 4, 4), 3: (2, 1, 2)}
TRIAL_VOXELS = {2: 384**2, 3: 128**3}
MOST_WINDOWS, TRIALS = 32, 4  # The trials are those of one round.
CLASS_GAIN, EULER_GAIN = 0.5, 1.5
NEWTON_GAIN = 0.7  # Neighbours reinforce each other within a sweep, so whole steps overshoot.
PASSES = 3  # Over the trials of an upscaler.


class Window(NamedTuple):
    """A piece of the image, as a trial is to be."""

    fractions: np.ndarray
    classes: list[np.ndarray]  # Their frequencies, at each depth below the top.
    counts: np.ndarray  # Of blocks and chords.
    specks: np.ndarray


class Trial(NamedTuple):
    classes: list[tuple[AnyWeights, int, np.ndarray]]  # After each network: it, its depth, the frequencies.
    counts: np.ndarray
    specks: np.ndarray
    response: Response
    labels: np.ndarray


def calibrated(cascade: Cascade, levels: PyramidLevels) -> Cascade:
    """`cascade` with the biases under which its samples have the image's statistics."""
    rounds = levels.settings.calibration_rounds
    cascade = calibrated_top(replace(cascade, margins=MARGINS[cascade.top.level.ndim]), levels, rounds)
    return _Calibration(with_potentials(cascade), levels).run(rounds) if rounds else cascade


def with_potentials(cascade: Cascade) -> Cascade:
    """With potentials of zero for the finest sweep."""
    finest, *others = cascade.gibbs_samplers
    phases, ndim = finest.neighbourhood.phases, finest.neighbourhood.ndim
    tables = np.zeros((phases, cliques.kinds(ndim).shape[1])), np.zeros((phases, ndim, chords.LONGEST))
    finest = replace(finest, potentials=tables[0], chord_potentials=tables[1])
    return replace(cascade, gibbs_samplers=[finest, *others])


def _tables(cascade: Cascade) -> list[np.ndarray]:
    finest = cascade.gibbs_samplers[0]
    return [table for table in (finest.potentials, finest.chord_potentials) if table is not None]


class _Calibration:
    def __init__(self, cascade: Cascade, levels: PyramidLevels) -> None:
        self.cascade, self.levels, self.material = cascade, levels, levels.training_set.material
        images, ndim = [Microstructure(image) for image in levels.boxes.images], self.material.ndim
        # Conductivities scatter, so a volume is cut into eight windows or more.
        most = min(TRIAL_VOXELS[ndim], sum(image.size for image in images) // (8 if ndim == 3 else 1))
        self.shape = subvolumes.bounded(np.min([image.shape for image in images], axis=0), most)
        spread = subvolumes.spread_over(images, self.shape, MOST_WINDOWS)[1]
        pieces = [np.asarray(spread[k]) for k in levels.rng.permutation(len(spread))[:MOST_WINDOWS]]
        self.windows = in_threads(self._window, pieces)
        self.survival = np.ones((self.material.phases, specks.KINDS))
        cascade.gibbs_samplers[0] = replace(cascade.gibbs_samplers[0], speck_survival=self.survival)
        self.openings = np.zeros((self.material.phases, ndim))
        self.throats = self._throats(pieces) if levels.settings.calibrate_tortuosity and ndim == 3 else None

    def run(self, rounds: int) -> Cascade:
        """The biases end as their means over the later rounds, in which they only scatter."""
        cascade, rng, turns = self.cascade, self.levels.rng, itertools.cycle(range(len(self.windows)))
        biases = [self.openings, self.survival, *_tables(cascade)]
        biases += [splitter.weights.bias for splitter in cascade.splitters[:-1]]
        biases += [sampler.weights.bias for sampler in cascade.gibbs_samplers]
        history, first_solved = [], rounds // 4  # Transport waits until the walls are nearly right.
        with progress.track("calibrate", rounds) as advance:
            for round_ in range(rounds):
                chosen, seed = list(itertools.islice(turns, TRIALS)), int(rng.integers(2**63))
                if self.throats and round_ == first_solved:
                    self.throats.probe(partial(self._probed, chosen[: TRIALS // 2], seed))
                trials, windows = self._trials(chosen, seed), [self.windows[k] for k in chosen]
                self._step_classes(trials, windows)
                self._step_finest(trials, windows)
                if self.throats and round_ >= first_solved:
                    self.throats.step(chosen, self._solved([trial.labels for trial in trials]))
                history.append([bias.copy() for bias in biases])
                advance(round_ + 1)
        for bias, *values in zip(biases, *history[rounds * 5 // 12 :], strict=True):
            bias[...] = np.mean(values, axis=0)
        return cascade

    def _throats(self, pieces: Sequence[np.ndarray]) -> ThroatCalibration | None:
        """None if nothing conducts, or if the level of the throats is not swept."""
        samplers, phase = self.cascade.gibbs_samplers, self.material.phase
        depth = max(self.cascade.top.depth - 2, 0)  # Throats are about a quarter as wide as the top's cells.
        if not self.cascade.sweeps[depth] or not (real := self._solved(pieces)).any():
            return None
        samplers[depth] = replace(samplers[depth], openings=self.openings)
        fractions = np.array([window.fractions[phase] for window in self.windows])
        return ThroatCalibration(self.openings[phase], fractions, real)

    def _step_classes(self, trials: Sequence[Trial], windows: Sequence[Window]) -> None:
        for step in zip(*(trial.classes for trial in trials), strict=True):
            (weights, depth, _), found = step[0], np.mean([own for _, _, own in step], axis=0)
            wanted = np.mean([window.classes[depth] for window in windows], axis=0)
            floor = 20 / (TRIALS * np.prod([-(-side >> depth) for side in self.shape]))
            weights.bias[...] += CLASS_GAIN * np.log((wanted + floor) / (found + floor))

    def _step_finest(self, trials: Sequence[Trial], windows: Sequence[Window]) -> None:
        if not (sweeps := self.cascade.sweeps[0]):
            return
        tables, responses = _tables(self.cascade), [trial.response for trial in trials]
        wanted, found = (np.sum([own.counts for own in side], axis=0) for side in (windows, trials))
        step = NEWTON_GAIN * potentials.newton_step(tables, wanted, found, responses)
        if self.material.ndim == 3:  # In a plane, this step would be met by scattering specks.
            step += EULER_GAIN * potentials.euler_step(wanted - found, responses, self.material.phase)
        potentials.move(tables, step / sweeps**0.5)
        wanted, found = (sum(own.specks for own in side) + 0.5 for side in (windows, trials))
        self.survival[...] = np.minimum(self.survival * wanted / found, 1)

    def _window(self, labels: np.ndarray) -> Window:
        phases, classes = self.material.phases, []
        for depth, codes in enumerate(self.levels.codebooks[: len(self.cascade.gibbs_samplers)]):
            grid = encode(cell_counts(labels, phases, depth), codes) if depth else labels
            classes.append(_frequencies(grid, len(codes)))
        return Window(classes[0], classes, potentials.counts(labels, phases), specks.counts(labels, phases))

    def _trials(self, chosen: list[int], seed: int) -> list[Trial]:
        """One with the fractions of each `chosen` window."""
        fractions = [self.windows[k].fractions for k in chosen]
        return in_threads(
            lambda k: self._trial(fractions[k], np.random.default_rng([seed, k])), range(len(chosen))
        )

    def _trial(self, fractions: np.ndarray, rng: np.random.Generator) -> Trial:
        cascade, phases = self.cascade, self.material.phases
        state = SamplingState(self.shape, rng, fractions=fractions, margins=cascade.margins)
        classes, finest = [], []
        for weights, depth, grid in cascade.descend(cascade.draw_top(state), state):
            inside = trimmed(grid, state.margin(depth))
            finest += [inside.copy()] if depth == 0 else []
            # The top has its own calibration, and the potentials see to the finest sweep.
            if weights is not cascade.top.weights and len(finest) < 2:
                classes.append((weights, depth, _frequencies(inside, weights.bias.shape[1])))
        labels, response = finest[-1], Response.of(finest[0], finest[-1], phases)
        return Trial(
            classes, potentials.counts(labels, phases), specks.counts(labels, phases), response, labels
        )

    def _probed(self, chosen: list[int], seed: int) -> np.ndarray:
        return self._solved([trial.labels for trial in self._trials(chosen, seed)])

    def _solved(self, images: Sequence[np.ndarray]) -> np.ndarray:
        return np.array(in_threads(lambda labels: conductivities(labels == self.material.phase), images))


def _frequencies(grid: np.ndarray, classes: int) -> np.ndarray:
    cells = Microstructure(grid)  # It counts without widening the bytes.
    return np.bincount(cells.values, cells.counts, classes) / grid.size


def calibrate_finest(
    cascade: Cascade, trials: Sequence[np.ndarray], real: Sequence[np.ndarray], rng: np.random.Generator
) -> None:
    """Set the finest sweep's potentials alone, so that it makes each of `trials` like its `real` window."""
    sampler, sweeps, tables = cascade.gibbs_samplers[0], cascade.sweeps[0], _tables(cascade)
    if not (trials and sweeps):
        return
    phases, history = sampler.neighbourhood.phases, []
    wanted = [potentials.counts(window, phases) for window in real]
    with progress.track("calibrate", PASSES * len(trials)) as advance:
        for trial, own in PASSES * list(zip(trials, wanted, strict=True)):
            sampler.sweep(swept := trial.copy(), sweeps, SamplingState(trial.shape, rng))
            step = potentials.newton_step(
                tables, own, potentials.counts(swept, phases), [Response.of(trial, swept, phases)]
            )
            potentials.move(tables, NEWTON_GAIN / sweeps**0.5 * step)
            history.append([table.copy() for table in tables])
            advance(len(history))
    for table, *values in zip(tables, *history[-len(trials) :], strict=True):
        table[...] = np.mean(values, axis=0)
