"""Drawing training batches on a GPU, where the image then lives. The host only launches the work."""

import copy
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from recon.data.symmetry import transformed

T = TypeVar("T")


def draws_batches(device: torch.device) -> bool:
    """On the CPU, the compiled loops are quicker than torch. `meta` stands for a GPU in tests."""
    return device.type in ("cuda", "meta")


def moved(holder: T, device: torch.device, *names: str) -> T:
    """A shallow copy of `holder` whose arrays `names` are tensors on `device`."""
    duplicate = copy.copy(holder)
    vars(duplicate).update({name: torch.tensor(getattr(holder, name), device=device) for name in names})
    return duplicate


class DeviceRandom:
    """Answers as a NumPy generator does, with tensors that are made on `device` from a seed out of `rng`."""

    def __init__(self, rng: np.random.Generator, device: torch.device) -> None:
        seed = int(rng.integers(2**63))
        generator = None if device.type == "meta" else torch.Generator(device).manual_seed(seed)
        self.options: dict[str, Any] = {"generator": generator, "device": device}

    def integers(self, high: int, size: int) -> Tensor:
        return torch.randint(high, (size,), **self.options)

    def random(self, shape: Sequence[int]) -> Tensor:
        return torch.rand(tuple(shape), **self.options)

    def standard_normal(self, shape: Sequence[int]) -> Tensor:
        return torch.randn(tuple(shape), **self.options)


class DevicePatches:
    """Images on a device, and turned patches of them by a few launches for a whole batch.

    A patch takes every `step`-th voxel. The images may have channels, on a last axis.
    """

    def __init__(
        self,
        images: Sequence[np.ndarray],
        symmetries: np.ndarray,
        side: int,
        device: torch.device,
        step: int = 1,
    ) -> None:
        ndim, span = symmetries.shape[-1], (side - 1) * step
        shapes = np.array([image.shape[:ndim] for image in images])
        sizes = shapes.prod(axis=1)
        # Each symmetry's first corner, and its step along each of a patch's axes.
        corners = np.indices((2,) * ndim)
        turned = np.array([[transformed(axis, matrix) for axis in corners] for matrix in symmetries])
        first = turned.reshape(len(symmetries), ndim, -1)[..., 0]
        steps = np.stack(
            [np.diff(turned, axis=2 + k).reshape(*first.shape, -1)[..., 0] for k in range(ndim)], 1
        )

        def put(values: Any) -> Tensor:
            return torch.tensor(np.array(values), device=device)

        voxels = np.concatenate([image.reshape(-1, *image.shape[ndim:]) for image in images])
        self.voxels, self.side = torch.from_numpy(voxels).to(device), side
        self.starts, self.shares = put(sizes.cumsum() - sizes), put(sizes.cumsum()[:-1] / sizes.sum())
        self.room = put(shapes - span)
        self.strides = put([np.cumprod([1, *shape[:0:-1]])[::-1] for shape in shapes])
        self.first, self.steps, self.along = put(first * span), put(steps), put(step * np.arange(side))

    def choose(self, count: int, random: DeviceRandom) -> tuple[Tensor, Tensor, Tensor]:
        """For each patch: its image, its corner (count, ndim) and its symmetry."""
        images = (random.random((count, 1)) >= self.shares).sum(1)
        room = self.room[images]
        corners = random.integers(2**31, room.numel()).view_as(room) % room
        return images, corners, random.integers(len(self.first), count)

    def cut(self, images: Tensor, corners: Tensor, views: Tensor) -> Tensor:
        """(count, *patch), and then any channels."""
        strides = self.strides[images]
        index = self.starts[images] + ((corners + self.first[views]) * strides).sum(1)
        for step in (self.steps[views] * strides[:, None]).sum(2).unbind(1):
            index = index[..., None] + (step[:, None] * self.along).view(
                -1, *[1] * (index.ndim - 1), self.side
            )
        return self.voxels[index]
