"""The adversarial losses, and one on the two-point statistics, which a small discriminator learns slowly."""

import torch
from torch import Tensor, nn
from torch.nn import functional

LAGS = (2, 4, 6, 8, 12, 16, 20, 26)  # Even, because at an odd lag a checkerboard would count as surface.
MEMORY = 0.9


def discriminator_cross_entropy(real: Tensor, generated: Tensor) -> Tensor:
    """−ln σ(real) − ln(1 − σ(generated)), each a mean over its logits (images,)."""
    return functional.softplus(-real).mean() + functional.softplus(generated).mean()


def generator_cross_entropy(generated: Tensor) -> Tensor:
    """The mean of −ln σ(generated): the non-saturating loss of Goodfellow and co-workers (2014)."""
    return functional.softplus(-generated).mean()


def r1_penalty(logits: Tensor, real: Tensor) -> Tensor:
    """½ |∇D(x)|², averaged over the `real` images x (Mescheder, Geiger and Nowozin, 2018)."""
    (slope,) = torch.autograd.grad(logits.sum(), real, create_graph=True)
    return slope.square().sum() / (2 * len(real))


def moments(images: Tensor, is_binary: bool = False) -> Tensor:
    """For (batch, channels, …): each channel's mean, and its mean square change along each axis.

    The square of a binary voxel is 1. Its straight-through gradient would only harden the logits.
    """
    rows = [images.transpose(0, 1).flatten(1).mean(1)]
    for axis in range(2, images.ndim):
        lines = images.movedim(axis, -1).transpose(0, 1).flatten(1, -2)
        with torch.autocast("cuda" if images.is_cuda else "cpu", enabled=False):  # The sums overflow 16 bits.
            products = lines.mT @ lines / lines.shape[1]  # Every pair of places along the axis at once.
        power = 1 if is_binary else products.diagonal(0, 1, 2).mean(1)
        rows += [power - products.diagonal(lag, 1, 2).mean(1) for lag in LAGS if lag < lines.shape[2] - 4]
    return torch.stack(rows)


class CovarianceLoss(nn.Module):
    """Draws the mean of `moments` over the recent batches towards `wanted`.

    A loss on each batch's own mean would also suppress the natural scatter between samples.
    If it `is_relative`, each lag's error counts against its own value, and so the short lags count most.
    """

    def __init__(self, wanted: Tensor, is_relative: bool = False, is_binary: bool = False) -> None:
        super().__init__()
        self.is_relative, self.is_binary = is_relative, is_binary
        self.wanted: Tensor
        self.error: Tensor
        self.register_buffer("wanted", wanted)
        self.register_buffer("error", torch.zeros_like(wanted))

    def forward(self, images: Tensor) -> Tensor:
        scale = self.wanted[1:].amax(0, keepdim=True)
        scale = torch.cat([scale, self.wanted[1:]]) if self.is_relative else scale
        error = (moments(images.float(), self.is_binary) - self.wanted) / scale.clamp(min=1e-6)
        loss = (self.error.clone() * error).mean()
        self.error.lerp_(error.detach().to(self.error.dtype), 1 - MEMORY)
        return loss
