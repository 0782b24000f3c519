"""The fully convolutional generator and the discriminator, in 2D or 3D."""

import functools
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

SLOPE = 0.2
INITIAL_SPREAD = 0.02  # Of the weights.
CONVOLUTIONS: dict[int, Any] = {2: functional.conv2d, 3: functional.conv3d}
TRANSPOSED: dict[int, Any] = {2: functional.conv_transpose2d, 3: functional.conv_transpose3d}
BATCH_NORMS: dict[int, Any] = {2: nn.BatchNorm2d, 3: nn.BatchNorm3d}


def _weights(first: int, second: int, side: int, ndim: int) -> nn.Parameter:
    return nn.Parameter(INITIAL_SPREAD * torch.randn(first, second, *[side] * ndim))


class BaseGenerator(nn.Module):
    """Base of a fully convolutional generator. Subclass it, and write `forward`.

    `forward` maps latent fields (batch, latent, *m) to logits (batch, channels, *(stride · m − overlap)),
    with a channel for each phase, or one for grey. It must not pad: samples of any size are put together
    from tiles, which then join exactly.

    Parameters
    ----------
    ndim : int
        2 or 3.
    latent : int
        The channels of the latent field.
    stride : int
        Voxels along the side of one latent cell.
    overlap : int
        The voxels that the unpadded convolutions take from each side's length.

    Examples
    --------
    >>> class Tiny(BaseGenerator):
    ...     def __init__(self):
    ...         super().__init__(ndim=2, latent=4, stride=2, overlap=2)
    ...         self.layer = nn.ConvTranspose2d(4, 2, kernel_size=4, stride=2, padding=2)
    ...     def forward(self, field):
    ...         return self.layer(field)
    >>> tuple(Tiny()(torch.zeros(1, 4, 9, 9)).shape)
    (1, 2, 16, 16)
    """

    def __init__(self, ndim: int, latent: int, stride: int, overlap: int) -> None:
        super().__init__()
        self.ndim, self.latent, self.stride, self.overlap = ndim, latent, stride, overlap

    def latent_side(self, side: int) -> int:
        """The fewest latent cells that give `side` voxels."""
        return -(-(side + self.overlap) // self.stride)

    def constrain(self) -> None:
        """Called after each optimiser step, to put the weights back under any constraint."""


class Generator(BaseGenerator):
    """Latent fields (batch, latent, …) to logits (batch, channels, …).

    Padded as in the paper, a latent side m gives `stride · (m + 3)`. Trimmed, it gives only the
    `stride · m − overlap` voxels that no padding has touched, which form a stationary field.
    """

    def __init__(
        self, ndim: int, latent: int, width: int, doublings: int, channels: int, interpolating: bool = True
    ) -> None:
        super().__init__(ndim, latent, stride=2**doublings, overlap=5 * 2**doublings + 2)
        widths = [width << k for k in reversed(range(doublings))]
        self.entry = _weights(latent, widths[0], 4, ndim)
        self.doublers = nn.ParameterList(
            self._doubler(a, b) if interpolating else _weights(a, b, 4, ndim)
            for a, b in pairwise([*widths, channels])
        )
        self.smoother = _weights(width, width, 3, ndim)
        self.norms = nn.ModuleList(BATCH_NORMS[ndim](count) for count in (*widths, width))

    def _doubler(self, inputs: int, outputs: int) -> nn.Parameter:
        """Starts as linear interpolation, which has no checkerboard."""
        tent = functools.reduce(
            lambda a, b: a[..., None] * b, [torch.tensor([0.5, 1.5, 1.5, 0.5])] * self.ndim
        )
        return nn.Parameter(_weights(inputs, outputs, 1, self.ndim).detach() * tent)

    @torch.no_grad()
    def constrain(self) -> None:
        """Give the even and the odd taps of each doubling the same sum, so that flat input stays flat."""
        for weight in self.doublers:
            wave = 0.5 - torch.arange(4, device=weight.device) % 2
            for axis in range(2, weight.ndim):
                taps = weight.movedim(axis, -1)
                taps -= (taps * wave).sum(-1, keepdim=True) * wave

    def layers(self, field: Tensor, trimmed: bool = True) -> Iterator[Tensor]:
        """The activations of each layer in turn."""
        up, norms = TRANSPOSED[self.ndim], iter(self.norms)

        def activated(units: Tensor) -> Tensor:
            return functional.leaky_relu_(next(norms)(units), SLOPE)

        if trimmed:  # The same numbers as the transposed form, by a quicker route.
            kernel = self.entry.transpose(0, 1).flip(list(range(2, 2 + self.ndim)))
            yield (field := activated(CONVOLUTIONS[self.ndim](field, kernel)))
        else:
            yield (field := activated(up(field, self.entry)))
        for weight in list(self.doublers)[:-1]:
            yield (field := activated(up(field, weight, stride=2, padding=1 + trimmed)))
        yield (field := activated(CONVOLUTIONS[self.ndim](field, self.smoother, padding=1 - trimmed)))
        yield self._last_doubling(field, trimmed)

    def _last_doubling(self, field: Tensor, trimmed: bool) -> Tensor:
        """A transposed convolution with one or two outputs is slow. This is the same sum by parity."""
        weight, ndim = self.doublers[-1], self.ndim
        taps = weight.reshape(*weight.shape[:2], *[2, 2] * ndim)  # Each axis as (tap, parity).
        order = (1, *range(3, 2 + 2 * ndim, 2), 0, *range(2, 2 + 2 * ndim, 2))
        kernel = taps.permute(order).flip(list(range(-ndim, 0))).reshape(-1, len(weight), *[2] * ndim)
        parts = CONVOLUTIONS[ndim](field, kernel, padding=1 - trimmed)
        sides = parts.shape[2:]
        parts = parts.reshape(len(field), -1, *[2] * ndim, *sides)
        woven = parts.permute(0, 1, *(axis for k in range(ndim) for axis in (2 + ndim + k, 2 + k)))
        whole = woven.reshape(len(field), -1, *(2 * side for side in sides))
        return whole if trimmed else whole[(..., *[slice(1, -1)] * ndim)]

    def forward(self, field: Tensor, trimmed: bool = True) -> Tensor:
        for units in self.layers(field, trimmed):
            field = units
        return field


class Discriminator(nn.Module):
    """Images (batch, channels, …) to the logit that each patch of them is real."""

    def __init__(self, ndim: int, channels: int, width: int, patch: int, normalisation: str) -> None:
        super().__init__()
        self.ndim, self.is_spectral = ndim, normalisation == "spectral"
        widths = [channels, *(width << k for k in range(patch.bit_length() - 3)), 1]
        self.weights = nn.ParameterList(_weights(b, a, 4, ndim) for a, b in pairwise(widths))
        is_normed = normalisation == "batch"
        self.norms = nn.ModuleList(
            BATCH_NORMS[ndim](count) if is_normed and k else nn.Identity()
            for k, count in enumerate(widths[1:-1])
        )
        for k, count in enumerate(widths[1:]):
            self.register_buffer(f"singular_{k}", functional.normalize(torch.randn(count), dim=0))

    def _weight(self, k: int) -> Tensor:
        weight = self.weights[k]
        if not self.is_spectral:
            return weight
        matrix, left = weight.flatten(1), self.get_buffer(f"singular_{k}")
        if self.training:
            with torch.no_grad():  # One step of the power iteration.
                left.copy_(functional.normalize(matrix @ (left @ matrix), dim=0))
        return weight / (left.clone() @ matrix).norm()

    def layers(self, images: Tensor) -> Iterator[Tensor]:
        convolve = CONVOLUTIONS[self.ndim]
        for k, norm in enumerate(self.norms):
            yield (
                images := functional.leaky_relu(
                    norm(convolve(images, self._weight(k), stride=2, padding=1)), SLOPE
                )
            )
        yield convolve(images, self._weight(len(self.norms)))

    def forward(self, images: Tensor) -> Tensor:
        *_, logits = self.layers(images)
        return logits.flatten(1).mean(1)
