"""`method=objects`"""

import math

import numpy as np

from recon.config.options import FitOptions
from recon.data.material import Material
from recon.data.training_set import TrainingSet
from recon.errors import ReconError
from recon.image.microstructure import one_an_axis
from recon.methods.core.arrays import Arrays
from recon.methods.core.capabilities import Capability
from recon.methods.core.fractions import whole_counts
from recon.methods.core.sample_spec import SampleSpec
from recon.methods.objects.base import FromObjects
from recon.methods.objects.fit import Match, ObjectFit
from recon.methods.objects.settings import ObjectSettings
from recon.objects.keys import medium_of
from recon.resources import require_memory
from recon.training.context import FitContext

USUAL_SIDE = 128
BYTES_A_CUBE = 300  # Of one radius a side, for placing the objects.
LEAST_RADII = (
    6  # A sample is cut from a block of so many a side, up to the usual one. Less has no fixed fraction.
)


class Objects(FromObjects[ObjectSettings]):
    Settings = ObjectSettings
    capabilities = frozenset(
        {
            Capability.MANY_PHASES,
            Capability.SEVERAL_IMAGES,
            Capability.NUMBERS,
            Capability.SLICE_TO_VOLUME,
            Capability.PERIODIC,
            Capability.EXACT_FRACTION,
            Capability.ANY_FRACTION,
        }
    )
    bytes_per_voxel = 22
    by_slices = True

    @classmethod
    def designed(cls, settings: ObjectSettings, options: FitOptions) -> Material:
        if isinstance(fraction := options.fraction, str):
            raise ReconError("With no image, the objects need their fraction. Add one, such as fraction=0.2.")
        medium_of(settings.given).require(fraction)
        if fraction + settings.binder >= 1:
            raise ReconError(
                f"The objects leave no pores beside method.binder={settings.binder:g}. Lower it."
            )
        fractions = np.trim_zeros(np.array([1 - fraction - settings.binder, fraction, settings.binder]))
        shape = options.shape if len(options.shape or ()) == 3 else (max(options.shape or [USUAL_SIDE]),) * 3
        size, values = one_an_axis(options.read.voxel_size, 3), np.arange(len(fractions), dtype=np.uint8)
        return Material(values, fractions, 1, shape or (), size, is_phase_chosen=False, is_designed=True)

    @classmethod
    def learn(cls, data: TrainingSet, settings: ObjectSettings, context: FitContext) -> Arrays:
        phases = data.material.phases
        if data.material.is_designed:
            order = np.roll(np.arange(phases), -1)
            return ObjectFit([Match(medium_of(settings.given))], order, np.zeros(phases)).to_arrays()
        if settings.binder:
            raise ReconError("method.binder is for objects with no image. An image has its own phases.")
        fit = ObjectFit.of(data, settings.given, settings.search_steps, settings.search_side, context)
        first, *others = fit.order
        fit.order[1:] = sorted(others, key=lambda phase: -_share_beside(data, phase, first))
        return fit.to_arrays()

    @classmethod
    def check(cls, material: Material, settings: ObjectSettings, spec: SampleSpec) -> None:
        if material.is_designed:
            medium = medium_of(settings.given)
            medium.require((material.fractions if spec.fractions is None else spec.fractions)[1])
            cubes = math.prod(spec.shape) / math.prod(medium.radius[-len(spec.shape) :])
            require_memory(
                BYTES_A_CUBE * cubes, "So many objects", "Raise method.radius, or lower the shape."
            )

    def fitted(self) -> set[str]:
        return {"fraction"} if self.material.is_designed else super().fitted() | {"orientation"}

    def draw(self, spec: SampleSpec, index: int) -> np.ndarray:
        rng, (medium, is_phase, _), order = spec.rng(index), self.fit.best, self.fit.order
        fractions = self.material.fractions if spec.fractions is None else spec.fractions
        if not np.allclose(fractions, self.material.fractions):
            medium.require(self.fit.best.share(fractions[order[0]]))
        least = np.minimum(LEAST_RADII * np.array(medium.radius[-len(spec.shape) :]), USUAL_SIDE)
        is_whole = spec.periodic or spec.fractions is not None
        shape = spec.shape if is_whole else tuple(np.maximum(spec.shape, least).astype(int).tolist())
        counts = whole_counts(fractions, int(np.prod(shape)))[order]
        labels = medium.labels(shape, counts, is_phase, rng, spec.periodic)
        return np.asarray(order.astype(np.uint8)[labels[tuple(map(slice, spec.shape))]])


def _share_beside(data: TrainingSet, phase: int, other: int) -> float:
    """Of the voxels of `phase`, those that have `other` next in their row."""
    beside = sum(
        np.count_nonzero((image[..., 1:] == phase) & (image[..., :-1] == other)) for image in data.images
    )
    return float(beside / data.material.fractions[phase])
