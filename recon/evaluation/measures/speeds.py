"""The distribution of the fluid's speed, averaged over images as in Mosser, Dubrule and Blunt (2018)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from recon.reporting import plots
from recon.reporting.page import Picture
from recon.transport.flow import SPEED_CENTRES, SPEED_EDGES

# For the samples and then the real images: what `speed_histogram` gives for each, by its open axes.
Histograms = Sequence[Sequence[Mapping[str, Any]]]


def kolmogorov_smirnov(sides: Histograms) -> dict[str, Any] | None:
    """The distance between the sides' mean histograms: by axis, and the largest. None if nothing flows.

    As in that paper, the test takes each of the 256 bins for one observation.
    """
    widths, by_axis = np.diff(np.log10(SPEED_EDGES)), {}
    for axis, (ours, theirs) in _densities(sides).items():
        # From the top down, since the slowest voxels lie below the first bin.
        gaps = (np.mean(ours, axis=0) - np.mean(theirs, axis=0)) * widths
        by_axis[axis] = float(np.abs(gaps[::-1].cumsum()).max())
    if not by_axis:
        return None
    from scipy.stats import kstwobign

    largest = max(by_axis.values())
    p_value = float(kstwobign.sf(largest * (len(widths) / 2) ** 0.5))
    return {"statistic": largest, "p_value": p_value, "by_axis": by_axis}


def pictures(sides: Histograms) -> list[Picture]:
    found = _densities(sides)
    real = [{axis: (SPEED_CENTRES, np.mean(theirs, axis=0)) for axis, (_, theirs) in found.items()}]
    drawn = [{axis: (SPEED_CENTRES, density)} for axis, (ours, _) in found.items() for density in ours]
    return (
        [Picture(plots.plot("Speeds", "speed over its mean", real, drawn, {"xscale": "log"}))]
        if found
        else []
    )


def _densities(sides: Histograms) -> dict[str, list[list[np.ndarray]]]:
    """By side and image, for the axes along which both sides have a flow."""
    found = {
        axis: [[by_axis[axis]["density"] for by_axis in side if axis in by_axis] for side in sides]
        for axis in "zyx"
    }
    return {axis: both for axis, both in found.items() if all(both)}
