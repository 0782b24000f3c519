"""A sample on disk. Its field is drawn whole, since it is small, and its voxels a tile at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from recon import cluster
from recon.image import blocks
from recon.image.blocks import Window
from recon.methods.core.fractions import match_fractions
from recon.methods.core.sample_spec import SampleSpec
from recon.methods.core.tiles import TiledSample
from recon.methods.flow.cascade import Cascade, Field
from recon.methods.flow.controls import Controls
from recon.methods.flow.fractions import likeliest, offsets_of
from recon.methods.flow.windows import within
from recon.resources import require_memory
from recon.storage import atomic

BYTES_A_VALUE = 28  # Of the field, while it is drawn.
TRIAL_SIDE = {2: 512, 3: 96}  # Of the windows in which the logits' offsets are found.


@dataclass(frozen=True)
class VoxelTiles:
    """Draws any window of a sample, in any process that sees `file`."""

    cascade_on: Callable[[str], Cascade]
    device: str
    file: Path  # Of the field's values.
    corner: np.ndarray
    seed: int
    asked: Controls
    offsets: np.ndarray
    drift: np.ndarray | None = None  # For exact fractions: by how much those of the field exceed them.

    def __call__(self, window: Window) -> np.ndarray:
        labels = likeliest(self.logits(window), self.offsets)
        if self.drift is not None:
            shares = (self.field_fractions(window) - self.drift).clip(0)
            rng = np.random.default_rng([self.seed, *blocks.corner_of(window)])
            match_fractions(labels, shares / shares.sum(), rng)
        return labels

    def logits(self, window: Window) -> torch.Tensor:
        field = Field(self._values(), self.corner, self.seed)
        return self._cascade().logits(field, self.asked, window)

    def field_fractions(self, window: Window) -> np.ndarray:
        encoder = self._cascade().encoder(-1)
        corner, sides = (blocks.corner_of(window) + self.corner) // encoder.cell, blocks.sides_of(window)
        return encoder.fractions_in(
            within(self._values(), blocks.at_corner(corner, -(-sides // encoder.cell)))
        )

    def _cascade(self) -> Cascade:
        return self.cascade_on(cluster.device_here(self.device))

    def _values(self) -> torch.Tensor:
        return torch.from_numpy(np.load(self.file, mmap_mode="c"))


def draw_in_tiles(
    cascade_on: Callable[[str], Cascade], asked: Controls, spec: SampleSpec, index: int, sample: TiledSample
) -> None:
    cascade, file, rng = cascade_on(spec.device), sample.scratch / "field.npy", spec.rng(index)
    encoder = cascade.encoder(-1)
    values = math.prod(spec.shape) * encoder.moments.shape[1] / encoder.cell ** len(spec.shape)
    require_memory(BYTES_A_VALUE * values, "The coarse field of that sample", "Ask for a smaller shape.")
    corner, seed = cascade.placement(asked, spec.rng(index))
    if not file.exists():
        with atomic(file) as scratch, scratch.open("wb") as opened:
            np.save(opened, cascade.field(asked, rng).values.cpu().numpy())
    tiles = VoxelTiles(cascade_on, spec.device, file, corner, seed, asked, np.zeros(len(encoder.fractions)))
    if asked.fractions is not None:
        windows = blocks.tiling(spec.shape, sample.store.tile)
        sizes = [blocks.sides_of(window).prod() for window in windows]
        drift = np.average([*map(tiles.field_fractions, windows)], 0, sizes) - asked.fractions
        trials = blocks.spread(spec.shape, [TRIAL_SIDE[len(spec.shape)]] * len(spec.shape))
        wanted = (np.mean([*map(tiles.field_fractions, trials)], 0) - drift).clip(0, 1)
        offsets = offsets_of(torch.cat([*map(tiles.logits, trials)], 1), wanted)
        tiles = replace(tiles, offsets=offsets, drift=None if spec.fractions is None else drift)
    sample.fill(sample.store, tiles, "tiles", side_by_side=False)
