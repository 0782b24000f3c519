"""What a method can and cannot do."""

from enum import Enum

from recon.data.training_set import TrainingSet


class Capability(Enum):
    """What a method may list in its `capabilities`. A job that needs another is refused before the fit.

    Each value completes the sentence "this method can …".

    Examples
    --------
    >>> Capability.PERIODIC.value
    'make periodic samples'
    """

    MANY_PHASES = "learn more than two phases"
    SEVERAL_IMAGES = "learn from several images"
    CONDITIONS = "learn conditions"
    GREY = "learn grey images"
    CURVES = "build a material from curves alone"
    NUMBERS = "build a material from numbers alone"
    SLICE_TO_VOLUME = "make 3D samples from 2D images"
    PERIODIC = "make periodic samples"
    KNOWN = "honour known voxels"
    EXACT_FRACTION = "keep the fraction exact"
    ANY_FRACTION = "make samples of another fraction"
    PAIRED_FRACTIONS = "mirror the fractions of its samples in pairs"
    TARGETS = "steer its samples to a target"
    PROFILES = "give its samples a profile"


def needed_to_learn(data: TrainingSet) -> list[Capability]:
    wanted = {
        Capability.CURVES: data.curves is not None,
        Capability.SLICE_TO_VOLUME: data.material.normals is not None,
        Capability.MANY_PHASES: data.material.phases > 2 and not data.material.is_grey,
        Capability.SEVERAL_IMAGES: len(data.images) > 1,
    }
    return [capability for capability, is_needed in wanted.items() if is_needed]
