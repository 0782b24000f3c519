"""Callbacks that decide which weights a stage ends with, and when it ends."""

import math
from contextlib import ExitStack
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.pytorch.callbacks import EarlyStopping, Timer, WeightAveraging
from torch import Tensor

from recon import progress
from recon.data.seeded import completed_steps, step_rng
from recon.resources import hiding_gpus, sharing_cores
from recon.training.seeding import seed_globally


class MovingAverage(WeightAveraging):
    """An exponential moving average of the parameters whose names start with `prefix`.

    At step t it moves towards the current weights by max(rate, warm_up / t), and at most all the way. So it
    soon forgets the random start. Validation and checkpoints see the average, and training ends with it.
    """

    def __init__(self, module: pl.LightningModule, rate: float, warm_up: int, prefix: str = "") -> None:
        # Left to itself, Lightning would keep the average on the CPU.
        super().__init__(module.trainer.strategy.root_device, use_buffers=False)
        self.rate, self.warm_up, self.count = rate, warm_up, 0
        self.is_averaged = [name.startswith(prefix) for name, _ in module.named_parameters()]

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        average: Any = self._average_model
        self.count = int(average.n_averaged)
        # Listed once, since walking through the modules takes a tenth of a small network's step.
        pairs: list[Any] = list(zip(average.parameters(), module.parameters(), self.is_averaged, strict=True))
        self.averaged, self.copied = (
            [pair[:2] for pair in pairs if pair[2] is kind] for kind in (True, False)
        )
        self.copied += zip(average.module.buffers(), module.buffers(), strict=True)
        # A checkpoint of format 1 was saved before the average had taken in its last step.
        self.on_train_batch_end(trainer, module)

    @torch.no_grad()
    def on_train_batch_end(self, trainer: pl.Trainer, module: pl.LightningModule, *_: Any) -> None:
        """Torch's own update reads its counter from the device, and so waits for every step to finish."""
        if trainer.global_step <= self._latest_update_step:
            return
        average: Any = self._average_model
        self.count, self._latest_update_step = self.count + 1, trainer.global_step
        weight = min(max(self.rate, self.warm_up / self.count), 1)
        if self.averaged:
            means, currents = zip(*self.averaged, strict=True)
            torch._foreach_lerp_(means, currents, weight)
        for kept, current in self.copied:
            kept.copy_(current)
        average.n_averaged += 1


class BestWeights(pl.Callback):
    """Ends the fit with the latest weights whose `monitor` was no worse than the least so far.

    Only the entries of the state whose names start with `prefix` are kept and restored.
    """

    def __init__(self, monitor: str, tolerance: float = 0, prefix: str = "") -> None:
        self.monitor, self.tolerance, self.prefix = monitor, tolerance, prefix
        self.least = math.inf
        self.best: dict[str, Tensor] = {}

    def on_validation_batch_end(self, trainer: pl.Trainer, module: pl.LightningModule, *_: Any) -> None:
        # Here, because the averaged weights are swapped out again before the metrics are known.
        state = module.state_dict().items()
        self.candidate = {name: value.clone() for name, value in state if name.startswith(self.prefix)}

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if not trainer.sanity_checking:
            score = float(trainer.callback_metrics[self.monitor])
            self.least = min(self.least, score)
            if not is_worse(score, self.least, self.tolerance):
                self.best = self.candidate

    def on_fit_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        module.load_state_dict(self.best, strict=False)

    def state_dict(self) -> dict[str, Any]:
        return {"least": self.least, "best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.least, self.best = state_dict["least"], state_dict["best"]


class TolerantEarlyStopping(EarlyStopping):
    """Stops when `patience` validations in a row are worse than the best. A plateau does not stop it."""

    def __init__(self, monitor: str, patience: int, tolerance: float) -> None:
        super().__init__(monitor, patience=patience, check_on_train_epoch_end=False)
        self.tolerance = tolerance

    def on_validation_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        least = float(self.best_score)
        # Lightning takes a score for an improvement if it is below the best plus `min_delta`.
        self.min_delta = self.tolerance * (1 + least) if math.isfinite(least) else 0
        super().on_validation_end(trainer, pl_module)
        self.best_score = self.best_score.clamp(max=least)


def is_worse(score: float, least: float, tolerance: float) -> bool:
    """Whether `score` exceeds `least` by more than the noise of a validation, relatively and absolutely."""
    return score > (1 + tolerance) * least + tolerance


class MethodTimer(Timer):
    """A method's own time limit. As a class of its own, it can stand beside that of `trainer.max_time`."""


class ValidateLastStep(pl.Callback):
    """Lightning skips the validation when `max_steps` ends a run between two, but not when it is stopped."""

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        if 0 < trainer.estimated_stepping_batches <= trainer.global_step:
            trainer.should_stop = True


class LastStep(pl.Callback):
    """Stops after so many batches, however many epochs those are."""

    def __init__(self, steps: int) -> None:
        self.steps = steps

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        trainer.should_stop |= completed_steps(trainer) >= self.steps


class SeedEachStep(pl.Callback):
    """So a user's `torch.randn` differs between ranks and stages, and is the same in a resumed run."""

    def __init__(self, seed: int, name: str) -> None:
        self.seed, self.name = seed, f"{name}, global"

    def setup(self, trainer: pl.Trainer, module: pl.LightningModule, stage: str) -> None:
        self.on_train_batch_start(trainer)  # For a DataLoader's first shuffle.

    def on_train_batch_start(self, trainer: pl.Trainer, *_: Any) -> None:
        rng = step_rng(self.seed, self.name, trainer.global_rank, completed_steps(trainer))
        seed_globally(int(rng.integers(2**63)), [str(trainer.strategy.root_device)])


class Progress(pl.Callback):
    """Shows the steps of a stage, and looks after the machine meanwhile. A callback does so in every rank."""

    def __init__(self, name: str, steps: int) -> None:
        self.name, self.steps, self.running = name, steps, ExitStack()

    def setup(self, trainer: pl.Trainer, module: pl.LightningModule, stage: str) -> None:
        if trainer.strategy.root_device.type == "cpu":
            self.running.enter_context(hiding_gpus())
        self.running.enter_context(sharing_cores())

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.advance = self.running.enter_context(progress.track(self.name, self.steps))

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        self.advance(completed_steps(trainer))

    def teardown(self, trainer: pl.Trainer, module: pl.LightningModule, stage: str) -> None:
        self.running.close()

    def on_exception(self, trainer: pl.Trainer, module: pl.LightningModule, error: BaseException) -> None:
        self.running.close()
