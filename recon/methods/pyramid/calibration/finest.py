"""Calibrating the finest sweep: its potentials on blocks and on chords."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from recon import progress
from recon.kernels.cuda import to_host
from recon.methods.pyramid.calibration import potentials
from recon.methods.pyramid.calibration.potentials import Response
from recon.methods.pyramid.sampling import chords, cliques
from recon.methods.pyramid.sampling.cascade import Cascade, placed, sweep
from recon.methods.pyramid.sampling.state import SamplingState, trimmed
from recon.resources import in_threads

NEWTON_GAIN = 0.6  # Neighbours reinforce each other within a sweep, so whole steps overshoot.
EULER_GAIN = 1.5
PASSES = 3  # Over all the trials, after one that only measures.


class Unswept(NamedTuple):
    """A trial sample before its finest sweep, and the blocks and chords of its real window."""

    grid: np.ndarray
    state: SamplingState
    wanted: np.ndarray


class Swept(NamedTuple):
    labels: np.ndarray  # Without the margin.
    counts: np.ndarray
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
        self.has_potentials = has_potentials and self.sweeps > 0
        if self.has_potentials:
            blocks, lengths = self.tables
            cascade.gibbs_samplers[0] = replace(sampler, potentials=blocks, chord_potentials=lengths)
        self.samplers = cascade.gibbs_samplers

    def swept(self, trial: Unswept, with_response: bool = True) -> Swept:
        grid, margin = placed(trial.grid.copy(), trial.state), trial.state.margin(0)
        sweep(self.samplers[0], grid, self.sweeps, trial.state)
        labels = np.ascontiguousarray(trimmed(to_host(grid), margin))
        is_needed = with_response and self.has_potentials
        response = Response.of(trimmed(trial.grid, margin), labels, self.phases) if is_needed else None
        return Swept(labels, potentials.counts(labels, self.phases), response)

    def step(
        self, trials: Sequence[Unswept], results: Sequence[Swept], chance: np.ndarray | float = 0
    ) -> None:
        """`chance` is the part of these trials' shortfall that others do not share."""
        if not self.has_potentials:
            return
        wanted = np.sum([trial.wanted for trial in trials], axis=0)
        counts = np.sum([result.counts for result in results], axis=0) + chance
        responses = [result.response for result in results if result.response]
        step = NEWTON_GAIN * potentials.newton_step(self.tables, wanted, counts, responses)
        # In a plane, this step would be met by scattering specks.
        for phase in self.main_phases if self.ndim == 3 else ():
            step += EULER_GAIN * potentials.euler_step(wanted - counts, responses, phase)
        potentials.move(self.tables, step / self.sweeps**0.5)

    def converge(self, groups: Sequence[Sequence[Unswept]]) -> None:
        """Sweep the same trials again and again. Then the differences between groups can be set aside."""
        if not self.has_potentials:
            return

        def shortfall(group: Sequence[Unswept]) -> np.ndarray:
            found = in_threads(lambda trial: self.swept(trial, with_response=False).counts, group)
            return np.asarray(np.sum([trial.wanted for trial in group], axis=0) - np.sum(found, axis=0))

        with progress.track("calibrate walls", PASSES * len(groups)) as advance:
            shortfalls, history = np.array([shortfall(group) for group in groups]), []
            for group, chance in PASSES * list(
                zip(groups, shortfalls - shortfalls.mean(axis=0), strict=True)
            ):
                self.step(group, in_threads(self.swept, group), chance)
                history.append([table.copy() for table in self.tables])
                advance(len(history))
        set_to_means(self.tables, history[-len(groups) :])


def set_to_means(biases: Sequence[np.ndarray], history: Sequence[Sequence[np.ndarray]]) -> None:
    """Give each of `biases` its mean over some steps, in which it has only scattered."""
    for bias, *values in zip(biases, *history, strict=True):
        bias[...] = np.mean(values, axis=0)
