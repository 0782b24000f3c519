"""Training a random field's network, and stopping before it learns its image by heart."""

import copy
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from recon.methods.mrf.muon import Muon
from recon.methods.training import Stage

JUDGE_EVERY = 50
PATIENCE = 10  # Judgements in a row that are worse than the best.
NOISE = 0.002  # A held-out loss this near to the best, relatively, is no worse.
AVERAGING = 0.03


class Source(Protocol):
    training: np.ndarray
    held_out: np.ndarray

    def batch(self, pool: np.ndarray, size: int, rng: np.random.Generator) -> Sequence[np.ndarray]: ...


class Recipe(Protocol):
    @property
    def batch(self) -> int: ...
    @property
    def learning_rate(self) -> float: ...
    @property
    def weight_decay(self) -> float: ...


class Learner(Stage):
    """Minimises a network's `loss`. `best` holds the averaged weights that do best on held-out events.

    The network maps a batch to a dict of figures, one of which is `loss`.
    """

    def __init__(self, name: str, steps: int, network: nn.Module, events: Source, recipe: Recipe) -> None:
        super().__init__(name, steps)
        self.network, self.events, self.recipe = network, events, recipe
        self.averaged = copy.deepcopy(network).requires_grad_(False)
        self.best: Any = copy.deepcopy(self.averaged)
        self.exam = events.batch(events.held_out, 4 * recipe.batch, np.random.default_rng(0))

    def make_batch(self, rng: np.random.Generator) -> list[Tensor]:
        return list(map(torch.from_numpy, self.events.batch(self.events.training, self.recipe.batch, rng)))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return self.network(*batch)["loss"]

    @torch.no_grad()
    def on_train_batch_end(self, outputs: Any, *_: Any, **__: Any) -> None:
        for mean, current in zip(self.averaged.parameters(), self.network.parameters(), strict=True):
            if current.requires_grad:
                mean.lerp_(current, min(max(AVERAGING, 3 / self.step), 1))
        if self.step % JUDGE_EVERY == 0 or self.step == self.steps:
            self._judge(outputs["loss"])

    def _judge(self, loss: Tensor) -> None:
        figures = self.averaged(*(torch.from_numpy(array).to(self.device) for array in self.exam))
        self.record(loss=loss, **{f"held_out_{name}": value for name, value in figures.items()})
        scores = np.array([values[f"{self.stage_name}/held_out_loss"] for _, values in self.records])
        is_worse = scores > (1 + NOISE) * scores.min() + NOISE
        if not is_worse[-1]:
            self.best.load_state_dict(self.averaged.state_dict())
        if len(scores) > PATIENCE and is_worse[-PATIENCE:].all():
            self.finish()

    def configure_optimizers(self) -> Any:
        named = {name: p for name, p in self.network.named_parameters() if p.requires_grad}
        optimiser = Muon(
            matrices=[p for name, p in named.items() if name.endswith(".weight")],
            others=[p for name, p in named.items() if not name.endswith(".weight")],
            lr=self.recipe.learning_rate,
            weight_decay=self.recipe.weight_decay,
        )
        steps = self.steps
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimiser, lambda step: min((step + 1) / 20, 1, 1.5 * (1 - step / steps))
        )
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]
