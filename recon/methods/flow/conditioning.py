"""A dataset's conditions. Every network is told a crop's, and the top field's mean is held to its own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from recon.data.conditions import Condition, Conditions
from recon.data.material import Material
from recon.data.training_set import TrainingSet
from recon.methods.core.arrays import Arrays
from recon.methods.flow.controls import Controls
from recon.methods.flow.guidance import TRIALS


def field_means(conditions: Conditions, data: TrainingSet, fields: Sequence[Tensor]) -> np.ndarray:
    """(measured, channels), from each image's top field (channels, *cells)."""
    means = np.zeros((len(conditions.measured), len(fields[0])))
    for condition, numbers in data.by_condition().items():
        cells = torch.cat([fields[k].flatten(1) for k in numbers], 1)
        means[conditions.measured.index(condition)] = cells.float().mean(1).numpy()
    return means


def trial_conditions(data: TrainingSet) -> list[tuple[Condition, list[int]]]:
    """One for each trial of the guidance, with the numbers of its images."""
    groups, count = [*data.by_condition().items()], TRIALS[data.material.ndim]
    return [groups[(2 * k + 1) * len(groups) // (2 * count)] for k in range(count)]


def at_condition(asked: Controls, material: Material, arrays: Arrays, condition: Condition) -> Controls:
    """With the fractions, the field's means and the code that the material has there."""
    shape, fractions = (*[1] * len(asked.shape), -1), material.at(condition).fractions
    if not (conditions := material.conditions):  # The field is standardised.
        return replace(asked, fractions=fractions, means=np.zeros(1).reshape(shape))
    means = conditions.interpolated(arrays["field_means"], condition).reshape(shape)
    return replace(asked, fractions=fractions, means=means, code=tuple(conditions.code(condition).tolist()))
