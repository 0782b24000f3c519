"""Choosing the guidance, by how the patterns of 2ⁿ voxels in trial samples fit those of the image.

On the fields it rounds and separates the grains, which suits an electrode and not a rough sandstone. From the
start of the way, it also lengthens sheets. On the voxels it sharpens thin features, and a later end of their
sampler adds finer ones.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import starmap

import numpy as np

from recon.data.training_set import TrainingSet
from recon.descriptors.minkowski import pattern_counts, pattern_euler_weights
from recon.image import blocks
from recon.methods.flow.cascade import GUIDED_FROM, Cascade, Field
from recon.methods.flow.controls import Controls
from recon.methods.flow.denoiser import phase_sampler
from recon.methods.flow.fields import described_phases

# The top field's guidance and its start, and the guidance of finer fields, which make the shapes.
FIELD_CANDIDATES = (
    (1.0, GUIDED_FROM, 1.5),
    (1.5, GUIDED_FROM, 1.5),
    (2.0, GUIDED_FROM, 2.0),
    (1.5, 0.0, 1.5),
)
MARGIN = 0.03  # Each must lower the misfit by this share more than the one before. Less is chance.
# The last stage's guidance, and its sampler's steps and end.
VOXEL_CANDIDATES = (
    (1.0, 2, 0.33),
    (1.7, 1, 0.25),
    (1.7, 2, 0.33),
    (1.0, 2, 0.5),
    (1.7, 2, 0.5),
    (2.4, 2, 0.4),
    (1.0, 5, 0.65),
)
TRIALS, TRIAL_SIDE = {2: 4, 3: 2}, {2: 384, 3: 128}
# A misfit of 1 is so much of the patterns' Hellinger distance, of the surface, or of the Euler number.
PATTERNS, SURFACE, EULER = 0.02, 0.05, 0.2

Trials = Sequence[tuple[Field, Controls]]
Misfit = Callable[[Cascade, Trials], float]  # Of the voxels that are drawn under those fields.


def best_for_fields(
    cascade: Cascade, misfit: Misfit, asked: Sequence[Controls], seed: int
) -> tuple[Cascade, Trials]:
    """With the best of the fields' candidates, and its trial fields. All have the same noise."""

    def tried(top: float, start: float, finer: float) -> tuple[Cascade, Trials]:
        weights = [top, *[finer] * (len(cascade.stages) - 2), cascade.guidance[-1]]
        trial, rng = replace(cascade, guidance=weights, top_guided_from=start), np.random.default_rng(seed)
        return trial, [(trial.field(each, rng), each) for each in asked]

    trials = enumerate(starmap(tried, FIELD_CANDIDATES))
    return min(trials, key=lambda each: misfit(*each[1]) * (1 + MARGIN) ** each[0])[1]


def best_for_voxels(cascade: Cascade, misfit: Misfit, fields: Trials, keeps_sampler: bool = False) -> Cascade:
    """With the best of the voxels' candidates under `fields`."""
    last = cascade.stages[-1]

    def chosen(guidance: float, steps: int, end: float) -> Cascade:
        last.sampler = last.sampler if keeps_sampler else phase_sampler(steps, end)
        return replace(cascade, guidance=[*cascade.guidance[:-1], guidance])

    return chosen(*min(VOXEL_CANDIDATES, key=lambda candidate: misfit(chosen(*candidate), fields)))


def misfit_to(data: TrainingSet, groups: Sequence[Sequence[int]]) -> Misfit:
    """`groups` has, for each trial, the numbers of the images that it is to be like."""
    boxes = [
        box[blocks.middle(box.shape, blocks.bounded(box.shape, 1 << 26))] for box in data.in_boxes().images
    ]
    phases, trials = described_phases(data.material.fractions), Counter(map(tuple, groups))
    shares = [_pattern_shares([boxes[k] for k in numbers], phases) for numbers in trials]
    wanted = np.average(shares, 0, [*trials.values()])

    def misfit(cascade: Cascade, fields: Trials) -> float:
        found = _pattern_shares([*starmap(cascade.voxels, fields)], phases)
        return sum(_misfit(*pair, data.material.ndim) for pair in zip(found, wanted, strict=True))

    return misfit


def _pattern_shares(images: Sequence[np.ndarray], phases: Sequence[int]) -> np.ndarray:
    counts = np.array([sum(pattern_counts(image == phase) for image in images) for phase in phases], float)
    return np.asarray(counts / counts.sum(axis=1, keepdims=True))


def _misfit(found: np.ndarray, wanted: np.ndarray, ndim: int) -> float:
    """The first pattern and the last have no wall."""
    walls = [shares[1:-1].sum() + 1e-12 for shares in (found, wanted)]
    distance = np.linalg.norm(np.sqrt(found[1:-1] / walls[0]) - np.sqrt(wanted[1:-1] / walls[1])) / 2**0.5
    weights = pattern_euler_weights(ndim, False)
    euler = (found - wanted) @ weights / (abs(wanted @ weights) + 2e-4 * walls[1])  # It may be near 0.
    return float(
        (distance / PATTERNS) ** 2
        + (np.log(walls[0] / walls[1]) / SURFACE) ** 2
        + np.log1p((euler / EULER) ** 2)
    )
