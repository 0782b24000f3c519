"""`method=flow`."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from recon import progress
from recon.data.training_set import TrainingSet
from recon.errors import ReconError
from recon.methods.core.arrays import Arrays, prefixed, under
from recon.methods.core.capabilities import Capability
from recon.methods.core.fractions import match_fractions
from recon.methods.core.model import Model
from recon.methods.core.sample_spec import SampleSpec
from recon.methods.core.tensors import arrays_of, custom_arrays, loaded, seeded
from recon.methods.flow.cascade import Cascade
from recon.methods.flow.denoiser import Denoiser
from recon.methods.flow.fractions import Scatter
from recon.methods.flow.guidance import best_for_voxels
from recon.methods.flow.layout import Layout
from recon.methods.flow.settings import FlowSettings
from recon.resources import drawing_on
from recon.training.context import FitContext

if TYPE_CHECKING:
    from recon.methods.flow.module import FlowModule
    from recon.methods.flow.stages import FlowStages

# The fields' guidance, by the number of dimensions. In 2D it would thin out the small features.
DEFAULT_GUIDANCE = {2: 1.0, 3: 2.0}


class Flow(Model[FlowSettings]):
    Settings = FlowSettings
    capabilities = frozenset(
        {
            Capability.MANY_PHASES,
            Capability.SEVERAL_IMAGES,
            Capability.EXACT_FRACTION,
            Capability.PAIRED_FRACTIONS,
        }
    )
    bytes_per_voxel = device_bytes_per_voxel = 60
    learns_around_outside = True

    @classmethod
    def learn(cls, data: TrainingSet, settings: FlowSettings, context: FitContext) -> Arrays:
        from recon.methods.flow.fitting import train_stages_of
        from recon.methods.flow.stages import FlowStages

        stages = FlowStages(data, seed=context.seed, device=context.device, **settings.model_dump())
        return cls._arrays_of(train_stages_of(stages, context), stages, context.device)

    @classmethod
    def from_modules(cls, modules: "Sequence[FlowModule]", stages: "FlowStages") -> Self:
        if [module.denoiser.layout for module in modules] != stages.layouts:
            names = ", ".join(layout.name for layout in stages.layouts)
            raise ReconError(f"Give one module for each of these stages, in their order: {names}.")
        arrays = cls._arrays_of(modules, stages, str(modules[0].device))
        custom = {
            _custom_name(module.denoiser.layout, part): getattr(module.denoiser, part)
            for module in modules
            for part in module.custom_parts
        }
        settings = modules[0].as_settings(stages.settings)
        material = stages.training_set.material
        return cls("flow", settings, material, arrays | custom_arrays(custom)).attach(custom)

    @classmethod
    def _arrays_of(cls, modules: "Sequence[FlowModule]", stages: "FlowStages", device: str) -> Arrays:
        denoisers = [copy.deepcopy(module.denoiser).to(device).eval() for module in modules]
        scatter = Scatter.of(stages.training_set, stages.layouts[0].cell, stages.top_fields_in_boxes())
        guidance = stages.settings.guidance
        weight = DEFAULT_GUIDANCE[stages.layouts[0].ndim] if guidance is None else guidance
        cascade = Cascade(denoisers, [weight] * len(denoisers), device)
        if guidance is None:
            with progress.stage("calibrate"), drawing_on(device):
                progress.note_device(device)
                keeps_sampler = "sampler" in modules[-1].custom_parts
                cascade = best_for_voxels(cascade, stages.training_set, stages.seed, keeps_sampler)
        arrays = scatter.to_arrays() | {
            "layouts": np.array(stages.layouts),
            "guidance": np.array(cascade.guidance),
        }
        for denoiser in denoisers:
            arrays |= prefixed(f"{denoiser.layout.name}/", arrays_of(denoiser))
        return arrays

    def fitted(self) -> set[str]:
        """The voxels' guidance is chosen by their patterns, unless it is given."""
        return {"fraction", *("surface", "euler") * (self.settings.guidance is None)}

    def draw(self, spec: SampleSpec, index: int) -> np.ndarray:
        progress.note_device(spec.device)
        rng, mean, scatter = spec.rng(index), self.material.fractions, Scatter.from_arrays(self.arrays)
        fractions = scatter.fractions(mean, spec, index) if spec.fractions is None else spec.fractions
        means = None if fractions is None else (fractions - mean) @ scatter.slopes
        labels = self._cascade(spec.device).draw(spec.shape, rng, fractions, means)
        if spec.fractions is not None:
            match_fractions(labels, spec.fractions, rng)
        return labels

    def _cascade(self, device: str) -> Cascade:
        if device not in self._cascades:
            denoisers = [self._denoiser(Layout(*row)).to(device) for row in self.arrays["layouts"].tolist()]
            self._cascades[device] = Cascade(denoisers, self.arrays["guidance"].tolist(), device)
        return self._cascades[device]

    @cached_property
    def _cascades(self) -> dict[str, Cascade]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cascades": {}}  # A cluster's workers have other GPUs, or none.

    def _denoiser(self, layout: Layout) -> Denoiser:
        arrays = under(f"{layout.name}/", self.arrays)
        parts = [
            copy.deepcopy(self.networks.get(_custom_name(layout, part)))
            for part in ("network", "path", "sampler")
        ]
        with seeded(0):
            denoiser = Denoiser(layout, 1, *parts)  # type: ignore[arg-type]
        denoiser.sampler.times = denoiser.sampler.times.new_empty(len(arrays["sampler.times"]))
        return loaded(denoiser, arrays)


def _custom_name(layout: Layout, part: str) -> str:
    return layout.name if part == "network" else f"{layout.name}_{part}"
