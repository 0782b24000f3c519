"""Batches of random patches, for adversarial training."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from recon.data.device import DevicePatches, DeviceRandom
from recon.data.encoding import SLICES, PhaseEncoder
from recon.data.seeded import SeededDataModule
from recon.data.symmetry import symmetries_of, transformed
from recon.data.training_set import TrainingImages, TrainingSet
from recon.errors import ReconError

LEAST_SIDE = 16
VALIDATION_SIDE = {2: 2048, 3: 256}  # Validation measures a corner of each image, of at most this side.


class PatchBatch(NamedTuple):
    """One training batch of a `PatchDataModule`.

    Attributes
    ----------
    patches : list of Tensor
        For each discriminator, (count, channels, *patch) float32 from −1 to 1. There is a channel for
        each phase, or one for grey.
    rng : numpy.random.Generator
        The step's own. Noise that is drawn from it also depends on the seed, rank and step alone.

    Examples
    --------
    >>> batch = PatchDataModule("example:section", batch_size=3).training_batch(np.random.default_rng(0))
    >>> tuple(batch.patches[0].shape)
    (3, 2, 64, 64)
    """

    patches: list[Tensor]
    rng: np.random.Generator


@dataclass(frozen=True)
class PatchSampler:
    """Draws the real patches of one discriminator."""

    images: list[np.ndarray]
    symmetries: np.ndarray
    normals: tuple[int, ...] = ()  # If it judges slices of volumes: the axes that they are normal to.

    def draw(self, count: int, side: int, rng: np.random.Generator) -> np.ndarray:
        """Labels (count, *patch), each patch from a random place and in a random orientation."""
        sizes = np.array([image.size for image in self.images])
        found = []
        for k in rng.choice(len(sizes), count, p=sizes / sizes.sum()):
            corner = rng.integers(np.array(self.images[k].shape) - side + 1)
            crop = self.images[k][tuple(map(slice, corner, corner + side))]
            found.append(transformed(crop, self.symmetries[rng.integers(len(self.symmetries))]))
        return np.stack(found)


class PatchDataModule(SeededDataModule[PatchBatch | list[list[Tensor]]]):
    """Random patches of a material's images, turned and mirrored by the symmetries that the images have.

    Training batches are `PatchBatch`. The validation batch has, for each discriminator, a list of its
    images as labels: a corner of each, of at most 2048² or 256³. They are not held out.

    Parameters
    ----------
    images : path, array, Microstructure, or a list of them
        2D (y, x) or 3D (z, y, x), segmented or grey.
    patch : int, optional
        The patches' side in voxels, a multiple of 16. By default 64 for 2D samples and 32 for 3D ones,
        or what the images allow.
    batch_size : int
        Generated images in a step, on each device.
    slices : bool
        The images are 2D slices of a 3D material, as for `SliceGANModule`. A batch then has 16 patches
        along each axis for each generated volume.
    normals : sequence of {"z", "y", "x"}, optional
        With `slices`, the axis that each image is normal to. Each axis then has its own discriminator.
    phase : number, optional
        The stored value of the phase of interest. By default as for `recon.describe`.
    augment : bool
        Whether patches are turned and mirrored.
    name, seed, steps_per_epoch, num_workers
        As for `SeededDataModule`.

    Examples
    --------
    >>> data = PatchDataModule("example:section", patch=32, batch_size=4)
    >>> tuple(next(iter(data.train_dataloader())).patches[0].shape)
    (4, 2, 32, 32)
    """

    def __init__(
        self,
        images: TrainingImages,
        patch: int | None = None,
        batch_size: int = 6,
        *,
        slices: bool = False,
        normals: Sequence[str] | None = None,
        phase: float | None = None,
        augment: bool = True,
        name: str = "gan",
        seed: int = 0,
        steps_per_epoch: int = 100,
        num_workers: int = 0,
    ) -> None:
        super().__init__(name, seed, steps_per_epoch, num_workers)
        self.training_set = data = TrainingSet.read(images, phase, normals, learns_grey=True)
        self.material, self.batch_size, self.slices = data.material, batch_size, slices
        if slices and self.material.ndim == 3:
            raise ReconError("method=slicegan learns from 2D images. Give slices, or use method=dcgan.")
        if self.material.normals and not slices:
            raise ReconError("normals describe slices of a volume. Add slices=True, or leave them out.")
        if patch is not None and (patch < LEAST_SIDE or patch % LEAST_SIDE):
            raise ReconError(f"patch={patch} is not valid. It should be a multiple of {LEAST_SIDE}.")
        data.require_side(patch or LEAST_SIDE)
        default = 64 if self.material.ndim == 2 and not slices else 32
        self.patch = patch or min(default, 1 << data.shortest_side.bit_length() - 1)
        self.encoder, self.samplers = PhaseEncoder(self.material), _samplers(data, slices)
        if not augment:
            self.samplers = [replace(sampler, symmetries=sampler.symmetries[:1]) for sampler in self.samplers]
        self._placed: tuple[Tensor, list[DevicePatches]] | None = None  # The encoder's table, and the images.

    def on(self, device: torch.device) -> Self:
        duplicate = copy.copy(self)
        images = [DevicePatches(s.images, s.symmetries, self.patch, device) for s in self.samplers]
        duplicate._placed = torch.tensor(self.encoder.table, device=device), images
        return duplicate

    def training_batch(self, rng: np.random.Generator) -> PatchBatch:
        counts = (self.batch_size * (SLICES * len(sampler.normals) or 1) for sampler in self.samplers)
        if self._placed:
            table, images = self._placed
            random = DeviceRandom(rng, table.device)
            cut = (
                patches.cut(*patches.choose(count, random))
                for patches, count in zip(images, counts, strict=True)
            )
            return PatchBatch([table[labels.long()].movedim(-1, 1) for labels in cut], rng)
        drawn = (s.draw(count, self.patch, rng) for s, count in zip(self.samplers, counts, strict=True))
        return PatchBatch(list(map(self.encoder.encode, drawn)), rng)

    def validation_batch(self) -> list[list[Tensor]]:
        corner = (slice(VALIDATION_SIDE[self.material.ndim]),) * self.material.ndim
        return [[torch.tensor(image[corner]) for image in sampler.images] for sampler in self.samplers]


def _samplers(data: TrainingSet, slices: bool) -> list[PatchSampler]:
    """With `normals`, an axis that has no image of its own learns from all the images."""
    normals = data.material.normals
    if not slices or not normals:
        return [PatchSampler(data.images, symmetries_of(data.images), (0, 1, 2) * slices)]
    by_axis = (
        [image for image, n in zip(data.images, normals, strict=True) if n == axis] or data.images
        for axis in "zyx"
    )
    return [PatchSampler(images, symmetries_of(images), (axis,)) for axis, images in enumerate(by_axis)]
