"""A loss on the mean two-point statistics, which a small discriminator is slow to notice."""

import torch
from torch import Tensor, nn

LAGS = (2, 4, 6, 8, 12, 16, 20, 26)  # At an odd lag, a checkerboard would pass for surface.
MEMORY = 0.9


def moments(images: Tensor) -> Tensor:
    """For (batch, channels, …): each channel's mean, and its mean square change along each axis."""
    rows = [images.transpose(0, 1).flatten(1).mean(1)]
    for axis in range(2, images.ndim):
        lines = images.movedim(axis, -1).transpose(0, 1).flatten(1, -2)
        products = lines.mT @ lines / lines.shape[1]  # Every pair of places along the axis at once.
        power = products.diagonal(0, 1, 2).mean(1)
        rows += [power - products.diagonal(lag, 1, 2).mean(1) for lag in LAGS if lag < lines.shape[2] - 4]
    return torch.stack(rows)


class CovarianceLoss(nn.Module):
    """Its gradient is that of the squared error of the mean over recent batches.

    The error of one batch's own mean would also punish the scatter between samples.
    """

    def __init__(self, wanted: Tensor) -> None:
        super().__init__()
        self.wanted: Tensor
        self.error: Tensor
        self.register_buffer("wanted", wanted)
        self.register_buffer("error", torch.zeros_like(wanted))

    def forward(self, images: Tensor) -> Tensor:
        scale = self.wanted[1:].amax(0).clamp(min=1e-6)
        error = (moments(images.float()) - self.wanted) / scale
        loss = (self.error.clone() * error).mean()
        self.error.lerp_(error.detach().to(self.error.dtype), 1 - MEMORY)
        return loss
