"""Learning a segmenter from the strokes on one image, again after each new stroke."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from recon.image import blocks
from recon.image.blocks import Window
from recon.image.microstructure import Microstructure
from recon.image.strokes.classifier import Neighbours, trained
from recon.image.strokes.features import Features, tiles
from recon.image.strokes.greys import Greys, surveyed
from recon.image.strokes.painted import Strokes
from recon.image.strokes.segmenter import Segmenter

PAIRS, PAIR_REACH = 1 << 15, 2  # The latter is the most that two neighbours are apart along an axis.
# Across an edge. Without it a border is as cheap anywhere on the slope, and small features shrink.
REPULSION = 0.3


class StrokeTrainer:
    """It keeps the features of the painted voxels and of the last preview, so a new stroke is quick."""

    def __init__(self, image: Microstructure, seed: int = 0, device: str = "cpu") -> None:
        self.image, self.seed, self.device = image, seed, device
        self._greys = Greys.of(image)
        self._places, self._rows = np.zeros(0, int), torch.zeros(0)  # Of the last strokes' voxels.
        self._window: Window = ()
        self._shown: list[Features] = []

    def segmenter(self, strokes: Strokes) -> Segmenter:
        classes, labels = np.unique(strokes.values, return_inverse=True)
        classifier = trained(self._painted(strokes.points), torch.tensor(labels), self._neighbours, self.seed)
        image = self.image
        return Segmenter(
            classes, strokes.outside, image.ndim, image.voxel_size, strokes.takes_all, self._greys, classifier
        )

    def preview(self, strokes: Strokes, window: Window) -> np.ndarray:
        """The classes in `window`, as the whole image would have them."""
        if window != self._window:
            self._window, self._shown = window, [*map(self._features, tiles(window))]
        segmenter, values = self.segmenter(strokes), np.empty(blocks.sides_of(window), np.uint16)
        for features in self._shown:
            part = blocks.shifted(features.tile, -blocks.corner_of(window))
            values[part] = segmenter.of_tile(self.image, features, False)[0]
        return values

    def _features(self, tile: Window) -> Features:
        return Features(self.image, tile, self._greys, self.device)

    def _painted(self, points: np.ndarray) -> Tensor:
        places = np.ravel_multi_index(tuple(points.T), self.image.shape)
        rows, is_new = torch.empty(len(places), len(self._neighbours.scales)), np.ones(len(places), bool)
        _, now, before = np.intersect1d(places, self._places, True, True)
        if len(now):
            rows[now], is_new[now] = self._rows[before], False
        whole = tiles(blocks.at_corner([0] * self.image.ndim, self.image.shape))
        for features, tile in [
            *((each, each.tile) for each in self._shown),
            *((None, each) for each in whole),
        ]:
            own = np.flatnonzero(is_new & blocks.holds(tile, points))
            if len(own):
                box = blocks.at_corner(points[own].min(axis=0), np.ptp(points[own], axis=0) + 1)
                rows[own], is_new[own] = (features or self._features(box)).of(points[own]).cpu(), False
        self._places, self._rows = places, rows
        return rows

    @cached_property
    def _neighbours(self) -> Neighbours:
        rng, windows, found = np.random.default_rng(self.seed), surveyed(self.image), []
        for window in windows:
            sides, features = blocks.sides_of(window), self._features(window)
            first = rng.integers(sides, size=(PAIRS // len(windows), len(sides)))
            second = (first + rng.integers(-PAIR_REACH, PAIR_REACH + 1, first.shape)).clip(0, sides - 1)
            found.append(
                torch.stack([features.of(at + blocks.corner_of(window)) for at in (first, second)], 1)
            )
        pairs = torch.cat(found).cpu()
        greys = pairs[..., : len(self._greys.mean)]  # The first features, which are smoothed a little.
        steps = (greys[:, 0] - greys[:, 1]).square().sum(1)
        likeness = torch.exp(-steps / (2 * steps.mean() + 1e-12))
        return Neighbours(pairs, (1 + REPULSION) * likeness - REPULSION, features.scales)
