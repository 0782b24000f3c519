"""Random batches that depend on the seed, the rank and the step alone."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Generic, Self, TypeVar

import lightning.pytorch as pl
import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from recon.data import device as on_device

B = TypeVar("B")


def completed_steps(trainer: pl.Trainer) -> int:
    """How many batches have been trained on, in all epochs and before any resumption."""
    counters: Any = trainer.fit_loop.epoch_loop.batch_progress.total
    return int(counters.processed)


def step_rng(seed: int, name: str, rank: int, step: int) -> np.random.Generator:
    """The random numbers of one step of the training stage `name`."""
    return np.random.default_rng([seed, zlib.crc32(name.encode()), rank, step])


class SeededDataModule(pl.LightningDataModule, ABC, Generic[B]):
    """Base of the DataModules: each batch is drawn with a random generator of its own.

    That generator depends on the seed, the rank and the step alone. So ranks see different batches,
    the number of workers changes nothing, and a resumed run sees what the first would have seen.

    Parameters
    ----------
    name : str
        Of the training stage. Stages of one fit share a seed, and differ by their names.
    seed : int
    steps_per_epoch : int
        The data never run out, so this only sets how often Lightning validates.
    num_workers : int
        Of the training DataLoader. It has none where batches are drawn `on` a GPU.

    Examples
    --------
    >>> class Noise(SeededDataModule):
    ...     def training_batch(self, rng):
    ...         return rng.normal(size=4)
    ...     def validation_batch(self):
    ...         return np.zeros(4)
    >>> len(list(Noise("noise", steps_per_epoch=3).train_dataloader()))
    3
    """

    name: str
    is_named = True  # If not, a stage of a user's own module is named after that.

    def __init__(self, name: str, seed: int = 0, steps_per_epoch: int = 50, num_workers: int = 0) -> None:
        super().__init__()
        self.name, self.seed = name, seed
        self.steps_per_epoch, self.num_workers = steps_per_epoch, num_workers

    @abstractmethod
    def training_batch(self, rng: np.random.Generator) -> B:
        """One batch, with all its randomness taken from `rng`."""

    @abstractmethod
    def validation_batch(self) -> B:
        """The one batch of every validation."""

    def on(self, device: torch.device) -> Self:
        """A copy whose `training_batch` is drawn on `device`, a GPU. By default, the host draws."""
        return self

    def train_dataloader(self) -> DataLoader[B]:
        """Without a Trainer, each pass over it goes on from the step where the last one ended."""
        trainer = self.trainer
        if trainer is None:
            return _StepLoader(_Steps(self, rank=0), None, self.num_workers)
        device = trainer.strategy.root_device
        data = self.on(device) if on_device.draws_batches(device) else self
        workers = self.num_workers if data is self else 0
        return _StepLoader(_Steps(data, trainer.global_rank), lambda: completed_steps(trainer), workers)

    def val_dataloader(self) -> DataLoader[B]:
        """Every rank gets the same batch."""
        batches: Any = [self.validation_batch()]
        return DataLoader(batches, batch_size=None, collate_fn=_unchanged)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"trainer": None}  # A spawned worker needs the data alone.


class _Steps(IterableDataset[B]):
    """One epoch's batches, from step `first` on. Workers take them in turn, which keeps their order."""

    def __init__(self, data: SeededDataModule[B], rank: int) -> None:
        self.data, self.rank, self.first = data, rank, 0

    def __len__(self) -> int:
        return self.data.steps_per_epoch

    def __iter__(self) -> Iterator[B]:
        data, worker = self.data, get_worker_info()
        steps = range(self.first, self.first + len(self))
        for step in steps[worker.id :: worker.num_workers] if worker else steps:
            yield data.training_batch(step_rng(data.seed, data.name, self.rank, step))


class _StepLoader(DataLoader[B]):
    def __init__(self, steps: _Steps[B], next_step: Callable[[], int] | None, workers: int) -> None:
        super().__init__(steps, batch_size=None, collate_fn=_unchanged, num_workers=workers)
        self.steps, self.next_step = steps, next_step

    def __iter__(self) -> Any:
        # As a generator, this waits for the first batch. By then Lightning has restored its counters.
        if self.next_step:
            self.steps.first = self.next_step()
        yield from super().__iter__()
        self.steps.first += len(self.steps)

    def state_dict(self) -> dict[str, Any]:
        """Tells Lightning that the loader can be resumed. The Trainer's own counters are all it needs."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """There is nothing to load."""


def _unchanged(batch: Any) -> Any:
    return batch
