"""Between labels and what the networks see: one channel of grey, or one channel for each phase."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from recon.data.material import Material

TAIL = 0.002  # This share of the voxels at each end of the histogram is ignored when grey is scaled.
SLICES = 16  # Of each generated volume along each axis, for a discriminator that sees slices.


@dataclass(frozen=True)
class PhaseEncoder:
    material: Material

    @property
    def channels(self) -> int:
        return 1 if self.material.is_grey else self.material.phases

    @property
    def table(self) -> np.ndarray:
        """Each label's channels, between −1 and 1."""
        if not self.material.is_grey:
            return 2 * np.eye(self.channels, dtype=np.float32) - 1
        low, high = np.searchsorted(self.material.fractions.cumsum(), [TAIL, 1 - TAIL])
        scaled = (np.arange(self.material.phases) - low) / max(high - low, 1)
        return np.clip(1.8 * scaled - 0.9, -1, 1).astype(np.float32)[:, None]

    def encode(self, labels: np.ndarray) -> Tensor:
        """A batch of label images as (batch, channels, …)."""
        return torch.from_numpy(np.moveaxis(self.table[labels], -1, 1))

    def activate(self, logits: Tensor) -> Tensor:
        """A generator's logits as images from −1 to 1.

        Phases are one-hot, or the discriminator could tell them by their softness alone. Their gradient is
        that of the softmax (a straight-through estimator).
        """
        if self.material.is_grey:
            return logits.tanh()
        soft = logits.softmax(1)
        return 2 * ((logits == logits.amax(1, keepdim=True)).to(soft.dtype) + soft - soft.detach()) - 1

    def calibrate(self, logits: Tensor) -> Tensor:
        """What makes `logits` (channels, …) give the material's histogram: cuts for grey, else offsets."""
        flat = logits.flatten(1)[:, :: 1 + logits[0].numel() // 300_000 | 1].float().cpu().numpy()
        wanted = self.material.fractions
        if self.material.is_grey:
            return torch.tensor(np.quantile(flat, wanted.cumsum()[:-1].clip(0, 1)), dtype=torch.float32)
        return torch.from_numpy(offsets_for(flat, wanted))

    def uncalibrated(self) -> Tensor:
        """What takes the place of `calibrate`'s result if the logits are to be read as they are."""
        if not self.material.is_grey:
            return torch.zeros(self.channels)
        levels = torch.from_numpy(self.table[:, 0])
        return ((levels[1:] + levels[:-1]) / 2).clamp(-1 + 1e-6, 1 - 1e-6).atanh()

    def decode(self, logits: Tensor, calibration: Tensor) -> Tensor:
        """The labels of `logits` (channels, …)."""
        if self.material.is_grey:
            return torch.bucketize(logits[0].float().contiguous(), calibration, out_int32=True).byte()
        return (logits.movedim(0, -1) + calibration).argmax(-1).byte()


def offsets_for(logits: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """What to add to `logits` (phases, voxels), so that each phase is the likeliest in its fraction."""
    offsets = -logits.mean(axis=1)
    for _ in range(1 if len(logits) == 2 else 10):
        for phase, share in enumerate(fractions):
            rivals = np.delete(logits + offsets[:, None], phase, axis=0).max(axis=0)
            offsets[phase] = np.quantile(rivals - logits[phase], share)
    return np.asarray(offsets)


def slices_of(volumes: Tensor, normals: Sequence[int], shift: int = 0) -> Tensor:
    """Evenly spread slices of cubes (batch, channels, …) as one batch. With no `normals`, the cubes."""
    if not normals:
        return volumes
    side = volumes.shape[-1]
    picks = (torch.arange(SLICES, device=volumes.device) * side // SLICES + shift) % side
    return torch.cat([volumes.index_select(2 + a, picks).movedim(2 + a, 1).flatten(0, 1) for a in normals])
