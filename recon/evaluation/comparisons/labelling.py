"""Giving a sample the original's stored values, since another tool may store the phases otherwise."""

from collections.abc import Sequence

import numpy as np

from recon.config.options import ReadOptions
from recon.errors import ReconError, warn
from recon.evaluation.phases import Phases
from recon.image import Microstructure
from recon.image.kinds import kind_of
from recon.image.segmentation import as_phases_like, joined
from recon.image.thresholds import cut


def in_values_of(
    original: Microstructure,
    phases: Phases,
    sample: Microstructure,
    read: ReadOptions,
    cuts: Sequence[float] | None,
) -> Microstructure:
    """Values are matched in ascending order. `cuts` are the original's, if the samples are grey as it was."""
    wanted = phases.values
    if cuts is not None or not all(np.isin(part.values, wanted).all() for part in (sample.excerpt, sample)):
        sample = joined(_segmented(sample, original, read, cuts), read.join, is_strict=False)
    if np.isin(stored := sample.values, wanted).all():
        return sample
    said = f"{sample.name} stores {stored[:12].tolist()} and the original {wanted.tolist()}"
    if len(stored) != len(wanted) or _is_in_another_order(sample.fractions, phases.fractions):
        raise ReconError(
            f"{said}, and their fractions do not pair them off. Give each phase the same value in both."
        )
    warn(f"{said}. They are matched in that order.")
    return sample.mapped(lambda data: wanted.take(np.searchsorted(stored, data), mode="clip"))


def _segmented(
    image: Microstructure, original: Microstructure, read: ReadOptions, cuts: Sequence[float] | None
) -> Microstructure:
    if (
        cuts is not None and kind_of(image) != "grey"
    ):  # Such as the flat picture of a GAN that learnt nothing.
        return cut(image, cuts)
    # The original's grey levels say nothing of a sample's labels, and a sample may lack a phase.
    is_labelled = kind_of(image) == "phases" and read.threshold != "none"
    idle = ["join", *["threshold", "phases", "denoise", "flatten"] * is_labelled]
    return as_phases_like(image, original, read.model_copy(update=dict.fromkeys(idle)))


def _is_in_another_order(fractions: np.ndarray, wanted: np.ndarray) -> bool:
    as_stored, by_size = np.abs(fractions - wanted).max(), np.abs(np.sort(fractions) - np.sort(wanted)).max()
    return bool(as_stored > max(0.1, 2 * by_size))
