"""`method=flow`."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.interpolate import pchip_interpolate

from recon import progress
from recon.data.material import Material
from recon.data.profiles import image_profile, mean_of
from recon.data.training_set import TrainingSet
from recon.errors import ReconError
from recon.methods.core.arrays import Arrays
from recon.methods.core.capabilities import Capability
from recon.methods.core.fractions import match_fractions, warn_if_far
from recon.methods.core.model import Model
from recon.methods.core.sample_spec import FREE, SampleSpec
from recon.methods.core.steering import Draft
from recon.methods.core.tensors import custom_arrays
from recon.methods.core.tiles import TiledSample
from recon.methods.core.walls import filter_width
from recon.methods.flow.cascade import GUIDED_FROM, Cascade
from recon.methods.flow.conditioning import at_condition, field_means, trial_conditions
from recon.methods.flow.controls import Controls
from recon.methods.flow.denoiser import flow_sampler
from recon.methods.flow.fields import CELLS_A_CHORD, resolving_cell
from recon.methods.flow.fractions import Scatter
from recon.methods.flow.guidance import TRIAL_SIDE, best_for_fields, best_for_voxels, misfit_to
from recon.methods.flow.settings import FlowSettings
from recon.methods.flow.storing import cascade_arrays, cascade_of, custom_name, layouts_in, stored_cascade
from recon.methods.flow.tiling import draw_in_tiles
from recon.resources import drawing_on
from recon.training.context import FitContext

if TYPE_CHECKING:
    from recon.methods.flow.module import FlowModule
    from recon.methods.flow.stages import FlowStages


class Flow(Model[FlowSettings]):
    Settings = FlowSettings
    capabilities = frozenset(
        {
            Capability.MANY_PHASES,
            Capability.SEVERAL_IMAGES,
            Capability.CONDITIONS,
            Capability.GREY,
            Capability.PERIODIC,
            Capability.KNOWN,
            Capability.EXACT_FRACTION,
            Capability.ANY_FRACTION,
            Capability.PAIRED_FRACTIONS,
            Capability.TARGETS,
            Capability.PROFILES,
        }
    )
    bytes_per_voxel = device_bytes_per_voxel = 30
    learns_around_outside = True
    sampling_keys = frozenset({"sampling_steps", "guidance"})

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
            custom_name(module.denoiser.layout, part): getattr(module.denoiser, part)
            for module in modules
            for part in module.custom_parts
        }
        settings = modules[0].as_settings(stages.settings)
        material = stages.training_set.material
        return cls("flow", settings, material, arrays | custom_arrays(custom)).attach(custom)

    @classmethod
    def _arrays_of(cls, modules: "Sequence[FlowModule]", stages: "FlowStages", device: str) -> Arrays:
        cascade, data = cascade_of(modules, stages.settings.guidance, device), stages.segmented
        material, tops = stages.training_set.material, stages.top_fields_in_boxes()
        arrays = {"moments": np.array(list(stages.moments.values())), "profile": image_profile(data)}
        arrays |= {"field_means": field_means(material.conditions, data, tops)} if material.conditions else {}
        if stages.settings.guidance is None and data is stages.training_set:
            shape = (min(TRIAL_SIDE[material.ndim], max(material.shape)),) * material.ndim
            tried = trial_conditions(data)
            asked = [at_condition(Controls(shape), material, arrays, each) for each, _ in tried]
            keeps_sampler = "sampler" in modules[-1].custom_parts
            misfit = misfit_to(data, [numbers for _, numbers in tried])
            with progress.stage("calibrate"), drawing_on(device):
                progress.note_device(device)
                cascade, fields = best_for_fields(cascade, misfit, asked, stages.seed)
                cascade = best_for_voxels(cascade, misfit, fields, keeps_sampler)
        scatter = Scatter.of(data, stages.cell, tops)
        arrays["resolving_cell"] = np.array(min(resolving_cell(data), stages.cell))
        return cascade_arrays(cascade) | scatter.to_arrays() | arrays | {"mean": data.material.fractions}

    @classmethod
    def settings_of_fit(cls, settings: FlowSettings, default: FlowSettings) -> FlowSettings:
        """Any guidance that is given spares the choice of one."""
        guidance = None if settings.guidance is None else 1.0
        return super().settings_of_fit(settings, default.model_copy(update={"guidance": guidance}))

    def with_sampling(self, settings: FlowSettings) -> Self:
        model, arrays = copy.copy(self), self.arrays.copy()
        if settings.guidance not in (None, self.settings.guidance):
            arrays["guidance"] = np.full_like(arrays["guidance"], settings.guidance)
            arrays["top_guided_from"] = np.array(GUIDED_FROM)
        flows = layouts_in(arrays)[: None if self.material.is_grey else -1]
        for layout in flows if settings.sampling_steps != self.settings.sampling_steps else ():
            times = arrays[key := f"{layout.name}/sampler.times"]  # They keep their spacing.
            places = np.linspace(0, len(times) - 1, len(flow_sampler(layout, settings.sampling_steps).times))
            arrays[key] = pchip_interpolate(range(len(times)), times, places).astype(times.dtype)
        model.arrays = arrays
        return model

    def fitted(self) -> set[str]:
        """The guidance is chosen by the voxels' patterns, unless it is given."""
        is_chosen = self.settings.guidance is None and not self.material.is_grey
        return {"fraction", *("surface", "euler") * is_chosen}

    @classmethod
    def check(cls, material: Material, settings: FlowSettings, spec: SampleSpec) -> None:
        if material.is_grey and (spec.known is not None or spec.fractions is not None or spec.is_steered):
            raise ReconError(
                "Grey samples have no phases to keep or to steer. Segment the image, with read.phases=2."
            )
        warn_if_far(material, spec)

    def draw(self, spec: SampleSpec, index: int) -> np.ndarray:
        rng, cascade, asked = spec.rng(index), self._cascade(spec.device), self._controls(spec, index)
        labels = cascade.voxels(cascade.field(asked, rng), asked)
        if spec.fractions is not None:
            free = None if spec.known is None else spec.known == FREE
            match_fractions(labels, spec.fractions, rng, spec.periodic, free)
        return labels

    def draft(self, spec: SampleSpec, index: int) -> Draft:
        """Its sweep draws the voxels again, under the field of the moved walls."""
        cascade, asked = self._cascade(spec.device), self._controls(spec, index)
        field = cascade.field(asked, spec.rng(index))
        first = cascade.voxels(field, asked)
        rest = field.values - cascade.encoded(first, field, asked)

        def swept(labels: np.ndarray, fractions: np.ndarray) -> np.ndarray:
            moved = replace(field, values=rest + cascade.encoded(labels, field, asked))
            return cascade.voxels(moved, replace(asked, fractions=_of_the_free(fractions, spec.known)))

        return Draft(first, swept, self._feature)

    @classmethod
    def can_tile(cls, spec: SampleSpec) -> bool:
        return not (spec.periodic or spec.known is not None or spec.refine or spec.is_steered)

    def draw_tiles(self, spec: SampleSpec, index: int, sample: TiledSample) -> None:
        draw_in_tiles(self._cascade, self._controls(spec, index), spec, index, sample)

    @property
    def _feature(self) -> float:
        return CELLS_A_CHORD * int(self.arrays["resolving_cell"])

    def _controls(self, spec: SampleSpec, index: int) -> Controls:
        condition, scatter, profile = spec.condition(index), Scatter.from_arrays(self.arrays), spec.profile
        material, asked = self.material.at(condition), Controls(spec.shape, spec.periodic, known=spec.known)
        usual = at_condition(asked, self.material, self.arrays, condition)
        mean = self.arrays["mean"] if material.is_grey else material.fractions  # There, of dark and bright.
        asked = replace(asked, code=usual.code)
        if profile is not None:
            fractions = _of_the_free(mean_of(profile), spec.known)
            asked = replace(asked, width=filter_width(profile, spec.shape, self._feature))
        elif spec.fractions is not None:
            fractions = _of_the_free(spec.fractions, spec.known)
        else:
            fractions = scatter.fractions(mean, spec, index)
        if fractions is None:
            return asked
        local = fractions.reshape(*[1] * len(spec.shape), -1) if profile is None else profile
        means = usual.means + (local - mean) @ scatter.slopes
        if spec.known is None and Capability.ANY_FRACTION in spec.needs(material):
            asked = replace(asked, slopes=scatter.slopes)
        return replace(asked, fractions=None if material.is_grey else fractions, means=means)

    def _cascade(self, device: str) -> Cascade:
        progress.note_device(device)
        if device not in self._cascades:
            self._cascades[device] = stored_cascade(self, device)
        return self._cascades[device]

    @cached_property
    def _cascades(self) -> dict[str, Cascade]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cascades": {}}  # A cluster's workers have other GPUs, or none.


def _of_the_free(fractions: np.ndarray, known: np.ndarray | None) -> np.ndarray | None:
    """The fractions of the free voxels that bring the whole sample nearest to `fractions`."""
    if known is None:
        return fractions
    left = (fractions * known.size - np.bincount(known[known != FREE], minlength=len(fractions))).clip(0)
    return left / left.sum() if (known == FREE).any() else None
