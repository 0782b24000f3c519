"""Refusing the samples that a method cannot draw, which can be done before its fit."""

import math
from collections.abc import Sequence
from typing import Any

from recon import config
from recon.config.options import SampleOptions
from recon.data.conditions import Condition
from recon.data.material import Material
from recon.errors import ReconError
from recon.methods import registry
from recon.methods.core.model import Model
from recon.methods.core.sample_spec import SampleSpec
from recon.methods.sampling import refining
from recon.resources import gpu_memory_shortfall, require_memory

STEERING_BYTES = 40  # For each voxel and phase.


def accepted(
    kind: type[Model[Any]],
    method: str,
    material: Material,
    settings: config.Settings,
    options: SampleOptions,
    known: Any = None,
    profile: Any = None,
    among: Sequence[Condition] = (),
) -> SampleSpec:
    """The samples that `options` ask for. `known` and `profile` are arrays in the place of those keys."""
    is_volume = material.ndim == 2 and (kind.by_slices or material.normals is not None)
    spec = SampleSpec.of(options, material, known, is_volume, profile, among)
    material = material.at(spec.condition(0))
    if len(spec.shape) < material.ndim and not kind.draws_slices_of_volumes:
        raise ReconError(
            f"shape={list(spec.shape)} has 2 sides, but the image is 3D. Give 3 sides, such as "
            "shape=64×64×64, or one for all. method=patterns can draw its slices."
        )
    registry.require(method, kind, spec.needs(material))
    if not kind.is_tiled(spec):
        _require_room(kind, material, spec)
    if spec.refine:
        refining.check(material, spec)
    kind.check(material, settings, spec)
    return spec


def _require_room(kind: type[Model[Any]], material: Material, spec: SampleSpec) -> None:
    """For one sample that is drawn whole."""
    remedy = "Ask for a smaller shape, or add format=zarr, which draws it tile by tile onto the disk."
    if not kind.can_tile(spec):
        remedy = (
            "Ask for a smaller shape. format=zarr draws tile by tile onto the disk, but only with "
            "method=flow or pyramid, and without periodic, known, refine, a target or a profile."
        )
    voxels, steering = math.prod(spec.shape), STEERING_BYTES * material.phases * spec.is_steered
    needed = voxels * (kind.bytes_per_voxel + material.values.itemsize + steering)
    require_memory(needed, "One sample of that shape", remedy)
    for device in spec.devices or (spec.device,):
        if shortfall := gpu_memory_shortfall(voxels * kind.device_bytes_per_voxel, device):
            raise ReconError(f"One sample of that shape {shortfall}. {remedy} Or use device=cpu.")
