"""The LightningModules of the generative adversarial networks."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from recon import descriptors
from recon.data import device as on_device
from recon.data.encoding import SLICES, PhaseEncoder, slices_of
from recon.data.material import Material
from recon.data.patches import PatchBatch, PatchDataModule
from recon.errors import ReconError
from recon.image import Microstructure
from recon.image.thresholds import otsu
from recon.methods.gan import losses, steering, validation
from recon.methods.gan.grains import GrainGenerator, TextureDiscriminator
from recon.methods.gan.networks import BaseGenerator, Discriminator, Generator
from recon.reporting.pictures import greys, middle_slice
from recon.storage import plain
from recon.training.callbacks import MovingAverage
from recon.training.module import CODE_ARGUMENTS, BaseModule, OptimizerFactory

FINE_TEXTURE = 3.0  # A correlation length in voxels. Below it, the generator gets a finer latent grid.
STEER_EVERY = 100  # Steps between two corrections of a granular generator's conductivity.


class GANModule(BaseModule):
    """Trains a fully convolutional generator against discriminators. Base of DCGANModule and SliceGANModule.

    A step updates the discriminators and then the generator, and counts once in `global_step`. It logs
    `discriminator_loss` and `generator_loss`. Validation draws one large sample, and logs `fraction_error`,
    `s2_error` and `lineal_path_error` in percent, their mean as `score`, and whether it has `collapsed`.
    With `grains`, a sixth of its `conductivity_error` is added to the score, and `sharpness` is logged.

    Parameters
    ----------
    data : PatchDataModule
    generator : BaseGenerator, optional
        By default that of Mosser, Dubrule and Blunt (2018), with the sizes below.
    discriminators : sequence of torch.nn.Module, optional
        One, or one for each axis if the data have `normals`. Each maps images (batch, channels, *patch)
        from −1 to 1 to the logits (batch,) that they are real.
    discriminator_loss : callable
        Of the logits of real and of generated images. By default −ln σ(real) − ln(1 − σ(generated)).
    generator_loss : callable
        Of the logits of generated images. By default −ln σ(generated).
    image_loss : callable, optional
        A further loss of the generator, of its images (batch, channels, *patch) from −1 to 1.
    optimizer : callable, optional
        From parameters to an Optimizer, for each side. By default Adam with β = (0.5, 0.999).
    doublings, latent, width, critic_width, trimmed, grains, normalisation, initialisation
        Of the default networks: see the keys of `method=dcgan`.
    gradient_penalty, averaging, covariance_weight, noise, noise_share, switch_every, learning_rate
        Of the training: see the keys of `method=dcgan`. The instance noise falls to zero over `noise_share`
        of the Trainer's run.
    validation_side : int, optional
        Of the validation's sample, in voxels. By default twice the image's, up to 512 in 2D and 160 in 3D.
    gradient_clip_val, gradient_clip_algorithm
        As the Trainer's, which Lightning refuses for a module with two optimisers.

    Examples
    --------
    >>> module = DCGANModule(PatchDataModule("example:section"), width=4)
    >>> isinstance(module, GANModule), module.monitor
    (True, 'score')
    """

    monitor = "score"
    by_slices: ClassVar[bool]

    def __init__(
        self,
        data: PatchDataModule | Mapping[str, Any],
        generator: BaseGenerator | None = None,
        discriminators: Sequence[nn.Module] | None = None,
        discriminator_loss: Callable[[Tensor, Tensor], Tensor] = losses.discriminator_cross_entropy,
        generator_loss: Callable[[Tensor], Tensor] = losses.generator_cross_entropy,
        image_loss: Callable[[Tensor], Tensor] | None = None,
        optimizer: OptimizerFactory | None = None,
        *,
        doublings: int | None = None,
        latent: int = 24,
        width: int = 16,
        critic_width: int = 16,
        trimmed: bool = True,
        normalisation: str = "batch",
        gradient_penalty: float = 0.0,
        averaging: float = 0.98,
        covariance_weight: float = 30.0,
        noise: float = 0.1,
        noise_share: float = 1.0,
        switch_every: int = 50,
        learning_rate: float = 0.0002,
        initialisation: str = "interpolating",
        grains: bool = True,
        validation_side: int | None = None,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=CODE_ARGUMENTS)
        self.automatic_optimization = False
        about = dict(data) if isinstance(data, Mapping) else _description(data)
        self.material, self.patch, self.normals = (
            Material.from_json(about["material"]),
            about["patch"],
            about["normals"],
        )
        self.encoder = PhaseEncoder(self.material)
        self._check(generator, discriminators)

        ndim, channels = 3 if self.by_slices else self.material.ndim, self.encoder.channels
        self.validation_side = min(validation_side or validation.SIDE[ndim], 2 * max(self.material.shape))
        may_have_grains = grains and trimmed and generator is None and self.material.ndim == 3
        if may_have_grains and not isinstance(data, Mapping):
            about["grains"] = steering.find_grains(
                data.training_set.images[0], self.encoder, about["threshold"], self.validation_side
            )
        self.save_description(about)
        self.grains: steering.Grains | None = about.get("grains")
        self.doublings = doublings or (self.grains or about)["doublings"]
        self.has_custom_generator, self.has_custom_discriminators = (
            generator is not None,
            discriminators is not None,
        )
        if self.grains:
            generator = steering.untrained(self.grains, self.encoder, latent, width, self.doublings)
            discriminators = discriminators or [TextureDiscriminator(channels, critic_width)]
        self.generator = generator or Generator(
            ndim, latent, width, self.doublings, channels, initialisation == "interpolating"
        )
        self.discriminators = nn.ModuleList(
            discriminators
            or [
                Discriminator(self.material.ndim, channels, critic_width, self.patch, normalisation)
                for _ in self.normals
            ]
        )
        self.discriminator_loss, self.generator_loss = discriminator_loss, generator_loss
        self.image_loss, self.optimizer_factory = image_loss, optimizer
        self.gradient_clip_val, self.gradient_clip_algorithm = gradient_clip_val, gradient_clip_algorithm
        wanted = self._real_moments(data) if covariance_weight else []
        self.covariances = nn.ModuleList(
            losses.CovarianceLoss(each, bool(self.grains), bool(self.grains) and not self.material.is_grey)
            for each in wanted
        )

        real_side = self.patch if self.by_slices else min(self.material.shape)
        max_lag = min(32, real_side // 2, self.validation_side // 2)
        self.sample_errors = validation.SampleErrors(self.encoder, about["threshold"], max_lag)

    def training_step(self, batch: PatchBatch, batch_idx: int) -> None:
        step, keys = self.global_step, self.hparams
        if step and step % STEER_EVERY == 0:
            self._steer(batch.rng)
        count = len(batch.patches[0]) // (SLICES * len(self.normals[0]) or 1)
        images = self.generate(count, batch.rng)
        generated = [slices_of(images, axes, step) for axes in self.normals]
        run = self.trainer.estimated_stepping_batches
        sigma = keys.noise * (max(0.0, 1 - step / (keys.noise_share * run)) if run > 0 else 1)
        noises = [sigma * self._normal(real.shape, batch.rng) for real in batch.patches]
        is_switched = bool(keys.switch_every) and (step + 1) % keys.switch_every == 0

        discriminator_loss = self._train_discriminators(batch.patches, generated, noises, is_switched)
        generator_loss = self._train_generator(images, generated, noises)
        self.log_training({"generator_loss": generator_loss, "discriminator_loss": discriminator_loss})

    def generate(self, count: int, rng: np.random.Generator) -> Tensor:
        """`count` images as the discriminators get them: (count, channels, *patch), from −1 to 1."""
        if self.grains:  # Eight patches from each volume, since coarse grains need a wide rim around each.
            volumes = self._generated(-(-count // 8), 2 * self.patch, rng)
            eighths = volumes.unflatten(4, (2, -1)).unflatten(3, (2, -1)).unflatten(2, (2, -1))
            return eighths.permute(0, 2, 4, 6, 1, 3, 5, 7).flatten(0, 3)[:count]
        return self._generated(count, self.patch, rng)

    def _generated(self, count: int, side: int, rng: np.random.Generator) -> Tensor:
        generator, stride = self.generator, self.generator.stride
        if self.hparams.trimmed:  # The image is cut at a random offset, so that all offsets look alike.
            cells = generator.latent_side(side + stride // 2)
        else:
            cells = max(side // stride - 3, 1)
        field = self._normal((count, generator.latent, *[cells] * generator.ndim), rng)
        logits = generator(field) if self.hparams.trimmed else generator(field, trimmed=False)
        corner = rng.integers(logits.shape[-1] - side + 1, size=generator.ndim).tolist()
        return self.encoder.activate(logits[(..., *(slice(at, at + side) for at in corner))])

    def _steer(self, rng: np.random.Generator) -> None:
        if self.grains and isinstance(generator := self.generator, GrainGenerator):
            sharpness = steering.correction(generator, self.grains, self.encoder, self.validation_side, rng)
            generator.sharpness.copy_(self.trainer.strategy.reduce(sharpness, reduce_op="mean"))
            self.log("sharpness", generator.sharpness.clone())

    def _train_discriminators(
        self, real: list[Tensor], generated: list[Tensor], noises: list[Tensor], is_switched: bool
    ) -> Tensor:
        """Gives the loss on the true labels, since one on switched labels says nothing."""
        loss = logged = real[0].new_zeros(())
        penalty = self.hparams.gradient_penalty
        for discriminator, patches, fakes, noise in zip(
            self.discriminators, real, generated, noises, strict=True
        ):
            patches = (patches + noise.flip(0)).requires_grad_(bool(penalty))
            logits = [discriminator(patches), discriminator(fakes.detach() + noise)]
            loss = loss + self.discriminator_loss(*reversed(logits) if is_switched else logits)
            logged = logged + self.discriminator_loss(*logits).detach()
            if penalty:
                loss = loss + penalty * losses.r1_penalty(logits[0], patches)
        optimiser = self.trainer.optimizers[1]
        self._backward(loss, optimiser)
        # Lightning's wrapper of the optimiser would count this step in `global_step` too.
        self.trainer.strategy.optimizer_step(optimiser, lambda: None)
        return logged

    def _train_generator(self, images: Tensor, generated: list[Tensor], noises: list[Tensor]) -> Tensor:
        trained = [p for p in self.discriminators.parameters() if p.requires_grad]
        for parameter in trained:
            parameter.requires_grad_(False)
        pairs = zip(self.discriminators, generated, noises, strict=True)
        loss: Any = sum(
            self.generator_loss(discriminator(fakes + noise)) for discriminator, fakes, noise in pairs
        )
        covariance = sum(term(fakes) for term, fakes in zip(self.covariances, generated, strict=False))
        total = loss + self.hparams.covariance_weight * covariance
        optimiser: Any = self.optimizers()[0]  # type: ignore[index]
        self._backward(total + self.image_loss(images) if self.image_loss else total, optimiser)
        optimiser.step()
        if self.hparams.trimmed:
            self.generator.constrain()
        for parameter in trained:
            parameter.requires_grad_(True)
        return loss.detach()

    def _backward(self, loss: Tensor, optimiser: Optimizer) -> None:
        """DDP expects one backward pass to reach every parameter. So gradients are averaged here."""
        optimiser.zero_grad()
        strategy = self.trainer.strategy
        with getattr(strategy, "block_backward_sync", nullcontext)():
            self.manual_backward(loss)
        if self.trainer.world_size > 1:
            gradients = [
                p.grad for group in optimiser.param_groups for p in group["params"] if p.grad is not None
            ]
            means = strategy.reduce(torch.cat([each.flatten() for each in gradients]), reduce_op="mean")
            for gradient, mean in zip(
                gradients, means.split([each.numel() for each in gradients]), strict=True
            ):
                gradient.copy_(mean.view_as(gradient))

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        if self.gradient_clip_val:
            self.clip_gradients(optimizer, self.gradient_clip_val, self.gradient_clip_algorithm)

    def validation_step(self, batch: list[list[Tensor]], batch_idx: int) -> None:
        """The sample's histogram is calibrated first, as that of a model's samples is."""
        _, logits = self.for_sampling(self.global_rank)
        labels = self.encoder.decode(logits, self.encoder.calibrate(logits.nan_to_num()).to(self.device))
        metrics = self.sample_errors(labels, batch, self.normals, self.generator.stride)
        if self.grains:
            error = labels.new_tensor(steering.conductivity_error(labels, self.grains), dtype=torch.float32)
            metrics |= {"conductivity_error": error, "score": metrics["score"] + error / 6}
        self.log_validation(metrics | {"score": metrics["score"].where(logits.isfinite().all(), torch.nan)})
        for logger in self.loggers:
            if hasattr(logger, "log_image"):
                pixels = greys(middle_slice(labels.cpu().numpy()), 0, self.material.phases - 1)
                logger.log_image(key="slice", images=[pixels], step=self.global_step)

    def for_sampling(self, rank: int = 0) -> tuple[BaseGenerator, Tensor]:
        """A copy of the generator as a model has it, and the logits of the validation's sample."""
        rng = np.random.default_rng([self.hparams.data["seed"], rank])
        return validation.for_sampling(self.generator, self.validation_side, rng)

    def weight_averaging(self) -> MovingAverage | None:
        decay = self.hparams.averaging
        return MovingAverage(self, 1 - decay, warm_up=1, prefix="generator.") if decay else None

    def configure_optimizers(self) -> list[Optimizer]:
        def adam(parameters: Any) -> Optimizer:
            return torch.optim.Adam(parameters, self.hparams.learning_rate, (0.5, 0.999))

        return [
            (self.optimizer_factory or adam)(each.parameters())
            for each in (self.generator, self.discriminators)
        ]

    def _normal(self, shape: Sequence[int], rng: np.random.Generator) -> Tensor:
        if on_device.draws_batches(self.device):
            return on_device.DeviceRandom(rng, self.device).standard_normal(shape)
        return torch.from_numpy(rng.standard_normal(shape, np.float32)).to(self.device)

    def _real_moments(self, data: PatchDataModule | Mapping[str, Any]) -> list[Tensor]:
        if isinstance(data, Mapping):  # The checkpoint has their values.
            blank = torch.zeros(1, self.encoder.channels, *[self.patch] * self.material.ndim)
            return [losses.moments(blank) for _ in self.normals]
        rng = np.random.default_rng(0)
        return [
            torch.stack(
                [losses.moments(self.encoder.encode(each.draw(32, self.patch, rng)[0])) for _ in range(48)]
            ).mean(0)
            for each in data.samplers
        ]

    def _check(self, generator: object, discriminators: Sequence[nn.Module] | None) -> None:
        if bool(self.normals[0]) != self.by_slices:
            raise ReconError(f"{type(self).__name__} needs a PatchDataModule with slices={self.by_slices}.")
        if generator is not None and not (isinstance(generator, BaseGenerator) and self.hparams.trimmed):
            raise ReconError(
                "A generator of your own subclasses recon.modules.BaseGenerator, and is `trimmed`."
            )
        if discriminators is not None and len(discriminators) != len(self.normals):
            raise ReconError(
                f"These data need {len(self.normals)} discriminator(s), not {len(discriminators)}."
            )


