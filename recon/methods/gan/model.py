"""`method=dcgan` and `method=slicegan`, with the analyses of the DCGAN's paper."""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from recon import config, progress
from recon.data.encoding import PhaseEncoder, slices_of
from recon.data.material import Material
from recon.data.training_set import TrainingSet
from recon.errors import ReconError, by
from recon.image import Microstructure, as_image
from recon.methods.core.arrays import Arrays, prefixed, under
from recon.methods.core.capabilities import Capability
from recon.methods.core.fractions import match_fractions
from recon.methods.core.model import Model
from recon.methods.core.sample_spec import FREE, SampleSpec
from recon.methods.core.tensors import arrays_of, custom_arrays, loaded, seeded
from recon.methods.gan import tiles
from recon.methods.gan.conditioning import condition
from recon.methods.gan.grains import GrainGenerator, TextureDiscriminator
from recon.methods.gan.networks import BaseGenerator, Discriminator, Generator
from recon.methods.gan.settings import GanSettings
from recon.reporting.page import Picture, Section
from recon.reporting.pictures import greys, middle_slice
from recon.training.context import FitContext

if TYPE_CHECKING:
    from recon.methods.gan.module import GANModule

CALIBRATION_SIDE = {2: 1024, 3: 256}


class Dcgan(Model[GanSettings]):
    Settings = GanSettings
    capabilities = frozenset(Capability) - {
        Capability.CONDITIONS,
        Capability.TARGETS,
        Capability.PROFILES,
        Capability.CURVES,
        Capability.SLICE_TO_VOLUME,
        Capability.ANY_FRACTION,
        Capability.PAIRED_FRACTIONS,
    }
    bytes_per_voxel = 4

    @classmethod
    def learn(cls, data: TrainingSet, settings: GanSettings, context: FitContext) -> Arrays:
        from recon.methods.gan.fitting import train_gan

        module = train_gan(data, settings, context, cls.by_slices)
        return cls._calibrated(module, settings, context.device, settings.largest_trial)

    @classmethod
    def from_module(cls, module: "GANModule", data: TrainingSet | None) -> Self:
        method, about = "slicegan" if cls.by_slices else "dcgan", module.hparams.data
        default = config.method_settings(
            GanSettings, method, {"patch": about["patch"], "batch": about["batch_size"]}
        )
        settings = module.as_settings(default)
        if module.has_custom_generator:
            settings = settings.model_copy(update={"doublings": None})
        arrays = cls._calibrated(module, settings, str(module.device), 2 * module.validation_side)
        model = cls(method, settings, data.material if data else module.material, arrays)
        return model.attach({"generator": module.generator} if module.has_custom_generator else {})

    @classmethod
    def _calibrated(
        cls, module: "GANModule", settings: GanSettings, device: str, largest_side: int
    ) -> Arrays:
        """The model's arrays: the networks' weights, and what gives its samples the image's histogram."""
        generator = module.for_sampling()[0].cpu()
        layout = np.array([module.doublings, module.patch, len(module.discriminators)])
        model = cls("", settings, module.material, {"layout": layout})
        if module.has_custom_generator:
            model.arrays |= custom_arrays({"generator": generator})
            model.attach({"generator": generator})
        else:
            model.arrays |= prefixed("generator/", arrays_of(generator))
        if not module.has_custom_discriminators:
            model.arrays |= prefixed("critics/", arrays_of(module.discriminators))
        with progress.stage("calibrate"):
            return model.arrays | {
                "calibration": model._calibrate(device, largest_side, module.hparams.data["seed"])
            }

    @classmethod
    def check(cls, material: Material, settings: GanSettings, spec: SampleSpec) -> None:
        if material.is_grey and spec.fractions is not None:
            raise ReconError(
                "A grey image has no fraction to keep. Leave fraction out, or add read.threshold=otsu."
            )
        _check_periodic(spec, 2 ** (settings.doublings or 3))

    def fitted(self) -> set[str]:
        settings = self.settings
        steering = [
            (settings.calibrate, ["fraction", *["grey_histogram"] * self.material.is_grey]),
            (settings.covariance_weight, ["fraction", "s2", "surface"]),
            (settings.keep_best, ["fraction", "s2", "surface", "lineal_path", "chords"]),
            (self._has_grains, ["tortuosity", "conductivity"]),
        ]
        return {name for is_on, names in steering if is_on for name in names}

    def draw(self, spec: SampleSpec, index: int) -> np.ndarray:
        rng, known = spec.rng(index), spec.known
        generator = self._generator_on(spec.device)
        _check_periodic(spec, generator.stride)
        # A slicegan's 2D sample is one slice of a volume.
        shape = (
            *[generator.stride if spec.periodic else 1] * (generator.ndim - len(spec.shape)),
            *spec.shape,
        )
        field = tiles.latent_field(generator, shape, spec.periodic, rng).to(spec.device)
        if known is not None:
            fixed = np.full(shape, FREE, np.uint8)
            fixed[(0,) * (len(shape) - known.ndim)] = known
            field = condition(
                generator, field, fixed, self._encoder, self._calibration.to(field.device), self.settings
            )
        labels = self._render(generator, field, shape)[(0,) * (len(shape) - len(spec.shape))]
        if known is not None and (is_known := known != FREE).any():
            gap = np.abs(labels[is_known].astype(int) - known[is_known])
            honoured = float(np.mean(gap <= 0.05 * self.material.phases * self.material.is_grey))
            spec.tracker.log(index, {"known/honoured": honoured})
            progress.log.info(
                "Sample %d honours %.1f %% of the known voxels; the rest are overwritten.",
                index,
                100 * honoured,
            )
            labels[is_known] = known[is_known]
        if spec.fractions is not None:
            match_fractions(
                labels, spec.fractions, rng, spec.periodic, None if known is None else known == FREE
            )
        return labels

    def interpolate(
        self, steps: int = 5, shape: int | Sequence[int] = 64, seed: int = 0
    ) -> list[Microstructure]:
        """Images on the way from one latent field to another. A smooth change speaks against memorising.

        The way is a quarter circle, since the straight one passes through fields of too little variance.
        """
        generator, rng = self._generator_on("cpu"), np.random.default_rng(seed)
        sides = tuple(np.broadcast_to(shape, generator.ndim).tolist())
        start, end = (tiles.latent_field(generator, sides, False, rng) for _ in range(2))
        fields = (np.cos(angle) * start + np.sin(angle) * end for angle in np.linspace(0, np.pi / 2, steps))
        return [
            self.material.to_microstructure(self._render(generator, field, sides), f"step_{k}")
            for k, field in enumerate(fields)
        ]

    @torch.no_grad()
    def realism(self, samples: Sequence[Any]) -> list[float]:
        """The discriminator's mean chance that each sample is real. Sort by it to rank them."""
        discriminators, scores = self._discriminators(), []
        for sample in samples:
            images = self._encoder.encode(as_image(sample).labels(self.material.values)[None])
            verdicts = [
                discriminator(view).sigmoid().mean()
                for discriminator, view in zip(discriminators, self._views(images), strict=True)
            ]
            scores.append(float(torch.stack(verdicts).mean()))
        return scores

    @torch.no_grad()
    def activations(self, seed: int = 0) -> dict[str, np.ndarray]:
        """For each layer of both networks, a picture: middle slices of its first channels, side by side."""
        generator, discriminator = (self._generator_on("cpu"), self._discriminators()[0])
        field = tiles.latent_field(generator, (64,) * generator.ndim, False, np.random.default_rng(seed))
        if not isinstance(generator, Generator | GrainGenerator):
            raise ReconError("Only the default generator can show its layers.")
        made = list(generator.layers(field[None]))
        seen = discriminator.layers(self._views(self._encoder.activate(made[-1]))[0])
        return {
            f"{name} {k}": np.hstack(
                [greys(p := middle_slice(channel), p.min(), p.max()) for channel in units[0, :4].numpy()]
            )
            for name, layers in (("generator", made), ("discriminator", seen))
            for k, units in enumerate(layers, 1)
        }

    def illustrate(self, samples: Sequence[Microstructure]) -> list[Section]:
        if self.networks:
            return []
        shots = [Picture.of(pixels, name, 64 / len(pixels)) for name, pixels in self.activations().items()]
        return [Section("Inside the networks", "The first channels of each layer.", rows=[shots])]

    @property
    def _has_grains(self) -> bool:
        return "generator/sharpness" in self.arrays

    @cached_property
    def _encoder(self) -> PhaseEncoder:
        return PhaseEncoder(self.material)

    @cached_property
    def _calibration(self) -> Tensor:
        return torch.tensor(self.arrays["calibration"])

    def _generator_on(self, device: str) -> BaseGenerator:
        progress.note_device(device)
        if "generator" in self.networks:
            return cast(BaseGenerator, copy.deepcopy(self.networks["generator"]).to(device))
        settings, ndim = self.settings, 3 if self.by_slices else self.material.ndim
        with seeded(0):
            sizes = settings.latent, settings.width, int(self.arrays["layout"][0])
            channels = self._encoder.channels
            generator = (
                GrainGenerator(*sizes, [1.0] * channels)
                if self._has_grains
                else Generator(ndim, *sizes, channels)
            )
        return loaded(generator, under("generator/", self.arrays)).to(device)

    def _discriminators(self) -> Any:
        if not (weights := under("critics/", self.arrays)):
            raise ReconError("A model does not keep discriminators of your own. Use those of the module.")
        (_, patch, count), settings = self.arrays["layout"].tolist(), self.settings
        sizes = (
            self.material.ndim,
            self._encoder.channels,
            settings.critic_width,
            patch,
            settings.normalisation,
        )
        with seeded(0):
            if self._has_grains:
                return loaded(nn.ModuleList([TextureDiscriminator(*sizes[1:3])]), weights)
            return loaded(nn.ModuleList(Discriminator(*sizes) for _ in range(count)), weights)

    def _views(self, images: Tensor) -> list[Tensor]:
        count = int(self.arrays["layout"][2])
        if not self.by_slices or images.ndim == 4:
            return [images] * count
        side = min(images.shape[2:])
        cube = images[..., :side, :side, :side]
        return [slices_of(cube, (axis,) if count > 1 else (0, 1, 2)) for axis in range(count)]

    def _blocks(
        self, generator: BaseGenerator, field: Tensor, shape: tuple[int, ...]
    ) -> Iterator[tuple[tiles.Window, Tensor]]:
        for window in tiles.windows(generator, shape, self.settings.tile * (4 if len(shape) == 2 else 1)):
            yield window, tiles.logits_in(generator, field, window)

    def _render(self, generator: BaseGenerator, field: Tensor, shape: tuple[int, ...]) -> np.ndarray:
        labels = np.empty(shape, np.uint8)
        for window, logits in self._blocks(generator, field, shape):
            labels[window] = self._encoder.decode(logits, self._calibration.to(field.device)).cpu().numpy()
        return labels

    def _calibrate(self, device: str, largest_side: int, seed: int) -> np.ndarray:
        if not self.settings.calibrate:
            return self._encoder.uncalibrated().numpy()
        generator = self._generator_on(device)
        shape = (
            min(CALIBRATION_SIDE[generator.ndim], 3 * max(self.material.shape), largest_side),
        ) * generator.ndim
        # The fraction of one sample of coarse grains is several percent off their mean.
        count, rng = max(generator.stride**2 // 32, 1) if self._has_grains else 1, np.random.default_rng(seed)
        fields = (tiles.latent_field(generator, shape, False, rng).to(device) for _ in range(count))
        logits = [
            block.flatten(1)[:, ::7].clone()
            for field in fields
            for _, block in self._blocks(generator, field, shape)
        ]
        return self._encoder.calibrate(torch.cat(logits, 1)).numpy()


class SliceGan(Dcgan):
    capabilities = Dcgan.capabilities | {Capability.SLICE_TO_VOLUME}
    by_slices = True


def _check_periodic(spec: SampleSpec, stride: int) -> None:
    if spec.periodic and any(side % stride for side in spec.shape):
        nearest = by(max(round(side / stride), 1) * stride for side in spec.shape)
        raise ReconError(
            f"A periodic sample of this network has sides that are multiples of {stride}. "
            f"Try shape={nearest}."
        )
