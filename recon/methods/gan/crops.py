"""What each discriminator is shown: random crops of the real images, and its part of the generated ones."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from recon.methods.material import TrainingSet
from recon.methods.symmetry import symmetries_of, transformed

SLICES = 16  # Of each generated volume, along each axis.


@dataclass(frozen=True)
class Viewpoint:
    """One discriminator's images, and the axes that its slices are normal to, if it sees slices."""

    images: list[np.ndarray]
    symmetries: np.ndarray
    normals: tuple[int, ...] = ()

    def crops(self, count: int, side: int, rng: np.random.Generator) -> np.ndarray:
        sizes = np.array([image.size for image in self.images])
        found = []
        for k in rng.choice(len(sizes), count, p=sizes / sizes.sum()):
            corner = rng.integers(np.array(self.images[k].shape) - side + 1)
            crop = self.images[k][tuple(map(slice, corner, corner + side))]
            found.append(transformed(crop, self.symmetries[rng.integers(len(self.symmetries))]))
        return np.stack(found)

    def count(self, batch: int) -> int:
        return batch * (SLICES * len(self.normals) or 1)

    def view(self, generated: Tensor, shift: int = 0) -> Tensor:
        """The batch itself, or evenly spread slices of it as one batch."""
        if not self.normals:
            return generated
        side = generated.shape[-1]
        picks = (torch.arange(SLICES, device=generated.device) * side // SLICES + shift) % side
        return torch.cat(
            [generated.index_select(2 + a, picks).movedim(2 + a, 1).flatten(0, 1) for a in self.normals]
        )


def viewpoints(data: TrainingSet, by_slices: bool) -> list[Viewpoint]:
    """With `normals`, an axis that has no image of its own is judged by all of them."""
    normals = data.material.normals
    if not by_slices or not normals:
        return [Viewpoint(data.images, symmetries_of(data.images), (0, 1, 2) * by_slices)]
    own = (
        [image for image, n in zip(data.images, normals, strict=True) if n == axis] or data.images
        for axis in "zyx"
    )
    return [Viewpoint(images, symmetries_of(images), (axis,)) for axis, images in enumerate(own)]
