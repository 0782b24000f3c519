"""From what a user gives to a checked fit: which method, which settings, which data."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from recon import config, idle_keys
from recon.config.options import FitOptions, FitUpscalerOptions, TrainingOptions
from recon.data.curves import holds_curves, read_curves
from recon.data.dataset import Dataset
from recon.data.pair import Pair
from recon.data.table import is_table
from recon.data.training_set import TrainingSet
from recon.errors import ReconError, by, warn
from recon.evaluation import slice_limits
from recon.image import Microstructure, as_image
from recon.image.microstructure import number
from recon.image.scale import with_square_pixels
from recon.methods import registry
from recon.methods.core.capabilities import Capability, needed_to_learn
from recon.methods.core.fitted import Fitted
from recon.methods.core.model import Model
from recon.methods.core.upscaler import Upscaler
from recon.methods.defaults import Default, default_for
from recon.methods.sampling.refining import with_curves
from recon.progress import log
from recon.resources import sharing_cores, using_device
from recon.training.context import FitContext
from recon.training.seeding import seeded_globally

DEFAULT_FACTOR = 4
F = TypeVar("F", bound=Fitted[Any])


@dataclass(frozen=True)
class FitSpec:
    """A fit that has been checked and can start."""

    options: FitOptions
    method: str
    settings: config.Settings
    images: list[Microstructure]  # As the method will learn them: segmented, or grey.
    data: TrainingSet
    default: Default | None  # None if the method was named.
    dataset: Dataset  # With the images that are held out.
    is_whole: bool  # Whether `images` are all that is not held out.

    @classmethod
    def of(cls, sources: Sequence[Any], general: FitOptions, keys: Mapping[str, Any]) -> "FitSpec":
        """The method comes from `keys` and from the images, and all else from `general`."""
        if not sources:
            return cls._designed(general, keys)
        has_curves = not is_table(sources[0]) and holds_curves(sources[0])
        if has_curves and len(sources) > 1:
            raise ReconError("Curves stand alone. Give one file of them, or only images.")
        dataset = Dataset([]) if has_curves else Dataset.of(sources, general.read)
        images, conditions, is_whole = dataset.learnt().excerpt()
        is_volume = bool(len(general.shape or ()) == 3 or general.normals)
        is_from_slices = is_volume and not has_curves and images[0].ndim == 2
        default = default_for(images, is_from_slices, keys, bool(dataset.names))
        options = general.model_copy(update={"method": _method_block(keys, default)})
        method = options.method["name"]
        kind = registry.model_class(method)
        idle_keys.warn_for_method(options, kind.trains_networks, sources)
        _check_parts(options, kind.trains_networks)
        settings = config.method_settings(kind.Settings, method, options.method)
        if dataset.names and Capability.CONDITIONS not in kind.capabilities:
            conditions = []
            warn(
                f"method={method} learns no conditions, so it takes all the images as one material, whatever "
                f"their {' and '.join(dataset.names)}. method=flow learns them."
            )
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
                conditions,
            )
            data = data.with_conditions_of(dataset.learnt())
        registry.require(method, kind, needed_to_learn(data))
        if (
            is_from_slices or (kind.by_slices and images and images[0].ndim == 2)
        ) and not data.material.is_grey:
            phase = data.material.values[data.material.phase]
            slice_limits.warn_of(slice_limits.doubts(images, phase, options.normals))
        return cls(options, method, settings, images, data, default, dataset, is_whole)

    @classmethod
    def _designed(cls, general: FitOptions, keys: Mapping[str, Any]) -> "FitSpec":
        """From the method's keys alone."""
        options = general.model_copy(update={"method": config.method_block(keys, None)})
        kind = registry.model_class(method := options.method["name"])
        settings = config.method_settings(kind.Settings, method, options.method)
        data = TrainingSet(kind.designed(settings, options), [])
        idle_keys.warn_for_method(options, kind.trains_networks, [])
        return cls(options, method, settings, [], data, None, Dataset([]), True)

    @property
    def arrays(self) -> Sequence[np.ndarray]:
        """All that is learnt from."""
        return self.data.arrays()

    @property
    def coverage(self) -> str | None:
        """In words, if the method is not to see all that it was given."""
        if self.is_whole or registry.model_class(self.method).streams_images:
            return self.data.coverage
        largest = max(self.images, key=lambda image: image.size)
        return (
            f"The dataset is large, so the fit learns from {len(self.images)} of its "
            f"{len(self.dataset.learnt().entries)} images, and from up to {by(largest.shape)} voxels of each."
        )

    @property
    def settings_of_fit(self) -> config.Settings:
        kind = registry.model_class(self.method)
        return kind.settings_of_fit(self.settings, config.method_settings(kind.Settings, self.method, {}))

    def fit(self, context: FitContext) -> Model:
        return self.for_sampling(self.learnt(context))

    def learnt(self, context: FitContext) -> Model:
        """With `settings_of_fit`."""
        kind, settings = registry.model_class(self.method), self.settings_of_fit
        data = self.data
        if kind.streams_images and not self.is_whole:
            data = data.with_all_of(self.dataset.learnt(), self.images[0], self.options.read)
        with _learning(self.method, context):
            arrays = kind.learn(data, settings, context)
            model = kind(self.method, settings, self.data.material, arrays)
            return with_curves(_with_parts(model, context), self.data)

    def for_sampling(self, learnt: Model) -> Model:
        model = learnt if learnt.settings == self.settings else learnt.with_sampling(self.settings)
        model.settings = self.settings
        return model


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
        _check_parts(options, kind.trains_networks)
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
        kind = registry.upscaler_class(self.method)
        with _learning(self.method, context):
            return _with_parts(kind.fit(self.method, self.pair, self.settings, context), context)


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


@contextmanager
def _learning(method: str, context: FitContext) -> Iterator[None]:
    if context.trainer.model_extra or context.callbacks:
        from recon.training.configured import check

        check(context)
    is_own = bool(context.parts) or not registry.is_built_in(method)
    seeding = seeded_globally(context.seed, [context.device]) if is_own else nullcontext()
    with sharing_cores(), using_device(context.device), seeding:
        yield


def _with_parts(model: F, context: FitContext) -> F:
    if not context.parts.networks:
        return model
    from recon.methods.core.tensors import arrays_of_parts

    model.arrays = arrays_of_parts(context.parts) | model.arrays
    return model.attach(context.parts.networks)


def _check_parts(options: TrainingOptions, trains_networks: bool) -> None:
    method = options.method["name"]
    if (parts := config.parts_in(options.method)) and not (trains_networks and registry.is_built_in(method)):
        raise ReconError(f"method={method} has no {min(parts)} that the config can replace. Leave that out.")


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
