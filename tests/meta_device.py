"""Training on torch's `meta` device in a GPU's place, counting what would cross between it and the host."""

import warnings
from dataclasses import dataclass

import lightning.pytorch as pl
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from recon.training.history import History, HistoryLogger
from recon.training.tracking import Tracker


class MetaAccelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


@dataclass
class Counts:
    launches: int = 0
    uploads: int = 0
    downloads: int = 0


class Counting(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counts()

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        given = [each for each in tree_leaves((arguments, options)) if torch.is_tensor(each)]
        is_from_device = any(each.is_meta for each in given)
        if is_from_device and operation is torch.ops.aten._local_scalar_dense.default:
            self.counts.downloads += 1
            return 1.0 if given[0].is_floating_point() else 0
        if is_from_device and (options or {}).get("device") == torch.device("cpu"):
            self.counts.downloads += 1
            return torch.ones(given[0].shape, dtype=given[0].dtype)
        result = operation(*arguments, **options or {})
        if any(torch.is_tensor(each) and each.is_meta for each in tree_leaves(result)):
            is_move = operation in (torch.ops.aten._to_copy.default, torch.ops.aten.lift_fresh.default)
            is_from_host = any(not each.is_meta and (each.ndim or is_move) for each in given)
            self.counts.uploads += is_from_host
            self.counts.launches += not operation.is_view
        return result


class BetweenValidations(pl.Callback):
    """Counts from the end of step `first` to the end of step `last`."""

    def __init__(self, counting, first, last):
        self.counting, self.first, self.last = counting, first, last

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.first:
            self.counting.counts = Counts()
        if trainer.global_step == self.last:
            self.counts = Counts(**vars(self.counting.counts))


def count_training(module, data, steps=3):
    """What so many steps between two validations send to the device and fetch from it, as in a fit."""
    counting, history = Counting(), History("stage", Tracker())
    between, module.logs_every_step = BetweenValidations(counting, 2, 2 + steps), False
    with warnings.catch_warnings(action="ignore"), counting:
        pl.Trainer(
            strategy=SingleDeviceStrategy("meta", MetaAccelerator()),
            max_steps=steps + 3,
            limit_val_batches=0,
            logger=HistoryLogger(history),
            callbacks=[history, between],
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(module, data)
    return between.counts
