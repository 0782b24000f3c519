"""Training the generator against its discriminators, and keeping the best one by the descriptor errors."""

import copy
import time
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from recon.evaluation.metrics import error_metrics
from recon.evaluation.pictures import greys, middle_slice
from recon.image import Microstructure
from recon.image.segmentation import otsu
from recon.methods.gan.covariance import CovarianceLoss, moments
from recon.methods.gan.crops import Viewpoint
from recon.methods.gan.networks import Generator
from recon.methods.gan.palette import Palette
from recon.methods.gan.settings import GanSettings
from recon.methods.training import Stage

EXAM_SIDE = {2: 512, 3: 160}
REAL_SIDE = {2: 2048, 3: 256}
COLLAPSED = 0.01  # The change from one latent cell to the next, relative to the variance.


class Game(Stage):
    def __init__(
        self,
        generator: Generator,
        critics: nn.ModuleList,
        views: list[Viewpoint],
        palette: Palette,
        patch: int,
        settings: GanSettings,
    ) -> None:
        super().__init__("gan", settings.steps)
        self.automatic_optimization = False
        self.generator, self.critics, self.views = generator, critics, views
        self.palette, self.patch, self.settings = palette, patch, settings
        self.averaged = copy.deepcopy(generator).requires_grad_(False)
        for norm in self.averaged.norms:
            norm.momentum = 1.0  # type: ignore[assignment]  # Its statistics are those of the last exam.
        self.best = copy.deepcopy(self.averaged)
        rng = np.random.default_rng(0)
        self.covariances = nn.ModuleList(
            CovarianceLoss(
                torch.stack([moments(palette.encode(view.crops(32, patch, rng))) for _ in range(48)]).mean(0)
            )
            for view in (views if settings.covariance_weight else ())
        )
        self.exam_side = min(
            EXAM_SIDE[generator.ndim], 2 * max(palette.material.shape), 2 * settings.steps + 32
        )
        self.errors = error_metrics(
            max_lag=min(
                32, patch // 2 if views[0].normals else min(palette.material.shape) // 2, self.exam_side // 2
            )
        )
        self.losses: dict[str, Tensor] = {}
        first = views[0].images[0]
        self.level = otsu(Microstructure(first))[0] if palette.material.is_grey else None

    def make_batch(self, rng: np.random.Generator) -> dict[str, Any]:
        settings, generator = self.settings, self.generator
        # A trimmed image is cut at a random offset, so that no place on the stride is special.
        spare = generator.stride // 2 if settings.trimmed else 0
        side = (
            generator.latent_side(self.patch + spare)
            if settings.trimmed
            else max(self.patch // generator.stride - 3, 1)
        )
        size = (
            generator.stride * side - generator.overlap if settings.trimmed else generator.stride * (side + 3)
        )
        real = [
            self.palette.encode(view.crops(view.count(settings.batch), self.patch, rng))
            for view in self.views
        ]
        return {
            "latent": torch.from_numpy(
                rng.standard_normal((settings.batch, generator.latent, *[side] * generator.ndim), np.float32)
            ),
            "corner": rng.integers(size - self.patch + 1, size=generator.ndim).tolist(),
            "real": real,
            "noise": [torch.from_numpy(rng.standard_normal(crops.shape, np.float32)) for crops in real],
        }

    def training_step(self, batch: dict[str, Any]) -> None:
        settings = self.settings
        for_generator, for_critics = cast(list[Any], self.optimizers())
        window = (..., *(slice(at, at + self.patch) for at in batch["corner"]))
        generated = self.palette.activate(self.generator(batch["latent"], settings.trimmed)[window])
        fakes = [view.view(generated, self.step) for view in self.views]
        sigma = settings.noise * max(0.0, 1 - self.step / (settings.noise_share * self.steps))
        noises = [sigma * noise for noise in batch["noise"]]
        sign = -1 if settings.switch_every and (self.step + 1) % settings.switch_every == 0 else 1

        critic_loss = generated.new_zeros(())
        for critic, real, fake, noise in zip(self.critics, batch["real"], fakes, noises, strict=True):
            real = (real + noise.flip(0)).requires_grad_(bool(settings.gradient_penalty))
            verdict = critic(real)
            critic_loss = (
                critic_loss
                + _cross_entropy(sign * verdict)
                + _cross_entropy(-sign * critic(fake.detach() + noise))
            )
            if settings.gradient_penalty:
                (slope,) = torch.autograd.grad(verdict.sum(), real, create_graph=True)
                critic_loss = critic_loss + settings.gradient_penalty / 2 * slope.square().sum() / len(real)
        self._descend(for_critics, critic_loss)

        self.critics.requires_grad_(False)
        loss = sum(
            _cross_entropy(critic(fake + noise))
            for critic, fake, noise in zip(self.critics, fakes, noises, strict=True)
        )
        extra = sum(term(fake) for term, fake in zip(self.covariances, fakes, strict=False))
        self._descend(for_generator, loss + settings.covariance_weight * extra)
        if settings.trimmed:
            self.generator.even_out()
        self.critics.requires_grad_(True)
        if sign > 0 or not self.losses:  # A loss on switched labels says nothing.
            self.losses = {
                "generator_loss": torch.as_tensor(loss).detach(),
                "discriminator_loss": critic_loss.detach(),
            }

    def _descend(self, optimiser: Any, loss: Any) -> None:
        optimiser.zero_grad()
        self.manual_backward(loss)
        optimiser.step()

    def on_train_start(self) -> None:
        self.began = time.monotonic()

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        for mean, current in zip(self.averaged.parameters(), self.generator.parameters(), strict=True):
            mean.lerp_(current, max(1 - self.settings.averaging, 1 / self.step))
        is_late = time.monotonic() - self.began > self.settings.max_seconds
        if self.trainer.strategy.reduce_boolean_decision(is_late, all=False):
            self.finish()
        if self.finished or self.step % self.settings.judge_every == 0 or self.step == self.steps:
            self._judge()

    def _judge(self) -> None:
        """The errors are those of a sample once its histogram is calibrated, as real samples are."""
        network, rng = self.averaged, np.random.default_rng([self.seed, self.global_rank])
        side, cut = (network.latent_side(self.exam_side), (..., *[slice(self.exam_side)] * network.ndim))
        field = torch.from_numpy(rng.standard_normal((1, network.latent, *[side] * network.ndim), np.float32))
        logits = network.train()(field.to(self.device))[cut][0]
        if not logits.isfinite().all():
            self.record(output=float("nan"))
        labels = self.palette.decode(logits, self.palette.calibrate(logits).to(self.device))
        for view in self.views:
            self.errors.update(self._phase(view.view(labels[None, None])), None)
            for image in view.images:
                self.errors.update(
                    None, self._phase(torch.tensor(image[(slice(REAL_SIDE[image.ndim]),) * image.ndim])[None])
                )
        errors = {f"{name}_error": value.nan_to_num(100) for name, value in self.errors.compute().items()}
        self.errors.reset()
        phase, step = self._phase(labels), network.stride  # Another latent cell, in the same place.
        differing = (phase[step:] != phase[:-step]).float().mean()
        is_collapsed = differing <= COLLAPSED * phase.float().var()
        score = torch.stack(list(errors.values())).mean() + 1000 * is_collapsed
        self.record(**self.losses, **errors, score=score, collapsed=is_collapsed.float())
        self.tracker.picture(
            "gan/slice",
            self.step,
            greys(middle_slice(labels.cpu().numpy()), 0, self.palette.material.phases - 1),
        )
        if self.history("score")[-1] == min(self.history("score")):
            self.best.load_state_dict(network.state_dict())

    def history(self, name: str) -> list[float]:
        return [values[f"{self.stage_name}/{name}"] for _, values in self.records]

    def _phase(self, labels: Tensor) -> Tensor:
        return labels == self.palette.material.phase if self.level is None else labels <= self.level

    def configure_optimizers(self) -> list[torch.optim.Adam]:
        return [
            torch.optim.Adam(n.parameters(), self.settings.learning_rate, (0.5, 0.999))
            for n in (self.generator, self.critics)
        ]


def _cross_entropy(logits: Tensor) -> Tensor:
    """Of the verdict that these images are real."""
    return functional.softplus(-logits).mean()
