"""Between labels and what the networks see: one channel of grey, or one channel for each phase."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from recon.methods.material import Material

TAIL = 0.002  # So many outliers at each end do not get to stretch the grey scale.


@dataclass(frozen=True)
class Palette:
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
        """Phases go forward whole, or softness alone would give them away, and back soft."""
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
        offsets = -flat.mean(axis=1)
        for _ in range(1 if len(flat) == 2 else 10):
            for phase, share in enumerate(wanted):
                rivals = np.delete(flat + offsets[:, None], phase, axis=0).max(axis=0)
                offsets[phase] = np.quantile(rivals - flat[phase], share)
        return torch.from_numpy(offsets)

    def decode(self, logits: Tensor, calibration: Tensor) -> Tensor:
        """The labels of `logits` (channels, …)."""
        if self.material.is_grey:
            return torch.bucketize(logits[0].float().contiguous(), calibration, out_int32=True).byte()
        return (logits.movedim(0, -1) + calibration).argmax(-1).byte()
