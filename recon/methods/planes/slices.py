"""The 2D images that a volume's planes are to look like, by the axis that they are normal to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from recon.data.training_set import OUTSIDE, TrainingSet
from recon.errors import ReconError, by
from recon.image.boxes import largest_box
from recon.image.microstructure import number
from recon.methods.core.arrays import Arrays, under
from recon.methods.core.fractions import match_fractions

PLANE_AXES = ((1, 2), (0, 2), (0, 1))  # The rows and the columns of the planes normal to z, y and x.
MOST_VOXELS = 1 << 22  # Of the slices that are taken from a volume along one axis.
LEAST_SIDE = 16
LEAST_LAGS = 10  # Slices must amount to a square of so many correlation lags a side.
SURE_FEATURES = 10  # A slice that should show so many features of a phase cannot lack it by chance.


def inner_box(image: np.ndarray) -> np.ndarray:
    return image[largest_box(image != OUTSIDE)] if image.max() == OUTSIDE else image


@dataclass(frozen=True)
class Slices:
    images: Sequence[np.ndarray]  # Labels, with OUTSIDE where there is no specimen.
    normals: list[int]  # 0, 1 or 2 for each image. If they are all the same, the volume is isotropic.

    @classmethod
    def of(cls, data: TrainingSet) -> "Slices":
        if data.material.ndim == 2:
            normals = data.material.normals or "z" * len(data.images)
            return cls(data.images, ["zyx".index(normal) for normal in normals])
        step = -(-sum(volume.size for volume in data.images) // MOST_VOXELS)
        images: Sequence[np.ndarray] = []
        axes: list[int] = []
        for axis in range(3):
            planes = [plane for volume in data.images for plane in np.moveaxis(volume, axis, 0)]
            areas = [np.count_nonzero(plane != OUTSIDE) / plane.size for plane in planes]
            planes = [plane for plane, area in zip(planes, areas, strict=True) if 2 * area >= max(areas)]
            chosen = planes[min(step, len(planes)) // 2 :: step]
            images, axes = [*images, *chosen], axes + [axis] * len(chosen)
        return cls(images, axes)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Slices":
        """Those of a model file that holds its slices, in place of their statistics."""
        images = under("slice/", arrays)
        return cls([images[str(k)] for k in range(len(images))], arrays["normals"].tolist())

    @property
    def is_isotropic(self) -> bool:
        return len(set(self.normals)) == 1

    @cached_property
    def shortest_side(self) -> int:
        """Of the widest slice of each orientation."""
        return min(
            max(min(inner_box(image).shape) for image in self.normal_to(axis)) for axis in set(self.normals)
        )

    @property
    def area(self) -> int:
        return sum(int(np.count_nonzero(image != OUTSIDE)) for image in self.images)

    def normal_to(self, axis: int) -> list[np.ndarray]:
        return [image for image, normal in zip(self.images, self.normals, strict=True) if normal == axis]

    def masks(self, phase: int) -> "Slices":
        return replace(
            self, images=[np.where(image == OUTSIDE, image, image == phase) for image in self.images]
        )

    def half(self, axis: int, part: int) -> "Slices":
        return replace(self, images=[np.array_split(image, 2, axis)[part] for image in self.images])

    def with_fractions(self, fractions: np.ndarray) -> "Slices":
        """With their interfaces moved until each has these fractions, as by cement or by dissolution."""
        images = [inner_box(image).copy() for image in self.images]
        for image in images:
            match_fractions(image, fractions, np.random.default_rng(0))
        return replace(self, images=images)

    def by_plane(self) -> list[list[np.ndarray]]:
        """The images for each normal. For one that has none, those stand in whose axes are most like its."""
        rates = np.log(self.change_rates(2))
        seen = [(PLANE_AXES[normal], self.normal_to(normal)) for normal in sorted(set(self.normals))]
        seen += [(axes[::-1], [image.T for image in images]) for axes, images in seen]
        return [
            self.normal_to(normal)
            or min(seen, key=lambda candidate: np.abs(rates[[*candidate[0]]] - rates[[*axes]]).sum())[1]
            for normal, axes in enumerate(PLANE_AXES)
        ]

    def change_rates(self, lag: int) -> np.ndarray:
        """Along z, y and x, the share of the pairs `lag` apart whose labels differ."""
        changes, pairs = np.full(3, 0.5), np.ones(3)
        for image, normal in zip(self.images, self.normals, strict=True):
            for axis, lines in zip(PLANE_AXES[normal], (image, image.T), strict=True):
                is_inside = np.maximum(lines[lag:], lines[:-lag]) != OUTSIDE
                changes[axis] += np.count_nonzero((lines[lag:] != lines[:-lag]) & is_inside)
                pairs[axis] += np.count_nonzero(is_inside)
        return np.full(3, changes.sum() / pairs.sum()) if self.is_isotropic else changes / pairs

    def correlation_lag(self, phase: int) -> int:
        """The first lag at which the phase's correlation has fallen to a half, on average over the axes."""
        masks, longest = self.masks(phase), self.shortest_side // 2
        fraction = sum(np.count_nonzero(mask == 1) for mask in masks.images) / self.area
        lags = (
            lag for lag in range(1, longest) if masks.change_rates(lag).mean() > fraction * (1 - fraction)
        )
        return next(lags, longest)


def check_slices(data: TrainingSet) -> None:
    """Refuse images that are too small for their features, or that lack a phase."""
    data.in_boxes().require_side(LEAST_SIDE)
    slices, material = Slices.of(data), data.material
    for phase, value in enumerate(material.values):
        showing = [k for k, image in enumerate(slices.images) if (image == phase).any()]
        if not showing:  # A volume's rarest phase may lie between the slices that were taken.
            continue
        lag = Slices(
            [slices.images[k] for k in showing], [slices.normals[k] for k in showing]
        ).correlation_lag(phase)
        if slices.area < (LEAST_LAGS * lag) ** 2:
            raise ReconError(
                f"An image of {by(material.shape)} is too small for its features: phase {number(value)} "
                f"stays correlated over {lag} voxels. Give slices that amount to at least "
                f"{by([LEAST_LAGS * lag] * 2)}, or use method=anneal."
            )
        for place, image in enumerate(data.images, 1):
            expected = material.fractions[phase] * image.size / (3 * lag) ** image.ndim
            if expected > SURE_FEATURES and not (image == phase).any():
                raise ReconError(
                    f"The images have different phases: image {place} has none of phase {number(value)}. "
                    "Segment them alike, and give each phase the same value in every image."
                )
