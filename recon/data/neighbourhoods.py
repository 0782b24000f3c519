"""Batches of neighbourhoods, for the Markov random fields."""

import copy
from collections.abc import Sequence
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from recon.data.device import DeviceRandom
from recon.data.seeded import SeededDataModule

VALIDATION_BATCHES = 4  # The validation batch is as large as this many training batches.


class DataEvents(Protocol):
    """Places in an image, each with what a random field sees around it and what it must predict there."""

    training: np.ndarray  # The numbers of the events to train on.
    held_out: np.ndarray  # And of those to validate on.

    def batch(self, pool: np.ndarray, size: int, rng: np.random.Generator) -> Sequence[np.ndarray]: ...


E = TypeVar("E", bound=DataEvents)


class NeighbourhoodDataModule(SeededDataModule[list[Tensor]], Generic[E]):
    """Random data events of one level of a Markov random field: neighbourhoods, and what is at their centres.

    `recon.modules.PyramidLevels` and `SSAELevels` give one for each network of their method. Whole tiles
    of the image, about one in eleven, are held out for validation.

    Parameters
    ----------
    events
        Its `batch(pool, size, rng)` gives arrays with one row for each event. The first is the
        neighbourhoods, as (size, inputs) float32, and the last is the classes to predict. If it has
        `on(device)`, that gives a copy whose batches are tensors there, from a `rng` that makes tensors.
    batch_size : int
        Events in a step, on each device.
    name, seed, steps_per_epoch, num_workers
        As for `SeededDataModule`.

    Examples
    --------
    >>> from recon.modules import SSAELevels
    >>> (data,) = SSAELevels("example:section", radius=2, block=1, batch=8)
    >>> features, views, patterns = next(iter(data.train_dataloader()))
    >>> tuple(features.shape), tuple(patterns.shape)
    ((8, 12), (8,))
    """

    def __init__(
        self,
        events: E,
        batch_size: int = 512,
        *,
        name: str = "events",
        seed: int = 0,
        steps_per_epoch: int = 50,
        num_workers: int = 0,
    ) -> None:
        super().__init__(name, seed, steps_per_epoch, num_workers)
        self.events, self.batch_size = events, batch_size

    def on(self, device: torch.device) -> Self:
        if not hasattr(self.events, "on"):
            return self
        duplicate = copy.copy(self)
        duplicate.events = self.events.on(device)
        return duplicate

    def training_batch(self, rng: np.random.Generator) -> list[Tensor]:
        pool: Any = self.events.training
        return self._draw(
            pool, self.batch_size, DeviceRandom(rng, pool.device) if torch.is_tensor(pool) else rng
        )

    def validation_batch(self) -> list[Tensor]:
        return self._draw(
            self.events.held_out, VALIDATION_BATCHES * self.batch_size, np.random.default_rng(0)
        )

    def _draw(self, pool: np.ndarray, size: int, rng: Any) -> list[Tensor]:
        return list(map(torch.as_tensor, self.events.batch(pool, size, rng)))
