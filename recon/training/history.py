"""From a module's `self.log` to the fit's tracker."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import lightning.pytorch as pl
import numpy as np
from lightning.pytorch.loggers import Logger

from recon.data.seeded import completed_steps
from recon.errors import ConvergenceError
from recon.training.tracking import Record, Tracker


class History(pl.Callback):
    """All that one stage has logged. It is a callback so that it is saved in the checkpoints."""

    def __init__(self, stage: str, tracker: Tracker) -> None:
        self.stage, self.tracker = stage, tracker
        self.records: list[Record] = []

    def setup(self, trainer: pl.Trainer, module: pl.LightningModule, stage: str) -> None:
        self.trainer = trainer

    def add(self, metrics: Mapping[str, float]) -> None:
        step = completed_steps(self.trainer)
        if not all(map(math.isfinite, metrics.values())):
            raise ConvergenceError(
                f"Training diverged: {self.stage} gave NaN at step {step}. "
                "Lower method.learning_rate, or use trainer.precision=32-true."
            )
        self.records.append((step, {f"{self.stage}/{name}": float(v) for name, v in metrics.items()}))
        self.tracker.log(*self.records[-1])

    def catch_up(self, records: Sequence[Record]) -> None:
        """Take over the records that another process made: an interrupted one, or a spawned rank."""
        for record in records[len(self.records) :]:
            self.records.append(record)
            self.tracker.log(*record)

    def series(self, metric: str) -> list[tuple[int, float]]:
        """The steps at which `metric` was logged, with its values."""
        name = f"{self.stage}/{metric}"
        return [(step, values[name]) for step, values in self.records if name in values]

    def state_dict(self) -> dict[str, Any]:
        return {"records": self.records}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.catch_up(state_dict["records"])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"tracker": Tracker()}  # A dashboard's connection cannot go to a spawned rank.


class HistoryLogger(Logger):
    """The Trainer's logger. One fit has many Trainers, and they all report to one tracker."""

    name, version = "recon", ""

    def __init__(self, history: History) -> None:
        self.history = history

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if values := {name: value for name, value in metrics.items() if name != "epoch"}:
            self.history.add(values)

    def log_image(self, key: str, images: Sequence[np.ndarray], step: int) -> None:
        """As Lightning's WandbLogger has it."""
        for pixels in images:
            self.history.tracker.picture(f"{self.history.stage}/{key}", step, pixels)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The tracker has the whole config already."""
