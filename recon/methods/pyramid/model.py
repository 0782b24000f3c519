"""`method=pyramid`, the default: coarse to fine, with a neural Markov random field on each level."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from recon import progress
from recon.data.material import Material, TrainingSet
from recon.errors import warn
from recon.methods.core.arrays import Arrays
from recon.methods.core.capabilities import Capability
from recon.methods.core.fractions import match_fractions
from recon.methods.core.model import Model
from recon.methods.core.sample_spec import FREE, SampleSpec
from recon.methods.mrf.engine import engine_for
from recon.methods.pyramid.calibration import calibrate_blocks, calibrate_classes
from recon.methods.pyramid.cascade import Cascade
from recon.methods.pyramid.levels import PyramidLevels
from recon.methods.pyramid.settings import PyramidSettings
from recon.methods.pyramid.state import SamplingState
from recon.resources import cores, single_threaded_blas
from recon.training.context import FitContext

if TYPE_CHECKING:
    from recon.methods.pyramid.module import PyramidLevelModule

SMALL_SAMPLE = 256**3
SWEEPS_BESIDE_KNOWN = 2  # At every level, to remove the seam where known voxels meet new ones.
SUPPORTED_ODDS = 2.0  # How many times greater or smaller than the image's a phase's odds may be.


class Pyramid(Model[PyramidSettings]):
    Settings = PyramidSettings
    learns_around_outside = True
    capabilities = frozenset(
        {
            Capability.MANY_PHASES,
            Capability.SEVERAL_IMAGES,
            Capability.PERIODIC,
            Capability.KNOWN,
            Capability.EXACT_FRACTION,
            Capability.ANY_FRACTION,
        }
    )

    @classmethod
    def learn(cls, data: TrainingSet, settings: PyramidSettings, context: FitContext) -> Arrays:
        levels = PyramidLevels(data, seed=context.seed, **settings.model_dump())
        progress.log.info("The pyramid has %d levels (method.levels).", levels.top + 1)
        from recon.methods.pyramid.fitting import cascade_of, train_networks

        return _calibrated(cascade_of(levels, train_networks(levels, context)), levels)

    @classmethod
    def from_modules(cls, modules: "Sequence[PyramidLevelModule]", levels: PyramidLevels) -> Self:
        from recon.methods.core.tensors import custom_arrays
        from recon.methods.mrf.module import trained_networks
        from recon.methods.pyramid.fitting import cascade_of
        from recon.methods.pyramid.networks import LevelNetwork

        networks = trained_networks(modules, levels.names)
        for module in modules:
            levels.require_fit(module.hparams.data["name"], np.array(module.hparams.data["codes"]))
        custom = {name: network for name, network in networks.items() if type(network) is not LevelNetwork}
        arrays = _calibrated(cascade_of(levels, networks), levels) | custom_arrays(custom)
        settings = modules[0].as_settings(levels.settings)
        return cls.from_learnt("pyramid", levels.training_set, settings, arrays).attach(custom)

    @classmethod
    def check(cls, material: Material, settings: PyramidSettings, spec: SampleSpec) -> None:
        if (wanted := spec.fractions) is None:
            return
        own = material.fractions
        ratios = np.abs(np.log(wanted * (1 - own) / (own * (1 - wanted))))
        if ratios.max() > np.log(SUPPORTED_ODDS):
            worst = material.phase if material.phases == 2 else ratios.argmax()
            warn(
                f"A fraction of {wanted[worst]:.3g} is far from the image's {own[worst]:.3g}. "
                "The samples will have it, but may not look like the material."
            )

    @cached_property
    def cascade(self) -> Cascade:
        return Cascade.from_arrays(self.arrays, self.material.ndim, self.networks)

    def batch_size(self, spec: SampleSpec) -> int:
        """Small samples get one core each, which is faster than sharing the cores within a sample."""
        is_small = spec.device == "cpu" and math.prod(spec.shape) <= SMALL_SAMPLE
        return cores() if is_small else super().batch_size(spec)

    def draw_batch(self, spec: SampleSpec) -> list[np.ndarray]:
        with single_threaded_blas():
            return super().draw_batch(spec)

    def draw(self, spec: SampleSpec, index: int) -> np.ndarray:
        known = spec.known
        state = self._state(spec, spec.rng(index), spec.fractions)
        if spec.fractions is None and known is None:
            state.fractions = self._natural_fractions(spec, index)
        labels = self.cascade.finish(self.cascade.draw_top(state), state)
        if known is not None:
            np.copyto(labels, known, where=known != FREE)
        if spec.fractions is not None:
            free = None if known is None else known == FREE
            match_fractions(labels, spec.fractions, state.rng, spec.periodic, free)
        return labels

    def _natural_fractions(self, spec: SampleSpec, index: int) -> np.ndarray:
        """The fractions of a free draw for sample 2k, and their mirror image for sample 2k + 1.

        So samples scatter as the model's own do, and every pair has the image's mean.
        """
        mean = self.material.fractions
        free = self.cascade.draw_top(self._state(spec, spec.rng(index // 2, 1), None))
        deviation = self.cascade.fractions_of(free) - mean
        deviation /= max(1.0, float(np.max(np.abs(deviation) / mean)))
        return mean - deviation if index % 2 else mean + deviation

    @staticmethod
    def _state(spec: SampleSpec, rng: np.random.Generator, fractions: np.ndarray | None) -> SamplingState:
        engine = engine_for(spec.device)
        extra_sweeps = SWEEPS_BESIDE_KNOWN * (spec.known is not None)
        return SamplingState(spec.shape, rng, engine, spec.periodic, fractions, spec.known, extra_sweeps)


def _calibrated(cascade: Cascade, levels: PyramidLevels) -> Arrays:
    material, rounds = levels.training_set.material, levels.settings.calibration_rounds
    with progress.stage("calibrate"), single_threaded_blas():
        trials = calibrate_classes(cascade, levels.class_frequencies, material, rounds, levels.rng)
        calibrate_blocks(cascade, trials, levels.block_frequencies, levels.rng)
    return cascade.to_arrays()
