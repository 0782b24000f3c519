"""Between trained modules, a cascade, and the arrays of a model file."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from recon.methods.core.arrays import Arrays, prefixed, under
from recon.methods.core.fitted import Fitted
from recon.methods.core.tensors import arrays_of, loaded, seeded
from recon.methods.flow.cascade import Cascade
from recon.methods.flow.denoiser import Denoiser
from recon.methods.flow.fields import Encoder
from recon.methods.flow.layout import Layout

if TYPE_CHECKING:
    from recon.methods.flow.module import FlowModule

# The fields' guidance where none is chosen, by the number of dimensions: for grey images, and under a scan.
DEFAULT_GUIDANCE = {2: 1.0, 3: 2.0}


def cascade_of(modules: "Sequence[FlowModule]", guidance: float | None, device: str) -> Cascade:
    """By default the voxels are not guided. That would take the noise out of grey ones."""
    stages = [copy.deepcopy(module.denoiser).to(device).eval() for module in modules]
    default = [1.0 if stage.layout.is_last else DEFAULT_GUIDANCE[stage.layout.ndim] for stage in stages]
    return Cascade(stages, default if guidance is None else [guidance] * len(stages), device)


def cascade_arrays(cascade: Cascade) -> Arrays:
    arrays = {
        "layouts": np.array([stage.layout for stage in cascade.stages]),
        "guidance": np.array(cascade.guidance, float),
        "top_guided_from": np.array(cascade.top_guided_from),
    }
    for stage in cascade.stages:
        arrays |= prefixed(f"{stage.layout.name}/", arrays_of(stage))
    return arrays


def layouts_in(arrays: Arrays) -> list[Layout]:
    return [Layout(*row) for row in arrays["layouts"].tolist()]


def stored_cascade(model: Fitted[Any], device: str) -> Cascade:
    layouts, arrays = layouts_in(model.arrays), model.arrays
    encoders = [
        Encoder(model.material.fractions, layout.cell, moments)
        for layout, moments in zip(layouts, arrays.get("moments", ()), strict=False)
    ]
    stages = [_stored_stage(model, layout).to(device) for layout in layouts]
    return Cascade(stages, arrays["guidance"].tolist(), device, encoders, float(arrays["top_guided_from"]))


def custom_name(layout: Layout, part: str) -> str:
    """Under which a model keeps the user's own network, path or sampler."""
    return layout.name if part == "network" else f"{layout.name}_{part}"


def _stored_stage(model: Fitted[Any], layout: Layout) -> Denoiser:
    arrays = under(f"{layout.name}/", model.arrays)
    parts: list[Any] = [
        model.networks.get(custom_name(layout, part)) for part in ("network", "path", "sampler")
    ]
    with seeded(0):
        stage = Denoiser(layout, 1, *copy.deepcopy(parts))
    stage.sampler.times = stage.sampler.times.new_empty(len(arrays["sampler.times"]))
    return loaded(stage, arrays)
