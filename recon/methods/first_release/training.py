"""`recon.methods.training`. In new code, give any LightningModule to `recon.training.fit_module`."""

from collections.abc import Iterator
from typing import Any

import lightning.pytorch as pl
import numpy as np
import torch

from recon.data.seeded import step_rng
from recon.training.context import FitContext
from recon.training.tracking import Record, Tracker
from recon.training.trainer import fit_module

__all__ = ["Stage", "train"]


class Stage(pl.LightningModule):
    """A training stage of `steps` steps that makes its own batches, in `make_batch`."""

    def __init__(self, name: str, steps: int) -> None:
        super().__init__()
        self.stage_name, self.steps = name, steps
        self.seed, self.step, self.finished = 0, 0, False
        self.records: list[Record] = []
        self.tracker = Tracker()

    def make_batch(self, rng: np.random.Generator) -> Any:
        raise NotImplementedError

    def record(self, **values: float | torch.Tensor) -> dict[str, float]:
        """Log the means of `values` over all ranks, and return them."""
        local = torch.stack([torch.as_tensor(v).detach().to(self.device) for v in values.values()])
        means = self.trainer.strategy.reduce(local.float(), reduce_op="mean").tolist()
        named = dict(zip(values, means, strict=True))
        self.records.append((self.step, {f"{self.stage_name}/{k}": v for k, v in named.items()}))
        for logger in self.loggers:
            logger.log_metrics(named, self.step)
        return named

    def finish(self) -> None:
        """End the stage after this step."""
        self.finished = self.trainer.should_stop = True

    def train_dataloader(self) -> Iterator[Any]:
        for step in range(self.step, self.steps):
            yield self.make_batch(step_rng(self.seed, self.stage_name, self.global_rank, step))

    def get_extra_state(self) -> dict[str, Any]:
        return {"step": self.step, "finished": self.finished, "records": self.records}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.step, self.finished, self.records = state["step"], state["finished"], state["records"]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"tracker": Tracker()}  # A dashboard cannot go to a spawned rank.


class _StepCounter(pl.Callback):
    def on_train_batch_end(self, trainer: pl.Trainer, stage: Any, *_: Any) -> None:
        stage.step += 1
        trainer.should_stop |= stage.step >= stage.steps


def train(stage: Stage, workshop: FitContext) -> None:
    """Train `stage` in place, from its checkpoint if there is one."""
    stage.seed, stage.tracker = workshop.seed, workshop.tracker
    if not stage.finished and stage.step < stage.steps:
        fit_module(stage, None, workshop, stage.steps, name=stage.stage_name, callbacks=[_StepCounter()])