class DCGANModule(GANModule):
    """The GAN of `method=dcgan`, after Mosser, Dubrule and Blunt (2018). `GANModule` has its arguments.

    It learns from patches of a 2D or 3D image, segmented or grey, and draws images of that rank.

    Examples
    --------
    >>> import lightning
    >>> from recon.modules import to_model
    >>> data = PatchDataModule("example:section", patch=32, batch_size=2)
    >>> module = DCGANModule(data, width=4, validation_side=64)
    >>> lightning.Trainer(max_steps=2, barebones=True).fit(module, data)
    >>> to_model(module).sample(1, 40)[0].shape
    (40, 40)
    """

    by_slices = False


class SliceGANModule(GANModule):
    """The GAN of `method=slicegan`, after Kench and Cooper (2021). `GANModule` has its arguments.

    It draws volumes (z, y, x), and its discriminators compare their slices with 2D images.

    Examples
    --------
    >>> data = PatchDataModule("example:section", batch_size=2, slices=True)
    >>> tuple(SliceGANModule(data, width=4).generate(2, np.random.default_rng(0)).shape)
    (2, 2, 32, 32, 32)
    """

    by_slices = True


def _description(data: PatchDataModule) -> dict[str, Any]:
    image, material = data.training_set.images[0], data.material
    mask = image <= np.median(image) if material.is_grey else image == material.phase
    length = descriptors.correlation_length(descriptors.s2(mask)["x"])
    about = {
        "material": material.to_json(),
        "patch": data.patch,
        "batch_size": data.batch_size,
        "normals": [sampler.normals for sampler in data.samplers],
        "seed": data.seed,
        "doublings": 2 if length and length < FINE_TEXTURE else 3,
        "threshold": otsu(Microstructure(data.samplers[0].images[0]))[0] if material.is_grey else None,
    }
    return dict(plain(about))
