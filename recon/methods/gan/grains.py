"""The networks for a granular volume, whose connected phase lies between convex grains.

A small DCGAN learns the size of the pores in minutes, and leaves them round and apart. Here the channels of
the last hidden layer compete for each voxel. A grain is where one of them wins clearly. Where several tie
lie the edges of a tessellation, and those are connected at any fraction.
"""

import functools
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from recon.methods.gan.networks import INITIAL_SPREAD, SLOPE, BaseGenerator

# Adam moves every weight alike. The few that set the output's mean and spread have further to go.
OUTPUT_RATE = 5.0
TAPS = {"entry": (0.4, 1.5, 1.5, 0.4), "doubler": (0.5, 1.5, 1.5, 0.5), "smoother": (0.6, 1.2, 0.6)}


class BatchRenorm(nn.BatchNorm3d):
    """Batch renormalisation (Ioffe, 2017): the running statistics forward, and the batch's gradient back.

    A batch holds only a few grains. Its own statistics would take out their scatter in training alone.
    """

    def forward(self, units: Tensor) -> Tensor:
        if not self.training or self.momentum == 1:
            return super().forward(units)
        module: Any = self
        with torch.no_grad():
            flat = units.movedim(1, -1).flatten(0, -2).float()
            mean = flat.mean(0)
            variance = (flat.square().mean(0) - mean**2).clamp(min=0)
            module.running_mean.lerp_(mean, self.momentum)
            module.running_var.lerp_(variance + (mean - module.running_mean) ** 2, self.momentum)
            spread = (module.running_var + self.eps).sqrt()
            ratio, shift = (variance + self.eps).sqrt() / spread, (mean - module.running_mean) / spread
        return functional.batch_norm(
            units, None, None, self.weight * ratio, self.bias + self.weight * shift, True, eps=self.eps
        )


class GrainGenerator(BaseGenerator):
    """Latent fields (batch, latent, z, y, x) to logits (batch, channels, z, y, x).

    It starts as `width` independent smooth fields. The greater its `sharpness`, the more of the phase between
    the grains lies in thin struts, and the better it conducts. `sides` has +1 for each output channel that
    starts high in the grains, and −1 for one that starts high between them.
    """

    def __init__(self, latent: int, width: int, doublings: int, sides: Sequence[float]) -> None:
        super().__init__(3, latent, stride=2**doublings, overlap=5 * 2**doublings + 2)
        widths = [width << k for k in reversed(range(doublings))]
        self.entry = _smoothing(widths[0], latent, TAPS["entry"])
        self.doublers = nn.ParameterList(_smoothing(a, b, TAPS["doubler"]) for a, b in pairwise(widths))
        self.smoother = _smoothing(width, width, TAPS["smoother"])
        self.norms = nn.ModuleList(BatchRenorm(count) for count in (*widths, width))
        # The rectifiers start straight. Bent ones make the grains uneven in size, and cut the connections.
        self.bends = nn.ParameterList(torch.zeros(count) for count in widths)
        self.lead_norm, self.output_norm = BatchRenorm(1), BatchRenorm(len(sides))
        self.lead_weight = nn.Parameter(0.5 * torch.tensor(sides))
        self.shading = nn.Parameter(0.5 * INITIAL_SPREAD * torch.randn(width, len(sides)))
        self.log_gain, self.offset = (nn.Parameter(torch.zeros(len(sides))) for _ in range(2))
        self.sharpness: Tensor
        self.register_buffer("sharpness", torch.ones(()))

    @torch.no_grad()
    def scale_output(self, gain: float, offsets: Tensor) -> None:
        """Give the logits a standard deviation of about `gain`, and the means `offsets` (channels,)."""
        self.log_gain.fill_(gain).log_().div_(OUTPUT_RATE)
        self.offset.copy_(offsets / gain / OUTPUT_RATE)

    @torch.no_grad()
    def constrain(self) -> None:
        """Let each doubling take a ramp to a ramp. Otherwise the stride shows as a comb."""
        for weight in self.doublers:
            for wave in _combs(weight.device):
                for axis in range(2, weight.ndim):
                    taps = weight.movedim(axis, -1)
                    taps -= (taps * wave).sum(-1, keepdim=True) * wave

    def layers(self, field: Tensor) -> Iterator[Tensor]:
        """The activations of each layer in turn."""
        field = field.contiguous(memory_format=torch.channels_last_3d)  # A third quicker on a CPU.
        yield (field := self._activated(0, functional.conv3d(field, self.entry)))
        for layer, weight in enumerate(self.doublers, 1):
            yield (
                field := self._activated(
                    layer, functional.conv_transpose3d(field, weight, stride=2, padding=2)
                )
            )
        yield (field := self.norms[-1](functional.conv3d(field, self.smoother)))
        rivals = field.movedim(1, -1)
        lead = self.lead_norm((self.sharpness * rivals).softmax(-1).max(-1).values[:, None])
        mixed = lead[:, 0, ..., None] * self.lead_weight + functional.leaky_relu(rivals, SLOPE) @ self.shading
        logits = self.output_norm(mixed.movedim(-1, 1).contiguous()).movedim(1, -1)
        logits = (logits + OUTPUT_RATE * self.offset) * (OUTPUT_RATE * self.log_gain).exp()
        yield _interpolated(logits.movedim(-1, 1))

    def _activated(self, layer: int, units: Tensor) -> Tensor:
        units = self.norms[layer](units).movedim(1, -1)
        return units.addcmul(units.relu(), self.bends[layer]).movedim(-1, 1)

    def forward(self, field: Tensor) -> Tensor:
        for units in self.layers(field):
            field = units
        return field


