"""How well the original knows its own fraction, and how large an image would know it better.

ImageRep (Dahari et al., 2025) asks the same. The variance comes from the image's integral range.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from recon.evaluation import subvolumes
from recon.evaluation.phases import of_phase
from recon.evaluation.representativity import NORMAL_95, integral_range
from recon.image import Microstructure
from recon.reporting.page import Section, Table, shown

DEFAULT_WIDTHS = (0.1, 0.05, 0.02, 0.01)
LEAST_RANGES = 100  # An image of fewer integral ranges cannot measure its own integral range well.


@dataclass(frozen=True)
class FractionInterval:
    fraction: float
    integral_range: float  # In voxels.
    voxels: int
    ndim: int
    wanted: float  # A half-width, relative to the fraction.

    @classmethod
    def of(cls, images: Sequence[Microstructure], phase: float, wanted: float) -> "FractionInterval":
        voxels = sum(int(image.counts.sum()) for image in images)
        in_phase = sum(int(image.counts[image.values == phase].sum()) for image in images)
        masks = [part.where(phase) for image in images for part in subvolumes.pieces(image.largest_box())]
        return cls(in_phase / voxels, integral_range(masks), voxels, images[0].ndim, wanted)

    @property
    def half_width(self) -> float:
        """Of the 95 % interval."""
        return NORMAL_95 * (self.fraction * (1 - self.fraction) * self.integral_range / self.voxels) ** 0.5

    @property
    def bounds(self) -> tuple[float, float]:
        return max(self.fraction - self.half_width, 0), min(self.fraction + self.half_width, 1)

    def side_for(self, width: float) -> int:
        """The side of a square or cube that would give the fraction to within ± `width` of itself."""
        voxels = self.voxels * (self.half_width / (width * self.fraction)) ** 2 if self.fraction else 0
        return int(np.ceil(voxels ** (1 / self.ndim)))

    def to_dict(self) -> dict[str, Any]:
        return {
            "fraction": self.fraction,
            "interval": self.bounds,
            "integral_range": self.integral_range,
            "relative_width": self.wanted,
            "side_needed": self.side_for(self.wanted),
        }

    def section(self, tag: float | None = None) -> Section:
        widths = sorted({*DEFAULT_WIDTHS, self.wanted}, reverse=True)
        table = Table(
            ["to within ±", *(f"{100 * width:g} %" for width in widths)],
            [[f"voxels along each side, in {self.ndim}D", *map(self.side_for, widths)]],
        )
        note = (
            f"{self} Samples inherit this error, however many are drawn. It assumes a material that is alike "
            "everywhere, and a right segmentation. interval_width= asks for another width."
        )
        if self.voxels < LEAST_RANGES * self.integral_range:
            note += " The image holds few features, so the interval may be too narrow."
        return Section(of_phase("How well the image knows its fraction", tag), note, table)

    def __str__(self) -> str:
        low, high = map(shown, self.bounds)
        return (
            f"The image's fraction is {shown(self.fraction)}, and the material's is {low} to {high} (95 %). "
            f"For ±{100 * self.wanted:g} % of it, an image needs {self.side_for(self.wanted)} voxels a side."
        )
