"""Which images of a dataset judge which samples."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from recon.data.conditions import Condition, Conditions, in_words
from recon.data.dataset import Dataset
from recon.errors import warn
from recon.evaluation.comparisons.by_condition import Judged
from recon.evaluation.comparisons.comparison import Comparison
from recon.image import Microstructure


class References(NamedTuple):
    """Those for the samples at one condition."""

    label: str
    condition: Mapping[str, Any]
    account: str
    images: list[Microstructure]

    def judged(self, comparison: Comparison) -> Judged:
        return Judged(self.label, self.condition, self.account, comparison)


def conditions_of(dataset: Dataset) -> Conditions:
    """Of all its images, also those that are held out."""
    return Conditions(dataset.names, dataset.conditions, np.ones((len(dataset.conditions), 1)))


def references_at(dataset: Dataset, condition: Condition) -> References:
    """The images of that condition, or else of the nearest. Those that are held out come first."""
    nearest = condition if condition in dataset.conditions else conditions_of(dataset).nearest(condition)
    label, chosen = in_words(dataset.names, condition), dataset.at(nearest).judges()
    account = f"{len(chosen.entries)} image(s)" + ", held out" * chosen.entries[0].is_held_out
    if nearest != condition:
        account += f", at {in_words(dataset.names, nearest)}"
        warn(f"No image has {label}, so those samples are judged against the nearest: {account}.")
    return References(
        label, dict(zip(dataset.names, condition, strict=True)), account, chosen.excerpt().images
    )
