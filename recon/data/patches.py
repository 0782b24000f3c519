"""Batches of random patches, for adversarial training."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from recon.data.dataset import FEW_IMAGES, StoredLabels, evenly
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
    conditions : list of Tensor
        For each of `patches`, (count, numbers) float32: the `Conditions.code` of each patch's image.

    Examples
    --------
    >>> batch = PatchDataModule("example:section", batch_size=3).training_batch(np.random.default_rng(0))
    >>> tuple(batch.patches[0].shape)
    (3, 2, 64, 64)
    """

    patches: list[Tensor]
    rng: np.random.Generator
    conditions: Sequence[Tensor] = ()


@dataclass(frozen=True)
class PatchSampler:
    """Draws the real patches of one discriminator."""

    images: Sequence[np.ndarray]
    codes: np.ndarray  # Of their conditions.
    symmetries: np.ndarray
    normals: tuple[int, ...] = ()  # If it judges slices of volumes: the axes that they are normal to.

    @cached_property
    def shares(self) -> np.ndarray:
        sizes = np.array([image.size for image in self.images])
        return np.asarray(sizes / sizes.sum())

    def draw(self, count: int, side: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Labels (count, *patch), each from a random place and in a random orientation, and their codes."""
        chosen, found = rng.choice(len(self.images), count, p=self.shares), []
        for image in (self.images[k] for k in chosen):
            corner = rng.integers(np.array(image.shape) - side + 1)
            crop = image[tuple(map(slice, corner, corner + side))]
            found.append(transformed(crop, self.symmetries[rng.integers(len(self.symmetries))]).copy())
        return np.stack(found), self.codes[chosen]


class PatchDataModule(SeededDataModule[PatchBatch | list[list[Tensor]]]):
    """Random patches of a material's images, turned and mirrored by the symmetries that the images have.

    Training batches are `PatchBatch`. The validation batch has, for each discriminator, a list of its
    images as labels: a corner of each of up to 16, of at most 2048² or 256³. They are not held out.

    Parameters
    ----------
    images : path, array, Microstructure, a list of them, or a table
        2D (y, x) or 3D (z, y, x), segmented or grey. Those of a large dataset stay on disk.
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
        name: str | None = None,
        seed: int = 0,
        steps_per_epoch: int = 100,
        num_workers: int = 0,
    ) -> None:
        super().__init__(name or "gan", seed, steps_per_epoch, num_workers)
        self.is_named = name is not None
        self.training_set = data = TrainingSet.read(images, phase, normals, learns_grey=True, streams=True)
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
        # The encoder's table, and each sampler's images and codes.
        self._placed: tuple[Tensor, list[tuple[DevicePatches, Tensor]]] | None = None

    def on(self, device: torch.device) -> Self:
        if isinstance(self.training_set.images, StoredLabels):
            return self
        duplicate = copy.copy(self)
        placed = [
            (DevicePatches(s.images, s.symmetries, self.patch, device), torch.tensor(s.codes, device=device))
            for s in self.samplers
        ]
        duplicate._placed = torch.tensor(self.encoder.table, device=device), placed
        return duplicate

    def training_batch(self, rng: np.random.Generator) -> PatchBatch:
        counts = (self.batch_size * (SLICES * len(sampler.normals) or 1) for sampler in self.samplers)
        batch, conditions = [], []
        if self._placed:
            table, placed = self._placed
            random = DeviceRandom(rng, table.device)
            for (patches, codes), count in zip(placed, counts, strict=True):
                chosen = patches.choose(count, random)
                batch.append(table[patches.cut(*chosen).long()].movedim(-1, 1))
                conditions.append(codes[chosen[0]])
            return PatchBatch(batch, rng, conditions)
        drawn = [s.draw(count, self.patch, rng) for s, count in zip(self.samplers, counts, strict=True)]
        conditions = [torch.from_numpy(codes) for _, codes in drawn]
        return PatchBatch([self.encoder.encode(labels) for labels, _ in drawn], rng, conditions)

    def validation_batch(self) -> list[list[Tensor]]:
        corner = (slice(VALIDATION_SIDE[self.material.ndim]),) * self.material.ndim
        return [
            [torch.tensor(image[corner]) for image in evenly(s.images, FEW_IMAGES)] for s in self.samplers
        ]


def _samplers(data: TrainingSet, slices: bool) -> list[PatchSampler]:
    """With `normals`, an axis that has no image of its own learns from all the images."""
    normals = data.material.normals
    if not slices or not normals:
        return [PatchSampler(data.images, data.codes, data.symmetries(), (0, 1, 2) * slices)]
    samplers = []
    for axis, name in enumerate("zyx"):
        numbers = [k for k, normal in enumerate(normals) if normal == name] or [*range(len(normals))]
        images = [data.images[k] for k in numbers]
        samplers.append(PatchSampler(images, data.codes[numbers], symmetries_of(images), (axis,)))
    return samplers
