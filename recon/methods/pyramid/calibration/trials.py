"""Calibrating the trained levels on trial samples.

The networks learn from real neighbours. On their own output, small errors add up and the statistics drift.
Each trial has the shape and the fractions of a real window and is compared with it, so that neither the
border nor the scatter of the fractions passes for drift.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from recon import progress
from recon.evaluation import subvolumes
from recon.image import Microstructure, blocks
from recon.methods.mrf.engine import Engine
from recon.methods.pyramid.calibration.finest import FinestCalibration, Swept, Tally, Unswept, set_to_means
from recon.methods.pyramid.calibration.throats import ThroatCalibration, conductivities
from recon.methods.pyramid.calibration.top import calibrated_top
from recon.methods.pyramid.sampling.cascade import Cascade
from recon.methods.pyramid.sampling.engines import engine_for
from recon.methods.pyramid.sampling.state import SamplingState
from recon.methods.pyramid.training.levels import PyramidLevels
from recon.resources import in_threads

# Cells drawn beyond each face, finest first. None may exceed twice the next. Networks see further in 2D.
MARGINS = {2: (6, 4, 4), 3: (1, 1, 1, 2)}
TRIAL_VOXELS = {2: 384**2, 3: 128**3}
MOST_WINDOWS, TRIALS = 32, 4  # The trials are those of one round.
# The pores need not be the phase of interest, so phases within these fractions have their connections
# calibrated too. A fuller one conducts much the same whatever its throats, and is costly to solve.
MAIN_FRACTIONS = (0.25, 0.65)
SETTLING_SHARE = 5 / 12  # Of the rounds. The biases end as their means over the rest.


def calibrated(cascade: Cascade, levels: PyramidLevels, device: str) -> Cascade:
    """`cascade` with the biases under which its samples have the image's statistics."""
    rounds, engine = levels.settings.calibration_rounds, engine_for(cascade, device)
    cascade = calibrated_top(
        replace(cascade, margins=MARGINS[cascade.top.level.ndim]), levels, rounds, engine
    )
    if rounds:
        _Calibration(cascade, levels, engine).run(rounds)
    return cascade


class _Calibration:
    def __init__(self, cascade: Cascade, levels: PyramidLevels, engine: Engine) -> None:
        self.engine = engine
        self.cascade, self.levels, self.material = cascade, levels, levels.training_set.material
        images, ndim = [Microstructure(image) for image in levels.boxes.images], self.material.ndim
        # Conductivities scatter, so a volume is cut into eight windows or more.
        most = min(TRIAL_VOXELS[ndim], sum(image.size for image in images) // (8 if ndim == 3 else 1))
        self.shape = blocks.bounded(np.min([image.shape for image in images], axis=0), most)
        spread = subvolumes.spread_over(images, self.shape, MOST_WINDOWS)[1]
        pieces = [np.asarray(spread[k]) for k in levels.rng.permutation(len(spread))[:MOST_WINDOWS]]
        phases = self.material.phases
        self.fractions = np.array([np.bincount(piece.ravel(), None, phases) / piece.size for piece in pieces])
        self.tallies = in_threads(lambda piece: Tally.of(piece, phases), pieces)
        is_main = (self.material.fractions > MAIN_FRACTIONS[0]) & (
            self.material.fractions < MAIN_FRACTIONS[1]
        )
        is_main |= not self.material.is_phase_chosen
        self.main_phases = sorted({self.material.phase, *np.flatnonzero(is_main).tolist()})
        # A thin network's loops are beyond the potentials, which would make up for them with hairs and blots.
        self.finest = FinestCalibration(cascade, self.main_phases, has_potentials=not levels.is_thin_network)
        self.openings = np.zeros((self.material.phases, ndim))
        self.throats = self._throats(pieces) if levels.settings.calibrate_tortuosity and ndim == 3 else {}

    def run(self, rounds: int) -> None:
        rng, turns = self.levels.rng, itertools.cycle(range(len(self.tallies)))
        biases, history, groups = [self.openings, *self.finest.biases], [], []
        first_solved = rounds // 4  # Transport waits until the walls are nearly right.
        with progress.track("calibrate", rounds) as advance:
            for round_ in range(rounds):
                chosen, seed = list(itertools.islice(turns, TRIALS)), int(rng.integers(2**63))
                for phase, throats in self.throats.items() if round_ == first_solved else ():
                    throats.probe(partial(self._probed, chosen[: TRIALS // 2], seed, phase))
                unswept, swept = zip(*self._trials(chosen, seed), strict=True)
                self.finest.step(unswept, swept)
                for phase, throats in self.throats.items() if round_ >= first_solved else ():
                    throats.step(chosen, self._solved([result.labels for result in swept], phase))
                if round_ >= int(SETTLING_SHARE * rounds):
                    history.append([bias.copy() for bias in biases])
                    groups.append(unswept)
                advance(round_ + 1)
        set_to_means(biases, history)
        self.finest.converge(groups)

    def _throats(self, pieces: Sequence[np.ndarray]) -> dict[int, ThroatCalibration]:
        """By phase, for those that conduct. There are none if the level of the throats is not swept."""
        samplers, found = self.cascade.gibbs_samplers, {}
        depth = max(self.cascade.top.depth - 2, 0)  # Throats are about a quarter as wide as the top's cells.
        for phase in self.main_phases if self.cascade.sweeps[depth] else ():
            if (real := self._solved(pieces, phase)).any():
                found[phase] = ThroatCalibration(self.openings[phase], self.fractions[:, phase], real)
                samplers[depth] = replace(samplers[depth], openings=self.openings)
        return found

    def _trials(self, chosen: list[int], seed: int) -> list[tuple[Unswept, Swept]]:
        """One for each `chosen` window."""
        rngs = np.random.default_rng(seed).spawn(len(chosen))
        return in_threads(lambda k: self._trial(chosen[k], rngs[k]), range(len(chosen)))

    def _trial(self, window: int, rng: np.random.Generator) -> tuple[Unswept, Swept]:
        cascade, fractions = self.cascade, self.fractions[window]
        state = SamplingState(self.shape, rng, self.engine, fractions=fractions, margins=cascade.margins)
        unswept = Unswept(cascade.unswept(cascade.draw_top(state), state), state, self.tallies[window])
        return unswept, self.finest.swept(unswept)

    def _probed(self, chosen: list[int], seed: int, phase: int) -> np.ndarray:
        return self._solved([swept.labels for _, swept in self._trials(chosen, seed)], phase)

    def _solved(self, images: Sequence[np.ndarray], phase: int) -> np.ndarray:
        return np.array(
            in_threads(lambda labels: conductivities(labels == phase, self.engine.device), images)
        )
