"""`descriptors=[orientation]`"""

import itertools
from collections.abc import Iterator

import numpy as np

from recon import descriptors
from recon.evaluation.equivalence import Margin
from recon.evaluation.measures.base import Measure, Measurement, Summaries, Tested
from recon.evaluation.measures.labels import Label, Numbers
from recon.image import Microstructure
from recon.image.microstructure import axis_names


class Orientation(Measure):
    name, key, margin = "orientation", "descriptors", 0.05
    note = (
        "The orientation tensors of the phase's fibres, and of the normals of its walls. The diagonal is the "
        "share along each axis, and is even where there is no preferred direction."
    )

    def of(self, image: Microstructure) -> Measurement:
        box = image.largest_box()
        tensors = descriptors.orientation(box.where(self.phase), self.periodic, image.voxel_size)
        axes, numbers = axis_names(image.ndim), Numbers()
        for name, tensor in zip(("fibre", "normal"), tensors.values(), strict=True):
            for row, column in itertools.combinations_with_replacement(range(image.ndim), 2):
                value = float(tensor[row, column])
                numbers[Label(f"{name} orientation {axes[row]}{axes[column]}")] = (
                    None if np.isnan(value) else value
                )
        return Measurement(dict(tensors), numbers)

    def quantities(self, summaries: Summaries) -> Iterator[Tested]:
        """Its entries may be zero, so the margin is no share of them."""
        yield Tested(
            self.name, {str(label): label for label in summaries}, Margin(self.margin, is_absolute=True)
        )
