"""`method=pyramid`: coarse to fine, with a neural Markov random field on each level."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from recon import progress
from recon.data.material import Material
from recon.data.profiles import image_profile, mean_of
from recon.data.training_set import TrainingSet
from recon.kernels.cuda import to_host
from recon.methods.core.arrays import Arrays
from recon.methods.core.capabilities import Capability
from recon.methods.core.fractions import match_fractions, warn_if_far
from recon.methods.core.model import Model
from recon.methods.core.sample_spec import FREE, SampleSpec
from recon.methods.core.steering import Draft
from recon.methods.core.tiles import TiledSample
from recon.methods.pyramid.calibration.trials import calibrated
from recon.methods.pyramid.sampling.cascade import Cascade, placed, sweep
from recon.methods.pyramid.sampling.engines import engine_for
from recon.methods.pyramid.sampling.gradients import draw_top_to
from recon.methods.pyramid.sampling.state import SamplingState, trimmed
from recon.methods.pyramid.sampling.tiling import draw_in_tiles
from recon.methods.pyramid.settings import PyramidSettings
from recon.methods.pyramid.training.levels import PyramidLevels
from recon.resources import cores, require_memory, single_threaded_blas
from recon.training.context import FitContext

if TYPE_CHECKING:
    from recon.methods.pyramid.training.module import PyramidLevelModule

SMALL_SAMPLE = 256**3
SLAB_CELLS, TOP_BYTES_A_CELL = 1 << 19, 8  # For the top of a sample that is drawn in tiles.
SWEEPS_BESIDE_KNOWN = 2  # At every level, to remove the seam where known voxels meet new ones.
FITTED_BY = {
    "potentials": ("surface", "euler"),
    "chord_potentials": ("chords", "lineal_path"),
    "speck_survival": ("specks",),
    "openings": ("tortuosity", "conductivity"),
}


class Pyramid(Model[PyramidSettings]):
    Settings = PyramidSettings
    learns_around_outside = True
    device_bytes_per_voxel = 6
    capabilities = frozenset(
        {
            Capability.MANY_PHASES,
            Capability.SEVERAL_IMAGES,
            Capability.PERIODIC,
            Capability.KNOWN,
            Capability.EXACT_FRACTION,
            Capability.ANY_FRACTION,
            Capability.PAIRED_FRACTIONS,
            Capability.TARGETS,
            Capability.PROFILES,
        }
    )

    @classmethod
    def learn(cls, data: TrainingSet, settings: PyramidSettings, context: FitContext) -> Arrays:
        levels = PyramidLevels(data, seed=context.seed, **settings.model_dump())
        progress.log.info("The pyramid has %d levels (method.levels).", levels.top + 1)
        from recon.methods.pyramid.training.fitting import cascade_of, train_networks

        return _calibrated(cascade_of(levels, train_networks(levels, context)), levels, context.device)

    @classmethod
    def from_modules(cls, modules: "Sequence[PyramidLevelModule]", levels: PyramidLevels) -> Self:
        from recon.methods.core.tensors import custom_arrays
        from recon.methods.mrf.module import trained_networks
        from recon.methods.pyramid.training.fitting import cascade_of
        from recon.methods.pyramid.training.networks import LevelNetwork

        networks = trained_networks(modules, levels.names)
        for module in modules:
            levels.require_fit(module.hparams.data["name"], np.array(module.hparams.data["codes"]))
        custom = {name: network for name, network in networks.items() if type(network) is not LevelNetwork}
        arrays = _calibrated(cascade_of(levels, networks), levels, str(modules[0].device)) | custom_arrays(
            custom
        )
        settings = modules[0].as_settings(levels.settings)
        return cls("pyramid", settings, levels.training_set.material, arrays).attach(custom)

    @classmethod
    def check(cls, material: Material, settings: PyramidSettings, spec: SampleSpec) -> None:
        warn_if_far(material, spec)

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

    def fitted(self) -> set[str]:
        samplers, names = self.cascade.gibbs_samplers, {"fraction"}
        if self.settings.calibration_rounds:
            names |= {
                name
                for s in samplers
                for bias, quantities in FITTED_BY.items()
                if getattr(s, bias) is not None
                for name in quantities
            }
        return names

    def draw(self, spec: SampleSpec, index: int) -> np.ndarray:
        known, (top, state) = spec.known, self._top(spec, index)
        labels = self.cascade.finish(top, state)
        if known is not None:
            np.copyto(labels, known, where=known != FREE)
        if spec.fractions is not None:
            free = None if known is None else known == FREE
            match_fractions(labels, spec.fractions, state.rng, spec.periodic, free)
        return labels

    @classmethod
    def can_tile(cls, spec: SampleSpec) -> bool:
        return not (spec.periodic or spec.known is not None or spec.refine or spec.is_steered)

    def draw_tiles(self, spec: SampleSpec, index: int, sample: TiledSample) -> None:
        """The top is drawn here, on the CPU. A cluster's client may have no GPU."""
        cells = math.prod(spec.shape) >> self.cascade.top.depth * len(spec.shape)
        require_memory(
            TOP_BYTES_A_CELL * cells, "The coarsest level of that sample", "Ask for a smaller shape."
        )
        with single_threaded_blas():
            top, state = self._top(replace(spec, device="cpu"), index)
            draw_in_tiles(self.cascade, top, state, spec, sample)

    def draft(self, spec: SampleSpec, index: int) -> Draft:
        cascade, (top, state) = self.cascade, self._top(spec, index)
        unswept = cascade.unswept(top, state)
        margin, seed = state.margin(0), state.rng.integers(2**63)

        def swept(labels: np.ndarray, fractions: np.ndarray) -> np.ndarray:
            # Random numbers that belong to a cell stay the same where the walls have not moved.
            seeded = replace(state, rng=np.random.default_rng(seed), fractions=fractions)
            trimmed(unswept, margin)[...] = labels
            grid = placed(unswept.copy(), seeded)
            sweep(cascade.gibbs_samplers[0], grid, cascade.sweeps[0], seeded)
            return trimmed(to_host(grid), margin).copy()

        return Draft(trimmed(unswept, margin).copy(), swept, 2**cascade.top.depth)

    def _top(self, spec: SampleSpec, index: int) -> tuple[np.ndarray, SamplingState]:
        """A sample's top grid, and the state in which to go on."""
        known = spec.known
        state = self._state(spec, spec.rng(index), spec.fractions)
        if spec.profile is not None:
            state.fractions = mean_of(spec.profile)
            return draw_top_to(spec.profile, self.cascade, state), state
        is_free = spec.fractions is None and known is None
        if is_free and (spec.paired or self.cascade.top_excess is None):
            state.fractions = self._paired_fractions(spec, index)
        top = self.cascade.draw_top(state)
        if is_free and state.fractions is None:
            state.fractions = self.cascade.natural_fractions(top, state)
        return top, state

    def _paired_fractions(self, spec: SampleSpec, index: int) -> np.ndarray:
        """The fractions of a free draw for sample 2k, and their mirror image for sample 2k + 1.

        So samples scatter as the model's own do, and every pair has the image's mean.
        """
        mean, state = self.material.fractions, self._state(spec, spec.rng(index // 2, 1), None)
        deviation = self.cascade.fractions_of(self.cascade.draw_top(state), state) - mean
        deviation /= max(1.0, float(np.max(np.abs(deviation) / mean)))
        return mean - deviation if index % 2 else mean + deviation

    def _state(
        self, spec: SampleSpec, rng: np.random.Generator, fractions: np.ndarray | None
    ) -> SamplingState:
        engine = engine_for(self.cascade, spec.device)
        extra_sweeps = SWEEPS_BESIDE_KNOWN * (spec.known is not None)
        # A torus has no faces, and nothing is known of what lies beside known voxels.
        margins = () if spec.periodic or spec.known is not None else self.cascade.margins
        slab_cells = SLAB_CELLS if self.is_tiled(spec) else None
        return SamplingState(
            spec.shape,
            rng,
            engine,
            spec.periodic,
            fractions,
            spec.known,
            extra_sweeps,
            margins,
            slab_cells=slab_cells,
        )


def _calibrated(cascade: Cascade, levels: PyramidLevels, device: str) -> Arrays:
    with progress.stage("calibrate"), single_threaded_blas():
        return calibrated(cascade, levels, device).to_arrays() | {
            "profile": image_profile(levels.training_set)
        }
