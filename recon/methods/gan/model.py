"""`method=dcgan` and `method=slicegan`, with the analyses of the DCGAN's paper."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from recon import descriptors, progress
from recon.errors import ConvergenceError, ReconError, by, warn
from recon.evaluation.pictures import greys, middle_slice
from recon.evaluation.report import Picture, Section
from recon.image import Microstructure, as_image
from recon.methods.abilities import Ability
from recon.methods.fractions import match_fractions
from recon.methods.gan import tiles
from recon.methods.gan.conditioning import condition
from recon.methods.gan.crops import Viewpoint, viewpoints
from recon.methods.gan.networks import Discriminator, Generator
from recon.methods.gan.palette import Palette
from recon.methods.gan.settings import GanSettings
from recon.methods.material import Material, TrainingSet
from recon.methods.model import Arrays, Model, Workshop, prefixed, under
from recon.methods.request import FREE, Request
from recon.methods.tensors import arrays_of, seeded, tensors_of

LEAST_SIDE = 16
FINE_TEXTURE = 3.0  # A correlation length in voxels, below which the latent grid must be finer.
CALIBRATION_SIDE = {2: 1024, 3: 256}


class Dcgan(Model[GanSettings]):
    Settings = GanSettings
    abilities = frozenset(Ability) - {Ability.CURVES, Ability.LIFT, Ability.ANY_FRACTION}
    bytes_per_voxel = 4

    @classmethod
    def learn(cls, data: TrainingSet, settings: GanSettings, workshop: Workshop) -> Arrays:
        from recon.methods.gan.game import Game
        from recon.methods.training import train

        material = data.material
        if cls.by_slices and material.ndim == 3:
            raise ReconError("method=slicegan learns from 2D images. Give slices, or use method=dcgan.")
        data.require_side(settings.patch or LEAST_SIDE)
        usual = 64 if material.ndim == 2 and not cls.by_slices else 32
        patch = settings.patch or min(usual, 1 << data.shortest_side.bit_length() - 1)
        views = viewpoints(data, cls.by_slices)
        arrays = {"layout": np.array([settings.doublings or _doublings(data), patch, len(views)])}
        networks = cls("", settings, material, arrays)._networks(workshop.seed)
        game = Game(*networks, views, Palette(material), patch, settings)
        train(game, workshop)
        if all(game.history("collapsed")):
            raise ConvergenceError(
                "The generator collapsed: its samples repeat one pattern. "
                "Try another seed, or a lower method.learning_rate."
            )
        if game.history("collapsed")[-1]:
            warn("The generator collapsed late in its training. The best one from before that is kept.")
        if game.finished:
            progress.log.info("The fit stopped at step %d, on method.max_seconds.", game.step)
        arrays |= prefixed("generator/", arrays_of(game.best)) | prefixed("critics/", arrays_of(game.critics))
        with progress.stage("calibrate"):
            return arrays | {"calibration": cls("", settings, material, arrays)._calibrate(workshop)}

    @classmethod
    def check(cls, material: Material, settings: GanSettings, request: Request) -> None:
        if material.is_grey and request.fractions is not None:
            raise ReconError(
                "A grey image has no fraction to keep. Leave fraction out, or add read.threshold=otsu."
            )
        stride = 2 ** (settings.doublings or 3)
        if request.periodic and any(side % stride for side in request.shape):
            nearest = by(max(round(side / stride), 1) * stride for side in request.shape)
            raise ReconError(
                f"A periodic sample of this network has sides that are multiples of {stride}. "
                f"Try shape={nearest}."
            )

    def draw(self, request: Request, index: int) -> np.ndarray:
        rng, known = request.rng(index), request.known
        generator = self._generator_on(request.device)
        # A slicegan's 2D sample is one slice of a volume.
        shape = (
            *[generator.stride if request.periodic else 1] * (generator.ndim - len(request.shape)),
            *request.shape,
        )
        field = tiles.latent_field(generator, shape, request.periodic, rng).to(request.device)
        if known is not None:
            fixed = np.full(shape, FREE, np.uint8)
            fixed[(0,) * (len(shape) - known.ndim)] = known
            field = condition(
                generator, field, fixed, self._palette, self._calibration.to(field.device), self.settings
            )
        labels = self._render(generator, field, shape)[(0,) * (len(shape) - len(request.shape))]
        if known is not None and (is_known := known != FREE).any():
            gap = np.abs(labels[is_known].astype(int) - known[is_known])
            honoured = float(np.mean(gap <= 0.05 * self.material.phases * self.material.is_grey))
            request.tracker.log(index, {"known/honoured": honoured})
            progress.log.info(
                "Sample %d honours %.1f %% of the known voxels; the rest are overwritten.",
                index,
                100 * honoured,
            )
            labels[is_known] = known[is_known]
        if request.fractions is not None:
            match_fractions(
                labels, request.fractions, rng, request.periodic, None if known is None else known == FREE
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
            self.material.dress(self._render(generator, field, sides), f"step_{k}")
            for k, field in enumerate(fields)
        ]

    @torch.no_grad()
    def realism(self, samples: Sequence[Any]) -> list[float]:
        """The discriminator's mean chance that each sample is real. Sort by it to rank them."""
        critics, scores = self._trained("critics/", self._networks()[1]), []
        for sample in samples:
            images = self._palette.encode(as_image(sample).labels(self.material.values)[None])
            verdicts = [
                critic(view).sigmoid().mean()
                for critic, view in zip(critics, self._views(images), strict=True)
            ]
            scores.append(float(torch.stack(verdicts).mean()))
        return scores

    @torch.no_grad()
    def activations(self, seed: int = 0) -> dict[str, np.ndarray]:
        """For each layer of both networks, a picture: middle slices of its first channels, side by side."""
        generator, critic = (self._generator_on("cpu"), self._trained("critics/", self._networks()[1])[0])
        field = tiles.latent_field(generator, (64,) * generator.ndim, False, np.random.default_rng(seed))
        made = list(generator.layers(field[None]))
        seen = critic.layers(self._views(self._palette.activate(made[-1]))[0])
        return {
            f"{name} {k}": np.hstack(
                [greys(p := middle_slice(channel), p.min(), p.max()) for channel in units[0, :4].numpy()]
            )
            for name, layers in (("generator", made), ("discriminator", seen))
            for k, units in enumerate(layers, 1)
        }

    def illustrate(self, samples: Sequence[Microstructure]) -> list[Section]:
        shots = [Picture.of(pixels, name, 64 / len(pixels)) for name, pixels in self.activations().items()]
        return [Section("Inside the networks", "The first channels of each layer.", rows=[shots])]

    @cached_property
    def _palette(self) -> Palette:
        return Palette(self.material)

    @cached_property
    def _calibration(self) -> Tensor:
        return torch.tensor(self.arrays["calibration"])

    def _networks(self, seed: int = 0) -> tuple[Generator, nn.ModuleList]:
        (doublings, patch, critics), settings = self.arrays["layout"].tolist(), self.settings
        ndim, channels = self.material.ndim, self._palette.channels
        with seeded(seed):
            return Generator(
                3 if self.by_slices else ndim, settings.latent, settings.width, doublings, channels
            ), nn.ModuleList(
                Discriminator(ndim, channels, settings.critic_width, patch, settings.normalisation)
                for _ in range(critics)
            )

    def _trained(self, prefix: str, network: Any) -> Any:
        network.load_state_dict(tensors_of(under(prefix, self.arrays)))
        return network.eval().requires_grad_(False)

    def _generator_on(self, device: str) -> Generator:
        progress.note_device(device)
        return self._trained("generator/", self._networks()[0]).to(device)

    def _views(self, images: Tensor) -> list[Tensor]:
        count = int(self.arrays["layout"][2])
        if not self.by_slices or images.ndim == 4:
            return [images] * count
        side = min(images.shape[2:])
        cube = images[..., :side, :side, :side]
        return [
            Viewpoint([], np.empty(0), (axis,) if count > 1 else (0, 1, 2)).view(cube)
            for axis in range(count)
        ]

    def _blocks(
        self, generator: Generator, field: Tensor, shape: tuple[int, ...]
    ) -> Iterator[tuple[tiles.Window, Tensor]]:
        for window in tiles.windows(generator, shape, self.settings.tile * (4 if len(shape) == 2 else 1)):
            yield window, tiles.logits_in(generator, field, window)

    def _render(self, generator: Generator, field: Tensor, shape: tuple[int, ...]) -> np.ndarray:
        labels = np.empty(shape, np.uint8)
        for window, logits in self._blocks(generator, field, shape):
            labels[window] = self._palette.decode(logits, self._calibration.to(field.device)).cpu().numpy()
        return labels

    def _calibrate(self, workshop: Workshop) -> np.ndarray:
        generator = self._generator_on(workshop.device)
        shape = (
            min(CALIBRATION_SIDE[generator.ndim], 3 * max(self.material.shape), 2 * self.settings.steps + 32),
        ) * generator.ndim
        field = tiles.latent_field(generator, shape, False, np.random.default_rng(workshop.seed)).to(
            workshop.device
        )
        logits = torch.cat(
            [block.flatten(1)[:, ::7].clone() for _, block in self._blocks(generator, field, shape)], 1
        )
        return self._palette.calibrate(logits).numpy()


class SliceGan(Dcgan):
    abilities = Dcgan.abilities | {Ability.LIFT}
    by_slices = True


def _doublings(data: TrainingSet) -> int:
    image, material = data.images[0], data.material
    mask = image <= np.median(image) if material.is_grey else image == material.phase
    length = descriptors.correlation_length(descriptors.s2(mask)["x"])
    return 2 if length and length < FINE_TEXTURE else 3
