"""Batches of matching coarse and fine patches, for super-resolution."""

import copy
from typing import Self

import numpy as np
import torch
from torch import Tensor

from recon import config
from recon.data.device import DevicePatches, DeviceRandom
from recon.data.pair import Pair
from recon.data.seeded import SeededDataModule
from recon.data.symmetry import symmetries_of, transformed
from recon.data.training_set import TrainingSet
from recon.image import as_image
from recon.image.microstructure import ImageLike
from recon.image.resampling import block_means


class PairDataModule(SeededDataModule[list[Tensor]]):
    """Random patches of a coarse image, each with the same region of a fine image.

    A batch is `[coarse, fine]`, float32 of (batch, *patch) and (batch, *factor × patch). Both are in
    standard deviations of the fine image from its mean. The validation batch is a fixed one from the same
    pair: it shows how the fit goes, and is no evidence for other scans.

    Parameters
    ----------
    high : path, array or Microstructure
        The fine image, 2D (y, x) or 3D (z, y, x), segmented or grey.
    low : path, array or Microstructure, optional
        Its registered coarse twin. By default it is made of block averages.
    factor : int
        Fine voxels along the side of a coarse one, from 2 to 10.
    patch : int
        The patches' side in coarse voxels, at most the coarse image's.
    batch_size : int, optional
        Patches in a step, on each device. By default 19 in 2D and 3 in 3D.
    name, seed, steps_per_epoch, num_workers
        As for `SeededDataModule`.

    Examples
    --------
    >>> coarse, fine = PairDataModule("example:section", factor=4, batch_size=2).validation_batch()
    >>> tuple(coarse.shape), tuple(fine.shape)
    ((2, 9, 9), (2, 36, 36))
    """

    def __init__(
        self,
        high: ImageLike | Pair,
        low: ImageLike | None = None,
        factor: int = 4,
        patch: int = 9,
        batch_size: int | None = None,
        *,
        name: str = "fine_tuning",
        seed: int = 0,
        steps_per_epoch: int = 50,
        num_workers: int = 0,
    ) -> None:
        super().__init__(name, seed, steps_per_epoch, num_workers)
        if not isinstance(high, Pair):
            data, coarse = TrainingSet.read(high, learns_grey=True), None if low is None else as_image(low)
            high = Pair.of(data, coarse, factor, config.compose({"factor": factor}).degradation, None, seed)
        self.pair, self.factor = high, high.factor
        material, labels = high.data.material, high.data.images[0]
        self.patch = min(patch, *high.low.shape)
        self.batch_size = batch_size or {2: 19, 3: 3}[labels.ndim]

        fine = material.values.astype(np.float32)[labels]
        self.units = np.array([fine.mean(), fine.std()])
        self.high = (fine - self.units[0]) / self.units[1]
        # The straight line that takes the coarse image's grey levels to the fine image's scale.
        self.line = np.polyfit(high.low.ravel(), block_means(self.high, self.factor).ravel(), 1)
        self.low = np.polyval(self.line, high.low).astype(np.float32)
        self.symmetries = symmetries_of([labels > np.median(labels) if material.is_grey else labels])
        self._placed: list[DevicePatches] = []

    def on(self, device: torch.device) -> Self:
        duplicate, sides = copy.copy(self), ((self.low, self.patch), (self.high, self.patch * self.factor))
        duplicate._placed = [
            DevicePatches([image.astype(np.float32)], self.symmetries, side, device) for image, side in sides
        ]
        return duplicate

    def training_batch(self, rng: np.random.Generator) -> list[Tensor]:
        if self._placed:
            low, high = self._placed
            images, corners, views = low.choose(self.batch_size, DeviceRandom(rng, low.voxels.device))
            return [low.cut(images, corners, views), high.cut(images, corners * self.factor, views)]
        return list(map(torch.from_numpy, self.draw(self.batch_size, self.patch, rng)))

    def validation_batch(self) -> list[Tensor]:
        return self.training_batch(np.random.default_rng(0))

    def draw(
        self, count: int, side: int, rng: np.random.Generator, high: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """`count` pairs of `side` coarse voxels. The fine patches come from `high`, if that is given."""
        high = self.high if high is None else high
        lows, highs = [], []
        for corner in rng.integers(np.array(self.low.shape) - side + 1, size=(count, self.low.ndim)).tolist():
            symmetry = self.symmetries[rng.integers(len(self.symmetries))]
            lows.append(transformed(self.low[tuple(slice(c, c + side) for c in corner)], symmetry))
            window = tuple(slice(c * self.factor, (c + side) * self.factor) for c in corner)
            highs.append(transformed(high[window], symmetry))
        return np.stack(lows), np.stack(highs)
