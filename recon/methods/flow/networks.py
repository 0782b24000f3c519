"""The default network of every stage: a small U-Net with no normalisation, so that it is strictly local."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

CONVOLUTIONS = {2: nn.Conv2d, 3: nn.Conv3d}
CHANNELS_LAST = {2: torch.channels_last, 3: torch.channels_last_3d}
CACHED = 1 << 17  # Values of a layer that one core works on at a time, when sampling.
FREQUENCIES, EMBEDDING = 8, 64  # Of the time.


def fold(x: Tensor) -> Tensor:
    """(batch, channels, *sides) to half the sides, with each block of 2ⁿ cells in the channels."""
    blocks = _blocks(x)
    return blocks.reshape(*blocks.shape[: x.ndim - 1], -1).movedim(-1, 1)


def _blocks(x: Tensor) -> Tensor:
    """A view (batch, *halves, *twos, channels)."""
    ndim, cells = x.ndim - 2, x.movedim(1, -1)
    for axis in range(ndim, 0, -1):
        cells = cells.unflatten(axis, (-1, 2))
    return cells.permute(0, *range(1, 2 * ndim, 2), *range(2, 2 * ndim + 1, 2), -1)


def unfold(x: Tensor) -> Tensor:
    """The inverse of `fold`."""
    ndim, sides = x.ndim - 2, x.shape[2:]
    blocks = x.movedim(1, -1).reshape(len(x), *sides, *[2] * ndim, -1)
    order = (0, *(n for axis in range(1, ndim + 1) for n in (axis, axis + ndim)), -1)
    return blocks.permute(order).reshape(len(x), *(2 * side for side in sides), -1).movedim(-1, 1)


class Block(nn.Module):
    """A convolution that the time scales and shifts, and then a gated perceptron on each cell."""

    def __init__(self, ndim: int, width: int) -> None:
        super().__init__()
        self.spatial, self.time = (
            CONVOLUTIONS[ndim](width, width, 3, padding=1),
            nn.Linear(EMBEDDING, 2 * width),
        )
        self.expand, self.contract = nn.Linear(width, 4 * width), nn.Linear(2 * width, width)
        for parameter in (self.contract.weight, *self.time.parameters()):
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        """Element-wise work along a few channels is not vectorised. So the time acts on the weights, and the
        value and the gate each have memory of their own."""
        scale, shift = self.time(time)[:, None].chunk(2, -1)
        weights, biases = (self.expand.weight * (1 + scale)).mT.chunk(2, -1), self.expand(shift).chunk(2, -1)

        def on_cells(before: Tensor, mixed: Tensor) -> Tensor:
            """The gate is bounded. With SwiGLU's, and no normalisation, training diverges."""
            value, gate = (torch.baddbmm(b, mixed, w) for w, b in zip(weights, biases, strict=True))
            return before + self.contract(value * gate.sigmoid_())

        cells, mixed = (tensor.movedim(1, -1).flatten(1, -2) for tensor in (x, self._convolved(x)))
        if torch.is_grad_enabled() or not x.is_cpu:
            mixed = on_cells(cells, mixed)
        else:  # In pieces that stay in the cache, and into the convolution's memory. That halves the time.
            count = CACHED // x.shape[1] * torch.get_num_threads()
            for before, piece in zip(cells.split(count, 1), mixed.split(count, 1), strict=True):
                piece.copy_(on_cells(before, piece))
        return mixed.unflatten(1, x.shape[2:]).movedim(-1, 1)

    def _convolved(self, x: Tensor) -> Tensor:
        if not x.is_cpu or x.shape[2:] != (2, 2, 2):
            return self.spatial(x)
        # On this grid, oneDNN's gradient of bfloat16 weights holds stray memory (torch 2.13, AVX512-BF16).
        with torch.autocast("cpu", enabled=False):
            return self.spatial(x.float()).to(x.dtype)


class UNet(nn.Module):
    """Maps inputs (batch, inputs, *grid) and times (batch,) to (batch, outputs, *grid).

    Each level has half the sides of the one before. The first has one block on the way down and one on the
    way up, and the others have `depth`.
    """

    def __init__(self, ndim: int, inputs: int, outputs: int, widths: Sequence[int], depth: int = 2) -> None:
        super().__init__()
        convolution, counts = CONVOLUTIONS[ndim], [1, *[depth] * (len(widths) - 1)]
        self.embedding = nn.Sequential(
            nn.Linear(2 * FREQUENCIES, EMBEDDING), nn.SiLU(), nn.Linear(EMBEDDING, EMBEDDING), nn.SiLU()
        )
        self.entry = convolution(inputs, widths[0], 3, padding=1)
        self.down, self.up = (
            nn.ModuleList(
                nn.ModuleList(Block(ndim, width) for _ in range(count))
                for width, count in zip(of_way, counts, strict=False)
            )
            for of_way in (widths, widths[:-1])
        )
        self.coarsen = nn.ModuleList(convolution(a, b, 2, stride=2) for a, b in pairwise(widths))
        self.refine = nn.ModuleList(convolution(b, a << ndim, 1) for a, b in pairwise(widths))
        self.exit = convolution(widths[0], outputs, 3, padding=1)
        nn.init.zeros_(self.exit.weight)
        self.to(memory_format=CHANNELS_LAST[ndim])  # type: ignore[call-overload]

    def forward(self, x: Tensor, times: Tensor) -> Tensor:
        angles = times[:, None] * torch.arange(1, FREQUENCIES + 1, device=times.device) * (torch.pi / 2)
        time = self.embedding(torch.cat([angles.sin(), angles.cos()], 1))
        return self.exit(
            self._level(0, self.entry(x.contiguous(memory_format=CHANNELS_LAST[x.ndim - 2])), time)
        )

    def _level(self, level: int, x: Tensor, time: Tensor) -> Tensor:
        for block in self.down[level].children():
            x = block(x, time)
        if level < len(self.up):
            detail = self.refine[level](self._level(level + 1, self.coarsen[level](x), time))
            if torch.is_grad_enabled():
                x = x + unfold(detail)
            else:  # Fresh memory of this size costs as much as a convolution.
                blocks = _blocks(x)
                blocks += detail.movedim(1, -1).reshape(blocks.shape)
            for block in self.up[level].children():
                x = block(x, time)
        return x
