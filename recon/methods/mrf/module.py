"""What the LightningModules of the Markov random fields share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from recon.data.seeded import SeededDataModule
from recon.errors import ReconError
from recon.training.callbacks import BestWeights, MovingAverage, TolerantEarlyStopping
from recon.training.context import FitContext
from recon.training.module import BaseModule, OptimizerFactory, SchedulerFactory
from recon.training.optimisers import Muon
from recon.training.trainer import fit_module

PATIENCE = 10  # Training stops after this many validations in a row that are worse than the best.
TOLERANCE = 0.002  # A held-out loss within this share of the best is no worse.


class MRFModule(BaseModule, ABC):
    """Trains a network to predict the centre of a neighbourhood.

    It logs `loss` and `held_out_loss`. Its subclasses save `learning_rate`, `weight_decay` and `averaging`
    as hyperparameters.
    """

    monitor = "held_out_loss"
    network: nn.Module

    def __init__(self, optimizer: OptimizerFactory | None, scheduler: SchedulerFactory | None) -> None:
        super().__init__()
        self.optimizer_factory, self.scheduler_factory = optimizer, scheduler

    @abstractmethod
    def evaluate(self, batch: list[Tensor]) -> dict[str, Tensor]:
        """The `loss` of a batch, and any further metrics for the validation to log."""

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        loss = self.training_loss(lambda *tensors: self.evaluate(list(tensors))["loss"], *batch)
        self.log_training({"loss": loss})
        return loss

    def validation_step(self, batch: list[Tensor], batch_idx: int) -> None:
        self.log_validation({f"held_out_{name}": value for name, value in self.evaluate(batch).items()})

    def weight_averaging(self) -> MovingAverage | None:
        decay = self.hparams.averaging
        return MovingAverage(self, round(1 - decay, 12), warm_up=3) if decay else None

    def configure_optimizers(self) -> Any:
        trained = {name: p for name, p in self.named_parameters() if p.requires_grad}
        if self.optimizer_factory:
            optimiser = self.optimizer_factory(trained.values())
        else:
            matrices = {name: p for name, p in trained.items() if name.endswith(".weight") and p.ndim == 2}
            others = [p for name, p in trained.items() if name not in matrices]
            optimiser = Muon(matrices.values(), others, self.hparams.learning_rate, self.hparams.weight_decay)
        return self.scheduled(optimiser, self.scheduler_factory, hold=1.5)


def fit_mrf(
    module: MRFModule, data: SeededDataModule[Any], context: FitContext, steps: int, name: str, label: str
) -> None:
    """Train until the held-out loss rises, as it does once the network memorises the image. Keep the best."""
    data.name = name
    callbacks = [
        BestWeights(module.monitor, TOLERANCE),
        TolerantEarlyStopping(module.monitor, PATIENCE, TOLERANCE),
    ]
    fit_module(module, data, context, steps, label=label, callbacks=callbacks)


def trained_networks(modules: Sequence[MRFModule], names: Sequence[str]) -> dict[str, nn.Module]:
    """Copies of the modules' networks on the CPU, by the names of their data. Each of `names` needs one."""
    given = [module.hparams.data["name"] for module in modules]
    if sorted(given) != sorted(names):
        raise ReconError(f"The modules are for {given}. Give exactly one for each of {list(names)}.")
    return {name: copy.deepcopy(m.network).cpu().eval() for name, m in zip(given, modules, strict=True)}