class TextureDiscriminator(nn.Module):
    """Volumes (batch, channels, z, y, x) to the logit that each is real, by the means of its features.

    A material is alike everywhere, so every place in a patch teaches the same few weights.
    """

    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        widths = [channels, width, 2 * width, 4 * width]
        self.weights = nn.ParameterList(
            INITIAL_SPREAD * torch.randn(b, a, 4, 4, 4) for a, b in pairwise(widths)
        )
        self.biases = nn.ParameterList(torch.zeros(count) for count in widths[1:])
        self.verdict = nn.Linear(sum(widths[1:]), 1)
        nn.init.normal_(self.verdict.weight, std=INITIAL_SPREAD)

    def layers(self, images: Tensor) -> Iterator[Tensor]:
        images = images.contiguous(memory_format=torch.channels_last_3d)
        for weight, bias in zip(self.weights, self.biases, strict=True):
            # He's scale is applied here, so that all layers learn at one rate (Karras and co-workers, 2018).
            scale = (2 / weight[0].numel()) ** 0.5 / INITIAL_SPREAD
            yield (
                images := functional.leaky_relu(functional.conv3d(images, scale * weight, bias, 2, 1), SLOPE)
            )

    def forward(self, images: Tensor) -> Tensor:
        means = torch.cat([units.mean((2, 3, 4)) for units in self.layers(images)], 1)
        return 4 * self.verdict(means)[:, 0]


def _smoothing(rows: int, columns: int, taps: Sequence[float]) -> nn.Parameter:
    """A kernel that smooths by `taps` along each axis, and keeps independent channels independent."""
    mixing = nn.init.orthogonal_(torch.empty(rows, columns), INITIAL_SPREAD * max(rows, columns) ** 0.5)
    line = torch.tensor(taps)
    return nn.Parameter(mixing[..., None, None, None] * line[:, None, None] * line[:, None] * line)


@functools.cache
def _combs(device: torch.device) -> Tensor:
    """The orthonormal taps that turn a constant and a ramp into a wave of two voxels."""
    return functional.normalize(torch.tensor([[1.0, -1, 1, -1], [3, -1, -1, 3]], device=device))


def _interpolated(logits: Tensor) -> Tensor:
    """Linearly, from n to 2 n − 2 voxels a side. Torch's own has no deterministic gradient on CUDA."""
    for axis in range(2, 5):
        before, after = (logits.narrow(axis, start, logits.shape[axis] - 1) for start in (0, 1))
        pairs = torch.stack([before.lerp(after, 0.25), before.lerp(after, 0.75)], axis + 1)
        logits = pairs.flatten(axis, axis + 1)
    return logits
