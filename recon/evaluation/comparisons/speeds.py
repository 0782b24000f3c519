"""The distribution of the fluid's speed, averaged over images as in Mosser, Dubrule and Blunt (2018)."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from recon.reporting import plots
from recon.reporting.page import Picture
from recon.transport.flow import SPEED_CENTRES, SPEED_EDGES

Histogram = Mapping[str, np.ndarray]  # As `speed_histogram` gives it.


class SpeedComparison:
    def __init__(self) -> None:
        self.sides: dict[str, list[Mapping[str, Histogram]]] = defaultdict(list)

    def add(self, side: str, by_axis: Mapping[str, Histogram]) -> None:
        """One image of the `samples` or of the `reference`. It lacks the axes along which it is blocked."""
        self.sides[side].append(by_axis)

    @property
    def axes(self) -> list[str]:
        """Those along which both sides have a flow."""
        return [
            axis for axis in "zyx" if self._densities("samples", axis) and self._densities("reference", axis)
        ]

    def to_dict(self) -> dict[str, Any]:
        """The Kolmogorov-Smirnov distance between the sides' mean histograms: by axis, and the largest.

        As in that paper, the test takes each of the 256 bins for one observation.
        """
        from scipy.stats import kstwobign

        widths, by_axis = np.diff(np.log10(SPEED_EDGES)), {}
        for axis in self.axes:
            ours, theirs = (np.mean(self._densities(side, axis), axis=0) for side in ("samples", "reference"))
            # From the top down, since the slowest voxels lie below the first bin.
            by_axis[axis] = float(np.abs(((ours - theirs) * widths)[::-1].cumsum()).max())
        largest = max(by_axis.values())
        chance = float(kstwobign.sf(largest * (len(widths) / 2) ** 0.5))
        return {"statistic": largest, "p_value": chance, "by_axis": by_axis}

    def picture(self) -> Picture:
        speeds = SPEED_CENTRES
        real = [{axis: (speeds, np.mean(self._densities("reference", axis), axis=0)) for axis in self.axes}]
        found = [
            {axis: (speeds, density)} for axis in self.axes for density in self._densities("samples", axis)
        ]
        return Picture(plots.plot("Speeds", "speed over its mean", real, found, {"xscale": "log"}))

    def _densities(self, side: str, axis: str) -> list[np.ndarray]:
        return [image[axis]["density"] for image in self.sides[side] if axis in image]
