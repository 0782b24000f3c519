"""From what a user gives to a checked fit: which method, which settings, which data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from recon import config
from recon.config import Options
from recon.errors import ReconError
from recon.image import Microstructure, as_image
from recon.image.segmentation import as_phases, kind_of
from recon.methods import registry
from recon.methods.abilities import Ability, require
from recon.methods.curves import holds_curves, read_curves
from recon.methods.material import TrainingSet
from recon.methods.model import Model, Workshop
from recon.methods.pair import Pair
from recon.methods.request import Request
from recon.methods.tracking import Tracker
from recon.methods.upscaler import Upscaler
from recon.progress import log
from recon.resources import resolve_device, sharing_cores, usable_gpus

DEFAULT_FACTOR = 4


@dataclass(frozen=True)
class Plan:
    options: Options
    method: str
    settings: config.Settings
    images: list[Microstructure]  # As the method will learn them: segmented, or grey.
    data: TrainingSet

    @classmethod
    def of(cls, sources: Sequence[Any], keys: Mapping[str, Any]) -> "Plan":
        if not sources:
            raise ReconError("There is nothing to learn from. Give an image, such as example:sandstone.")
        general = config.compose(config.without_method(keys))
        has_curves = holds_curves(sources[0])
        if has_curves and len(sources) > 1:
            raise ReconError("Curves stand alone. Give one file of them, or only images.")
        images = [] if has_curves else [as_image(source, general.read) for source in sources]
        lifts = len(general.shape or ()) == 3 or general.normals
        options = config.compose(keys, "anneal" if has_curves or (lifts and images[0].ndim == 2) else None)
        method = options.method["name"]
        learns_grey = Ability.GREY in registry.model_class(method).abilities
        settings = registry.settings_of(method, options.method)
        if has_curves:
            data = read_curves(sources[0], options)
        elif learns_grey and options.read.threshold is None and kind_of(images[0]) == "grey":
            data = TrainingSet.of_grey(images, options.normals)
        else:
            images = [as_phases(image, options.read) for image in images]
            data = TrainingSet.of(images, options.phase, options.normals)
        require(method, data.needs())
        return cls(options, method, settings, images, data)

    def request(self) -> Request:
        """The samples that the options ask for, if the method can draw them."""
        return registry.model_class(self.method).accept(
            self.method, self.data.material, self.settings, self.options
        )

    def fit(self, tracker: Tracker, checkpoints: str | None = None) -> Model:
        workshop = workshop_for(self.options, tracker, checkpoints)
        with sharing_cores():
            return registry.model_class(self.method).fit(self.method, self.data, self.settings, workshop)


@dataclass(frozen=True)
class UpscalingPlan:
    options: Options
    method: str
    settings: config.Settings
    pair: Pair

    @classmethod
    def of(cls, high: Any, low: Any, scan: Microstructure | None, keys: Mapping[str, Any]) -> "UpscalingPlan":
        """`high` and `low` are the training pair, and `scan` what is to be enlarged, if that is known."""
        options = config.compose(keys)
        method = options.method["name"]
        kind = registry.upscaler_class(method)
        fine, coarse = as_image(high), None if low is None else as_image(low)
        if kind.learns_grey and options.read.threshold is None and kind_of(fine) == "grey":
            data = TrainingSet.of_grey([fine], None)
        else:
            data = TrainingSet.of([as_phases(fine, options.read)], options.phase)
        factor = options.factor or _factor(fine, coarse, scan)
        if scan is not None:
            kind.accept(data.material, factor, scan, options)
        pair = Pair.of(data, coarse, factor, options.degradation, scan, options.seed)
        return cls(options, method, registry.settings_of(method, options.method), pair)

    def fit(self, tracker: Tracker, checkpoints: str | None = None) -> Upscaler:
        workshop = workshop_for(self.options, tracker, checkpoints)
        with sharing_cores():
            return registry.upscaler_class(self.method).fit(self.method, self.pair, self.settings, workshop)


def _factor(fine: Microstructure, coarse: Microstructure | None, scan: Microstructure | None) -> int:
    factor = DEFAULT_FACTOR
    if coarse is not None:
        factor = round(fine.shape[-1] / coarse.shape[-1])
    elif scan is not None and scan.voxel_size and fine.voxel_size:
        factor = round(scan.voxel_size[-1] / fine.voxel_size[-1])
    if not 2 <= factor <= 10:
        raise ReconError(
            f"The images differ by a factor of {factor}. Give factor= a whole number from 2 to 10."
        )
    log.info("The factor is %d. Change it with factor=.", factor)
    return factor


def workshop_for(options: Options, tracker: Tracker, checkpoints: str | None = None) -> Workshop:
    trainer = options.trainer
    if trainer.accelerator == "cuda" and not usable_gpus(1):
        raise ReconError(f"trainer={trainer.name} needs GPUs, and torch can use none. Use trainer=ddp_cpu.")
    return Workshop(options.seed, resolve_device(options.device), trainer, tracker, checkpoints)
