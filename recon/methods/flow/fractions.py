"""The fractions of a sample, which are all that is steered.

A network sees tens of cells, so it can neither know how whole samples scatter nor hold their mean. Each
sample is given fractions that scatter as those of real windows do. They are stratified over the samples'
numbers, so the mean of a few is nearer to the image's than that of independent ones would be.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from scipy.stats import qmc
from torch import Tensor

from recon.data.encoding import offsets_for
from recon.data.training_set import TrainingSet
from recon.image.resampling import block_means
from recon.methods.core.arrays import Arrays, prefixed, under
from recon.methods.core.sample_spec import FREE, SampleSpec

LEAST_WINDOWS = 3.5  # Independent ones. Those of half a volume's side are worth four.
MOST_PLACES = 48  # For windows, along an axis.
# A sample whose fractions would scatter by more than this share holds a few features, and is left alone.
MOST_SCATTER = 0.3
SEARCHED_VOXELS = 1 << 20


@dataclass(frozen=True)
class Scatter:
    """How the fractions vary between real windows."""

    volumes: np.ndarray  # (sizes,) in voxels, ascending.
    covariances: np.ndarray  # (sizes, phases, phases)
    slopes: np.ndarray  # (phases, channels): how the top field's means follow the fractions.

    @classmethod
    def of(cls, data: TrainingSet, cell: int, fields: list[Tensor]) -> "Scatter":
        """`fields` (channels, *cells) are those of the images' largest boxes."""
        phases, tables = data.material.phases, {}
        stacks = [
            np.concatenate(
                [[block_means(image == phase, cell) for phase in range(phases)], field.float().numpy()]
            )
            for image, field in zip(data.in_boxes().images, fields, strict=True)
        ]
        shortest = min(min(stack.shape[1:]) for stack in stacks)
        for side in sorted({max(shortest // parts, 1) for parts in (1, 2, 3, 4, 6, 8, 12, 16, 32)}):
            groups = ([stacks[k] for k in numbers] for numbers in data.by_condition().values())
            found = [each for group in groups if (each := _covariance(group, side)) is not None]
            if found:
                tables[(side * cell) ** data.material.ndim] = np.mean(found, axis=0)
        middle = list(tables.values())[len(tables) // 2]
        slopes = np.linalg.pinv(middle[:phases, :phases], 1e-4) @ middle[:phases, phases:]
        return cls(np.array(list(tables)), np.array(list(tables.values()))[:, :phases, :phases], slopes)

    def to_arrays(self) -> Arrays:
        return prefixed("scatter/", vars(self))

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Scatter":
        return cls(**under("scatter/", arrays))

    def covariance(self, volume: int) -> np.ndarray:
        """Times the volume, it levels off for large windows."""
        weights = [
            np.interp(np.log(volume), np.log(self.volumes), unit) for unit in np.eye(len(self.volumes))
        ]
        return np.asarray(np.tensordot(self.volumes * weights / volume, self.covariances, 1))

    def fractions(self, mean: np.ndarray, spec: SampleSpec, index: int) -> np.ndarray | None:
        """Those of the free voxels of sample `index`. None if they are too few to be steered."""
        volume = np.prod(spec.shape) if spec.known is None else np.count_nonzero(spec.known == FREE)
        covariance = self.covariance(max(int(volume), 1))
        if (np.sqrt(covariance.diagonal()) / np.minimum(mean, 1 - mean))[mean.argmax()] > MOST_SCATTER:
            return None
        place, turn = divmod(index // (1 + spec.paired), len(spec.conditions) or 1)
        points = qmc.Sobol(len(mean), seed=spec.seed + turn)  # Each condition is stratified by itself.
        point = (points.fast_forward(place) if place else points).random(1)[0]
        normal = special.ndtri(point.clip(0.01, 0.99)) * (-1) ** (index * spec.paired)
        variances, axes = np.linalg.eigh(covariance)
        fractions = np.maximum(mean + axes[:, ::-1] @ (np.sqrt(variances[::-1].clip(0)) * normal), mean / 4)
        return np.asarray(fractions / fractions.sum())


def _covariance(stacks: list[np.ndarray], side: int) -> np.ndarray | None:
    """Of the channels' means in windows of one condition's images. None if those are too few."""
    means, overlaps = zip(*(_window_means(stack, side) for stack in stacks), strict=True)
    counts = np.array([found.shape[1] for found in means])
    # The windows' mean is as uncertain as that of so many independent ones.
    independent = 1 / ((counts / counts.sum()) ** 2 @ overlaps)
    return (
        np.cov(np.hstack(means), bias=True) / (1 - 1 / independent) if independent >= LEAST_WINDOWS else None
    )


def _window_means(stack: np.ndarray, side: int) -> tuple[np.ndarray, float]:
    """Of (channels, *cells) in evenly spread windows: (channels, windows), and the mean overlap of two.

    A few windows side by side would scatter as their borders happen to fall.
    """
    overlap = 1.0
    for axis, length in enumerate(stack.shape[1:], 1):
        starts = np.unique(np.linspace(0, length - side, min(4 * length // side, MOST_PLACES)).astype(int))
        sums = np.insert(stack.cumsum(axis, float), 0, 0, axis)
        stack = (sums.take(starts + side, axis) - sums.take(starts, axis)) / side
        overlap *= np.maximum(1 - np.abs(starts - starts[:, None]) / side, 0).mean()
    return stack.reshape(len(stack), -1), overlap


def offsets_of(logits: Tensor, fractions: np.ndarray | None, free: np.ndarray | None = None) -> np.ndarray:
    """What to add to `logits` (phases, *voxels), so that the `free` voxels have `fractions`."""
    if fractions is None:
        return np.zeros(len(logits))
    step = 1 + (logits[0].numel() if free is None else np.count_nonzero(free)) // SEARCHED_VOXELS | 1
    places = slice(None, None, step) if free is None else np.flatnonzero(free)[::step].copy()
    return offsets_for(logits.flatten(1)[:, places].cpu().numpy(), fractions)


def likeliest(logits: Tensor, offsets: np.ndarray) -> np.ndarray:
    """The label of each voxel of `logits` (phases, *voxels). A grey image has its labels in their place."""
    if len(logits) == 1:
        return logits[0].round().byte().cpu().numpy()
    best, labels = logits[0] + float(offsets[0]), torch.zeros_like(logits[0], dtype=torch.uint8)
    for phase in range(1, len(logits)):  # Several times as quick as argmax.
        logit = logits[phase] + float(offsets[phase])
        best, labels = best.maximum(logit), labels.masked_fill_(logit > best, phase)
    return labels.contiguous().cpu().numpy()
