"""From what a user gives to a checked fit: which method, which settings, which data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from recon import config, idle_keys
from recon.config.options import FitOptions, FitUpscalerOptions
from recon.data.curves import holds_curves, read_curves
from recon.data.pair import Pair
from recon.data.training_set import TrainingSet
from recon.errors import ReconError
from recon.evaluation import slice_limits
from recon.image import Microstructure, as_image
from recon.image.microstructure import number
from recon.image.reading import as_images
from recon.image.scale import with_square_pixels
from recon.methods import registry
from recon.methods.core.capabilities import Capability, needed_to_learn
from recon.methods.core.model import Model
from recon.methods.core.upscaler import Upscaler
from recon.methods.defaults import Default, default_for
from recon.methods.sampling.refining import with_curves
from recon.progress import log
from recon.resources import sharing_cores, using_device
from recon.training.context import FitContext

DEFAULT_FACTOR = 4


@dataclass(frozen=True)
class FitSpec:
    """A fit that has been checked and can start."""

    options: FitOptions
    method: str
    settings: config.Settings
    images: list[Microstructure]  # As the method will learn them: segmented, or grey.
    data: TrainingSet
    default: Default | None  # None if the method was named.

    @classmethod
    def of(cls, sources: Sequence[Any], general: FitOptions, keys: Mapping[str, Any]) -> "FitSpec":
        """The method comes from `keys` and from the images, and all else from `general`."""
        if not sources:
            raise ReconError("There is nothing to learn from. Give an image, such as example:sandstone.")
        has_curves = holds_curves(sources[0])
        if has_curves and len(sources) > 1:
            raise ReconError("Curves stand alone. Give one file of them, or only images.")
        images = [] if has_curves else as_images(sources, general.read)
        is_volume = bool(len(general.shape or ()) == 3 or general.normals)
        is_from_slices = is_volume and not has_curves and images[0].ndim == 2
        default = default_for(images, is_from_slices, keys)
        options = general.model_copy(update={"method": _method_block(keys, default)})
        method = options.method["name"]
        kind = registry.model_class(method)
        idle_keys.warn_for_method(options, kind.trains_networks, sources)
        settings = config.method_settings(kind.Settings, method, options.method)
        if has_curves:
            data = read_curves(sources[0], options)
        else:
            if images[0].ndim == 2 and (is_volume or kind.by_slices):
                images = with_square_pixels(images, options.normals)
            data, images = TrainingSet.prepare(
                images,
                options,
                options.normals,
                Capability.GREY in kind.capabilities and options.method.get("grey") is not False,
                kind.learns_around_outside,
                Capability.SEVERAL_IMAGES in kind.capabilities,
            )
        registry.require(method, kind, needed_to_learn(data))
        if is_from_slices and not data.material.is_grey:
            phase = data.material.values[data.material.phase]
            slice_limits.warn_of(slice_limits.doubts(images, phase, options.normals))
        return cls(options, method, settings, images, data, default)

    @property
    def arrays(self) -> Sequence[np.ndarray]:
        """All that is learnt from."""
        return self.data.arrays()

    def fit(self, context: FitContext) -> Model:
        _check_lightnings_keys(context)
        with sharing_cores(), using_device(context.device):
            kind = registry.model_class(self.method)
            arrays = kind.learn(self.data, self.settings, context)
            return with_curves(kind(self.method, self.settings, self.data.material, arrays), self.data)


@dataclass(frozen=True)
class UpscalerFitSpec:
    """The same, for `recon upscale`."""

    options: FitUpscalerOptions
    method: str
    settings: config.Settings
    pair: Pair
    default: Default | None

    @classmethod
    def of(
        cls,
        high: Any,
        low: Any,
        scan: Microstructure | None,
        general: FitUpscalerOptions,
        keys: Mapping[str, Any],
    ) -> "UpscalerFitSpec":
        """`high` and `low` are the training pair, and `scan` what is to be enlarged, if that is known."""
        fine, coarse = _training_image(high, general), None
        default = default_for([fine], False, keys)
        options = general.model_copy(update={"method": _method_block(keys, default)})
        method = options.method["name"]
        kind = registry.upscaler_class(method)
        idle_keys.warn_for_method(options, kind.trains_networks, [high], has_twin=low is not None)
        if low is not None:  # The fine image says what is outside, for both.
            coarse = as_image(low, config.compose({"read.outside": "none"}).read)
        factor = options.factor or _factor(fine, coarse, scan)
        if coarse is not None and fine.inside is not None:
            cells = [(-(-part.start // factor), part.stop // factor) for part in fine.box]
            coarse = coarse[tuple(slice(*ends) for ends in cells)]
            fine = fine[tuple(slice(factor * start, factor * stop) for start, stop in cells)]
        learns_grey = kind.learns_grey and options.method.get("grey") is not False
        data, _ = TrainingSet.prepare([fine], options, None, learns_grey)
        if scan is not None:
            kind.check_scan(data.material, factor, scan)
        pair = Pair.of(data, coarse, factor, options.degradation, scan, options.seed)
        settings = config.method_settings(kind.Settings, method, options.method)
        return cls(options, method, settings, pair, default)

    @property
    def arrays(self) -> Sequence[np.ndarray]:
        return [self.pair.low, *self.pair.data.images]

    def fit(self, context: FitContext) -> Upscaler:
        _check_lightnings_keys(context)
        with sharing_cores(), using_device(context.device):
            return registry.upscaler_class(self.method).fit(self.method, self.pair, self.settings, context)


def _method_block(keys: Mapping[str, Any], default: Default | None) -> dict[str, Any]:
    """Results are grey only for those who ask. A stored config names its method, so it has to say so."""
    block = config.method_block(keys, default and default.method)
    return block | {"grey": bool(block["grey"])} if default and "grey" in block else block


def _training_image(source: Any, options: FitUpscalerOptions) -> Microstructure:
    """The `read` block describes the scan. Only a value that marks the outside does so here too."""
    outside = options.read.outside
    image = as_image(source, config.compose({"read.outside": "none" if outside == "none" else None}).read)
    marks = [value for value in image.values[:256].tolist() if str(number(value)) == str(outside)]
    return image.changed(inside=np.asarray(image) != marks[0]) if marks else image


def _check_lightnings_keys(context: FitContext) -> None:
    if context.trainer.model_extra or context.callbacks:
        from recon.training.configured import check

        check(context)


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
