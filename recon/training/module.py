"""What recon's LightningModules share."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

import lightning.pytorch as pl
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from recon.config import S, checked
from recon.data.seeded import completed_steps
from recon.training.callbacks import MovingAverage, ValidateLastStep
from recon.training.graphs import ReplayedLoss

OptimizerFactory = Callable[[Iterable[Tensor]], Optimizer]
SchedulerFactory = Callable[[Optimizer], LRScheduler]
WARM_UP_STEPS = 20
# Arguments that are code. A checkpoint holds none, so they are given again to `load_from_checkpoint`.
CODE_ARGUMENTS = (
    "data", "network", "generator", "discriminators", "optimizer", "scheduler",
    "loss", "autoencoder_loss", "generator_loss", "discriminator_loss", "image_loss", "path", "sampler",
)  # fmt: skip


class BaseModule(pl.LightningModule):
    """A module whose first argument is its DataModule, and whose checkpoints load without one.

    In place of the DataModule, the hyperparameters hold `data`: a plain description of it, with the sizes
    that the networks are built from. `load_from_checkpoint` passes that to the constructor.
    """

    monitor: ClassVar[str]  # The validation metric that is least for the best weights.
    hparams: Any
    logs_every_step = True  # If not, only the steps that the logger records. See `log_training`.
    has_custom_parts = True  # Whether a user's code computes any of the loss.
    _replayed: ReplayedLoss | None = None

    def save_description(self, description: Mapping[str, Any]) -> None:
        """Call after `save_hyperparameters`. Loggers have taken their copy by then, and are spared this."""
        self.hparams["data"] = dict(description)

    def as_settings(self, default: S) -> S:
        """A method's settings as a model is to record them: `usual`, with this module's hyperparameters."""
        chosen = {key: value for key, value in self.hparams.items() if key in type(default).model_fields}
        return checked(type(default), default.model_dump() | chosen, "method.")

    def weight_averaging(self) -> MovingAverage | None:
        """The callback that averages this module's weights, if they are to be."""
        return None

    def configure_callbacks(self) -> list[pl.Callback]:
        custom = [
            callback
            for callback in self.trainer.callbacks  # type: ignore[attr-defined]
            if isinstance(callback, pl.callbacks.WeightAveraging) and not isinstance(callback, MovingAverage)
        ]
        averaging = None if custom else self.weight_averaging()
        return [ValidateLastStep(), *filter(None, [averaging])]

    def scheduled(self, optimiser: Optimizer, scheduler: SchedulerFactory | None, hold: float) -> Any:
        """What `configure_optimizers` returns. The scheduler is stepped after every batch.

        By default the rate warms up, holds until `1 − 1 / hold` of the Trainer's steps are done, and then
        falls to zero in a straight line.
        """
        steps = self.trainer.estimated_stepping_batches
        steps = steps if steps > 0 else float("inf")

        def share(step: int) -> float:
            return min((step + 1) / WARM_UP_STEPS, 1, hold * (1 - step / steps))

        schedule = scheduler(optimiser) if scheduler else LambdaLR(optimiser, share)
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]

    def training_loss(self, loss_of: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        """`loss_of(*tensors)`. A plain fit on one GPU replays it as a graph, which runs no Python."""
        trainer, is_plain = self.trainer, not (self.has_custom_parts or self.logs_every_step)
        if not (
            is_plain and tensors[0].is_cuda and trainer.world_size == 1 and trainer.precision == "32-true"
        ):
            return loss_of(*tensors)
        if self._replayed is None:
            self._replayed = ReplayedLoss(
                loss_of, [parameter for parameter in self.parameters() if parameter.requires_grad]
            )
        return self._replayed(*tensors)

    def teardown(self, stage: str) -> None:
        self._replayed = None

    def log_training(self, metrics: dict[str, Tensor]) -> None:
        """Log a step's losses. That takes a twentieth of a small network's step, so fits skip most steps."""
        trainer, done = self.trainer, completed_steps(self.trainer) + 1
        interval = trainer.log_every_n_steps  # type: ignore[attr-defined]
        if self.logs_every_step or (interval and done % interval == 0) or trainer.is_last_batch:
            self.log_dict(metrics, prog_bar=True)

    def log_validation(self, metrics: dict[str, Tensor]) -> None:
        """Log the means over all validation batches and ranks."""
        self.log_dict(metrics, batch_size=1, sync_dist=True)
