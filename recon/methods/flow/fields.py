"""The coarse fields: for each cell and phase, the mean distance to a wall and the root of the fraction.

The distance tells a network where the middle of a grain is, which the fraction cannot.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from recon.data.dataset import FEW_IMAGES, evenly
from recon.data.training_set import OUTSIDE, TrainingSet
from recon.image import Microstructure, blocks
from recon.image.thresholds import otsu
from recon.kernels.descriptors.distances import squared_distance_transform

FAR = 3  # Distances level off at so many cells.
CELLS_A_CHORD = 3.0  # At least so many lie along a typical chord of the thinnest phase.
LEAST_CELLS = 8  # Along each side of the image.
MANY_CELLS = 4096  # So many are not learnt by heart.
EVERY_SHIFT = 1 << 22  # A larger image is pooled at every half cell, and not at every voxel.


def described_phases(fractions: np.ndarray) -> list[int]:
    """Of two phases, the rarer tells all."""
    return [int(fractions.argmin())] if len(fractions) == 2 else list(range(len(fractions)))


def dark_and_bright(data: TrainingSet) -> TrainingSet:
    """Grey images as two phases, whose walls give their fields the shapes."""
    smooth = [Microstructure(ndimage.gaussian_filter(image, 1.0)) for image in data.images]
    (threshold,) = otsu(smooth[0])
    cut = [Microstructure(np.greater(image, threshold).view(np.uint8)) for image in smooth]
    return replace(TrainingSet.of(cut, 1), conditions=data.conditions)


def top_cell(data: TrainingSet) -> int:
    """The side in voxels of the coarsest field's cells. An image that is large enough gets a field above the
    one that resolves its features, whose network sees twice as far."""
    cell = resolving_cell(data)
    cells = sum(image.size for image in data.images) / (2 * cell) ** data.material.ndim
    has_room = cells >= MANY_CELLS and data.shortest_side >= 2 * cell * LEAST_CELLS
    return 2 * cell if has_room and 4 <= cell < 32 else cell


def resolving_cell(data: TrainingSet) -> int:
    """The side in voxels of the largest cells that resolve the features: 2, 4, 8, 16 or 32.

    It follows the shortest mean chord, along any axis, of the phases that have a tenth of the images.
    """
    boxes, fractions, chords = evenly(data.in_boxes().images, FEW_IMAGES), data.material.fractions, []
    images = [box[blocks.middle(box.shape, blocks.bounded(box.shape, 1 << 24))] for box in boxes]
    for phase in np.flatnonzero(fractions >= 0.1) if len(fractions) > 2 else described_phases(fractions):
        masks = [image == phase for image in images]
        walls = max(sum(np.diff(mask, axis=k).mean() for mask in masks) for k in range(data.material.ndim))
        chords.append(2 * sum(mask.mean() for mask in masks) / max(walls, 1e-9))
    wanted = max(min(chords) / CELLS_A_CHORD, 4 if min(chords) > 3 else 2)
    return 1 << int(np.log2(np.clip(min(wanted, data.shortest_side / LEAST_CELLS), 2, 32)))


def stride_of(data: TrainingSet, cell: int) -> int:
    """Between the corners of the cells that `pooled` keeps, in voxels."""
    return 1 if sum(image.size for image in data.images) <= EVERY_SHIFT else max(cell // 2, 2)


def pooled(values: Tensor, cell: int, stride: int) -> Tensor:
    """The means of (channels, *voxels) over the cells that start at every `stride`-th voxel."""
    for axis in range(1, values.ndim):
        windows = values.unfold(axis, cell, stride)
        values = sum(windows[..., k].float() for k in range(cell)) / cell  # type: ignore[assignment]
    return values


def signed_distance(labels: np.ndarray, phase: int) -> Tensor:
    """From each voxel's centre to the phase's wall, in voxels. It is positive in the phase."""
    is_in, is_outside, ones = labels == phase, labels == OUTSIDE, np.ones(labels.ndim)
    inwards, outwards = (
        torch.from_numpy(squared_distance_transform(mask | is_outside, ones)).sqrt_()
        for mask in (is_in, ~is_in)
    )
    return inwards.sub_(outwards).add_(torch.from_numpy(is_in), alpha=-1).add_(0.5)


def fields_of(
    labels: np.ndarray, phases: list[int], strides: dict[int, int], grey: np.ndarray | None = None
) -> dict[int, Tensor]:
    """For each cell side in `strides`: (2 · phases, *cells), with the two channels of each phase in turn.

    If the labels are cut from a `grey` image, its mean takes the place of the fraction.
    """
    channels: dict[int, list[Tensor]] = {cell: [] for cell in strides}
    for phase in phases:
        distance = signed_distance(labels, phase).masked_fill_(torch.from_numpy(labels == OUTSIDE), 0)[None]
        mask = torch.from_numpy(labels == phase)[None]
        for cell, stride in strides.items():
            channels[cell].append(pooled((distance / (FAR * cell)).tanh_(), cell, stride))
            channels[cell].append(
                pooled(mask, cell, stride).sqrt_()
                if grey is None
                else pooled(torch.from_numpy(grey)[None], cell, stride)
            )
    return {cell: torch.cat(planes) for cell, planes in channels.items()}


@dataclass(frozen=True)
class Encoder:
    """Between labels and the standardised field of one stage."""

    fractions: np.ndarray  # The material's.
    cell: int
    moments: np.ndarray  # (2, channels): the mean and the standard deviation of the image's field.

    def field_of(self, labels: np.ndarray) -> Tensor:
        """(1, channels, *cells). Of `labels` that are partly OUTSIDE, each cell has what its inside gives."""
        is_inside, phases = labels != OUTSIDE, described_phases(self.fractions)
        share = pooled(torch.from_numpy(is_inside)[None], self.cell, self.cell).clamp_(min=1e-6)
        field = fields_of(labels, phases, {self.cell: self.cell})[self.cell]
        field[::2] /= share
        field[1::2] /= share.sqrt()
        mean, deviation = self._moments(share)
        return (field[None] - mean) / deviation

    def trusted(self, labels: np.ndarray) -> Tensor:
        """Where that field holds. A nearer wall may lie outside, but a cell's fraction is like its part's."""
        is_inside, cell, channels = labels != OUTSIDE, self.cell, []
        inside = torch.from_numpy(is_inside)[None]
        room = torch.from_numpy(squared_distance_transform(is_inside, np.ones(labels.ndim))).sqrt_()
        for phase in described_phases(self.fractions):
            is_sure = inside & (signed_distance(labels, phase).abs_() <= room)
            channels += [pooled(is_sure, cell, cell) > 0.999, pooled(inside, cell, cell) > 0]
        return torch.cat(channels)[None]

    def fractions_in(self, field: Tensor) -> np.ndarray:
        """Of all phases, as a field (1, channels, *cells) has them."""
        mean, deviation = self._moments(field[0])
        roots = torch.addcmul(mean[1::2], field[0, 1::2], deviation[1::2]).clamp_(0, 1)
        shares = roots.square_().flatten(1).mean(1).double().cpu().numpy()
        if len(shares) == 1:
            return np.where(np.arange(2) == described_phases(self.fractions), shares, 1 - shares)
        return np.asarray(shares / shares.sum())

    def _moments(self, like: Tensor) -> Tensor:
        return like.new_tensor(self.moments).view(2, -1, *[1] * (like.ndim - 1))
