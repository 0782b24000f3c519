"""Calibrating the finest sweep: its potentials on blocks and on chords, and the survival of specks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from recon import progress
from recon.kernels.cuda import to_host
from recon.methods.pyramid.calibration import potentials
from recon.methods.pyramid.calibration.potentials import Response
from recon.methods.pyramid.sampling import chords, cliques, specks
from recon.methods.pyramid.sampling.cascade import Cascade, placed, sweep
from recon.methods.pyramid.sampling.state import SamplingState, trimmed
from recon.resources import in_threads

NEWTON_GAIN = 0.6  # Neighbours reinforce each other within a sweep, so whole steps overshoot.
EULER_GAIN = 1.5
PASSES = 3  # Over all the trials, after one that only measures.


class Tally(NamedTuple):
    """What the finest sweep is to get right."""

    counts: np.ndarray  # Of blocks and chords.
    specks: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, phases: int) -> "Tally":
        return cls(potentials.counts(labels, phases), specks.counts(labels, phases))


class Unswept(NamedTuple):
    """A trial sample before its finest sweep, and the tally of the real window that it stands for."""

    grid: np.ndarray
    state: SamplingState
    wanted: Tally


class Swept(NamedTuple):
    labels: np.ndarray  # Without the margin.
    tally: Tally
    response: Response | None


class FinestCalibration:
    def __init__(self, cascade: Cascade, main_phases: Sequence[int], has_potentials: bool = True) -> None:
        """Gives `cascade` biases that do nothing yet. `main_phases` get extra steps for their topology."""
        sampler, self.sweeps, self.main_phases = cascade.gibbs_samplers[0], cascade.sweeps[0], main_phases
        self.phases, self.ndim = phases, ndim = sampler.neighbourhood.phases, sampler.neighbourhood.ndim
        self.tables = (
            np.zeros((phases, cliques.kinds(ndim).shape[1])),
            np.zeros((phases, ndim, chords.LONGEST)),
        )
        self.survival, self.samplers = np.ones((phases, specks.KINDS)), cascade.gibbs_samplers
        self.biases = [*self.tables, self.survival]
        self.has_potentials = has_potentials
        if self.sweeps:
            blocks, lengths = self.tables if has_potentials else (None, None)
            self.samplers[0] = replace(
                sampler, potentials=blocks, chord_potentials=lengths, speck_survival=self.survival
            )

    def swept(self, trial: Unswept, with_response: bool = True) -> Swept:
        grid, margin = placed(trial.grid.copy(), trial.state), trial.state.margin(0)
        sweep(self.samplers[0], grid, self.sweeps, trial.state)
        labels = np.ascontiguousarray(trimmed(to_host(grid), margin))
        is_needed = with_response and self.has_potentials
        response = Response.of(trimmed(trial.grid, margin), labels, self.phases) if is_needed else None
        return Swept(labels, Tally.of(labels, self.phases), response)

    def step(
        self, trials: Sequence[Unswept], results: Sequence[Swept], chance: np.ndarray | float = 0
    ) -> None:
        """`chance` is the part of these trials' shortfall that others do not share."""
        if not self.sweeps:
            return
        wanted, found = _total([t.wanted for t in trials]), _total([result.tally for result in results])
        self.survival[...] = np.minimum(
            self.survival * ((wanted.specks + 0.5) / (found.specks + 0.5)) ** 0.5, 1
        )
        if not self.has_potentials:
            return
        responses, counts = [result.response for result in results if result.response], found.counts + chance
        step = NEWTON_GAIN * potentials.newton_step(self.tables, wanted.counts, counts, responses)
        # In a plane, this step would be met by scattering specks.
        for phase in self.main_phases if self.ndim == 3 else ():
            step += EULER_GAIN * potentials.euler_step(wanted.counts - counts, responses, phase)
        potentials.move(self.tables, step / self.sweeps**0.5)

    def converge(self, groups: Sequence[Sequence[Unswept]]) -> None:
        """Sweep the same trials again and again. Then the differences between groups can be set aside."""
        if not (self.sweeps and self.has_potentials):
            return

        def shortfall(group: Sequence[Unswept]) -> np.ndarray:
            found = _total(in_threads(lambda trial: self.swept(trial, with_response=False).tally, group))
            return np.asarray(_total([trial.wanted for trial in group]).counts - found.counts)

        with progress.track("calibrate walls", PASSES * len(groups)) as advance:
            shortfalls, history = np.array([shortfall(group) for group in groups]), []
            for group, chance in PASSES * list(
                zip(groups, shortfalls - shortfalls.mean(axis=0), strict=True)
            ):
                self.step(group, in_threads(self.swept, group), chance)
                history.append([bias.copy() for bias in self.biases])
                advance(len(history))
        set_to_means(self.biases, history[-len(groups) :])


def set_to_means(biases: Sequence[np.ndarray], history: Sequence[Sequence[np.ndarray]]) -> None:
    """Give each of `biases` its mean over some steps, in which it has only scattered."""
    for bias, *values in zip(biases, *history, strict=True):
        bias[...] = np.mean(values, axis=0)


def _total(tallies: Sequence[Tally]) -> Tally:
    return Tally(*(np.sum(column, axis=0) for column in zip(*tallies, strict=True)))
