"""The LightningModule of one stage of `method=flow`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from recon.data.device import DeviceRandom
from recon.methods.flow.denoiser import Denoiser
from recon.methods.flow.layout import TRAINING_NOISE, Layout
from recon.methods.flow.outputs import GreyOutput
from recon.methods.flow.paths import LinearPath
from recon.methods.flow.samplers import Sampler
from recon.methods.flow.stages import FlowBatch, StageData
from recon.training.callbacks import MovingAverage
from recon.training.module import CODE_ARGUMENTS, BaseModule, OptimizerFactory, SchedulerFactory
from recon.training.optimisers import Muon

AVERAGED = 12  # The weights are averaged over about the last twelfth of the steps so far.
WEIGHT_DECAY, LARGEST_GRADIENT = 0.1, 1.0
GOLDEN = (5**0.5 - 1) / 2  # Its multiples shift the times of one step after another evenly.


class FlowModule(BaseModule):
    """Trains one stage of a cascade by flow matching. It logs `loss` and `held_out_loss`.

    Parameters
    ----------
    data : one of FlowStages
    network : torch.nn.Module, optional
        From inputs (batch, channels in, *grid) and times (batch,) to (batch, channels out, *grid), with
        `data.layout.channels` for the two numbers. It must work on any grid whose sides are multiples of 4.
        By default a U-Net.
    path : LinearPath, optional
    loss : callable, optional
        From the prediction and its target, both (batch, channels out, *grid), to the loss of each cell
        (batch, *grid). By default the squared error for a field, and the cross-entropy for the voxels.
    sampler : Sampler, optional
        By default `AdamsBashforth` for a field, and `Ancestral` for the voxels.
    optimizer, scheduler : callable, optional
        From parameters to an Optimizer, and from that to a scheduler. By default Muon, with a warm-up and a
        linear decay.
    learning_rate, sampling_steps
        See the keys of `method=flow`.
    parent_noise : float
        Added to the field of the stage before, in training only, so that its errors do less harm.
    guide_share : float
        The share of the Trainer's steps after which the guide stops learning.

    Examples
    --------
    >>> import lightning
    >>> from recon.modules import FlowStages, to_model
    >>> stages = FlowStages("example:section", width=4, guidance=1)
    >>> modules = [FlowModule(data) for data in stages]
    >>> for module, data in zip(modules, stages):
    ...     lightning.Trainer(max_steps=2, barebones=True).fit(module, data)
    >>> to_model(modules, stages).sample(1, 40)[0].shape
    (40, 40)
    """

    monitor = "held_out_loss"

    def __init__(
        self,
        data: StageData | Mapping[str, Any],
        network: nn.Module | None = None,
        path: LinearPath | None = None,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        sampler: Sampler | None = None,
        optimizer: OptimizerFactory | None = None,
        scheduler: SchedulerFactory | None = None,
        *,
        learning_rate: float = 0.004,
        sampling_steps: int = 16,
        parent_noise: float = 0.1,
        guide_share: float = 0.1,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=CODE_ARGUMENTS)
        layout = Layout(**data) if isinstance(data, Mapping) else data.layout
        self.save_description(layout._asdict())
        self.denoiser = Denoiser(layout, sampling_steps, network, path, sampler)
        if not isinstance(data, Mapping):
            self.denoiser.fabric.copy_(data.fabrics[0])
            if isinstance(output := self.denoiser.output, GreyOutput):
                output.moments.copy_(torch.tensor(data.grey_moments))
        parts = {"network": network, "path": path, "sampler": sampler}
        self.custom_parts = [name for name, part in parts.items() if part is not None]
        self.has_custom_parts = bool(self.custom_parts or loss)
        self.loss, self.optimizer_factory, self.scheduler_factory = loss, optimizer, scheduler

    def training_step(self, batch: FlowBatch, batch_idx: int) -> Tensor:
        shift = GOLDEN * (self.global_step * self.trainer.world_size + self.global_rank) % 1
        loss = self.training_loss(self._loss, *self._with_noise(batch, shift))
        self.log_training({"loss": loss})
        return loss

    def validation_step(self, batch: FlowBatch, batch_idx: int) -> None:
        self.log_validation({"held_out_loss": self._loss(*self._with_noise(batch, 0.5))})

    def _with_noise(self, batch: FlowBatch, shift: float) -> list[Tensor]:
        """Each crop has a time from its own equal part of the range, which makes the loss less noisy."""
        random, count = DeviceRandom(np.random.default_rng(batch.seed), self.device), len(batch.data)
        uniform = (torch.arange(count, device=self.device) + shift) / count
        noise = random.standard_normal((*batch.weights.shape, self.denoiser.output.channels)).movedim(-1, 1)
        given = [batch.data, torch.cat([batch.fabric, batch.conditions], 1), batch.weights, uniform, noise]
        if batch.parent is None:
            return given
        deviation = self.hparams.parent_noise
        if self.denoiser.layout.has_noisy_parent:
            shares = random.random((count, *[1] * (batch.parent.ndim - 1)))
            deviation = ((TRAINING_NOISE * shares) ** 2 + deviation**2).sqrt()
        return [*given, batch.parent + deviation * random.standard_normal(batch.parent.shape)]

    def _loss(
        self,
        data: Tensor,
        constants: Tensor,
        weights: Tensor,
        uniform: Tensor,
        noise: Tensor,
        parent: Tensor | None = None,
    ) -> Tensor:
        denoiser, output = self.denoiser, self.denoiser.output
        data, times = output.embed(data), denoiser.path.training_times(uniform)
        alpha, sigma = denoiser.path.scales(times.view(-1, *[1] * (data.ndim - 1)))
        condition = None if parent is None else denoiser.condition(parent)
        prediction = denoiser(alpha * data + sigma * noise, times, condition, constants=constants)
        losses = (self.loss or output.loss)(prediction, output.target(data, noise, alpha, sigma))
        return (losses * weights).sum() / weights.sum().clamp(min=1)

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any) -> None:
        """The guide is an average of the early weights."""
        step, steps = max(self.global_step, 1), self.trainer.estimated_stepping_batches
        if step <= max(
            self.hparams.guide_share * (steps if 0 < steps < np.inf else self.denoiser.layout.steps), 1
        ):
            guide, network = self.denoiser.guide, self.denoiser.network
            torch._foreach_lerp_([*guide.parameters()], [*network.parameters()], min(AVERAGED / step, 1))
            for kept, buffer in zip(guide.buffers(), network.buffers(), strict=True):
                kept.copy_(buffer)

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        """One rare crop must not take over the momentum."""
        parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
        nn.utils.clip_grad_norm_(parameters, LARGEST_GRADIENT, foreach=self.device.type != "meta")

    def weight_averaging(self) -> MovingAverage:
        return MovingAverage(self, 0, AVERAGED, "denoiser.network.")

    def configure_optimizers(self) -> Any:
        trained = {name: p for name, p in self.denoiser.network.named_parameters() if p.requires_grad}
        if self.optimizer_factory:
            optimiser = self.optimizer_factory(trained.values())
        else:
            is_inner = {
                name: p.ndim > 1
                and not name.startswith(("entry.", "exit.", "embedding."))
                and ".time." not in name
                for name, p in trained.items()
            }
            matrices, others = (
                [p for name, p in trained.items() if is_inner[name] is is_matrix]
                for is_matrix in (True, False)
            )
            # Lightning's own mixed precision wants to unscale the gradients itself.
            is_fused = self.device.type != "meta" and self.trainer.precision == "32-true"
            optimiser = Muon(matrices, others, self.hparams.learning_rate, WEIGHT_DECAY, is_fused)
        return self.scheduled(optimiser, self.scheduler_factory, hold=1.5)
