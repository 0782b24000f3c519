"""One stage's networks, with what turns their outputs into estimates of the data."""

import copy
from collections.abc import Sequence
from contextlib import nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from recon.image import blocks
from recon.image.blocks import Window
from recon.methods.flow.layout import Layout
from recon.methods.flow.networks import UNet
from recon.methods.flow.outputs import FieldOutput, GreyOutput, PhaseOutput
from recon.methods.flow.paths import LinearPath
from recon.methods.flow.samplers import AdamsBashforth, Ancestral, Sampler
from recon.methods.flow.windows import cut, grown, within

# Phases are decided well before the noise is gone, so their path is not followed to its end.
LAST_VOXEL_TIME = 0.7


def phase_sampler(steps: int = 2, end: float = 1 / 3) -> Sampler:
    """It starts a step late. A first step, from time 0, would change one voxel in a thousand."""
    return Ancestral(steps, end, start=end / (steps + 1))


def flow_sampler(layout: Layout, steps: int) -> Sampler:
    """A field under another has its largest features given. Half the steps, all even, are then as exact."""
    if layout.is_last:
        return AdamsBashforth(steps)
    return AdamsBashforth(-(-steps // 2)) if layout.parent else AdamsBashforth(steps, skew=2)


class Denoiser(nn.Module):
    """`guide` is `network` as it was early in its training. Sampling moves away from its predictions."""

    def __init__(
        self,
        layout: Layout,
        steps: int,
        network: nn.Module | None = None,
        path: LinearPath | None = None,
        sampler: Sampler | None = None,
    ) -> None:
        super().__init__()
        self.layout, has_phases = layout, layout.is_last and not layout.is_grey
        of_voxels = PhaseOutput if has_phases else GreyOutput
        self.output = (
            of_voxels(layout.phases, layout.ndim) if layout.is_last else FieldOutput(layout.field_channels)
        )
        inputs, outputs = layout.channels
        widths = [layout.width << level for level in range(layout.levels)]
        self.network = network or UNet(layout.ndim, inputs, outputs, widths)
        self.guide = copy.deepcopy(self.network).requires_grad_(False)
        self.fabric: Tensor  # That of the image as it lies, and so of the samples.
        self.register_buffer("fabric", torch.zeros(1, layout.ndim * (layout.ndim + 1) // 2))
        self.path = path or LinearPath(LAST_VOXEL_TIME if has_phases else 1)
        self.sampler = sampler or (phase_sampler() if has_phases else flow_sampler(layout, steps))

    def constants(self, code: Sequence[float]) -> Tensor:
        """Those of a sample."""
        return torch.cat([self.fabric, self.fabric.new_tensor([code])], 1) if code else self.fabric

    def condition(self, parent: Tensor) -> Tensor:
        """The field of the stage before, on this one's grid."""
        mode = "bilinear" if parent.ndim == 4 else "trilinear"
        return functional.interpolate(parent, scale_factor=self.layout.parent // self.layout.pitch, mode=mode)

    def condition_in(self, parent: Tensor, window: Window, periodic: bool) -> Tensor:
        """The same for a `window` of this one's grid, which may reach beyond the faces."""
        ratio = self.layout.parent // self.layout.pitch
        around, inner = grown(window, ratio // 2, ratio)
        above = blocks.at_corner(blocks.corner_of(around) // ratio, blocks.sides_of(around) // ratio)
        return within(self.condition(cut(parent, above, periodic).to(self.fabric.device)), inner)

    def forward(
        self,
        noisy: Tensor,
        time: Any,
        condition: Tensor | None,
        guidance: float = 1.0,
        constants: Tensor | None = None,
    ) -> Tensor:
        """The prediction, for one `time` or for one a crop. This is autoguidance (Karras et al., 2024).

        `constants` (crops, numbers) are each one's fabric and then its code.
        """
        is_batch = torch.is_tensor(time)
        alpha, sigma = self.path.scales(time.view(-1, *[1] * (noisy.ndim - 1)) if is_batch else time)
        times, inputs = (
            time if is_batch else noisy.new_full((len(noisy),), time),
            noisy * (alpha**2 + sigma**2) ** -0.5,
        )
        constants = self.fabric if constants is None else constants
        constant = constants.view(*constants.shape, *[1] * self.layout.ndim).expand(-1, -1, *noisy.shape[2:])
        parts = [part.movedim(1, -1) for part in (inputs, condition, constant) if part is not None]
        inputs = torch.cat([part.to(_precision(noisy)) for part in parts], -1).movedim(-1, 1)
        output = _applied(self.network, inputs, times)
        if guidance != 1:
            output = _applied(self.guide, inputs, times).lerp_(output, guidance)
        return self.output.prediction(output, noisy, alpha, sigma)


def _applied(network: nn.Module, inputs: Tensor, times: Tensor) -> Tensor:
    """In the precision of `inputs`."""
    is_cast = inputs.dtype == torch.bfloat16
    with torch.autocast(inputs.device.type, torch.bfloat16) if is_cast else nullcontext():
        return network(inputs, times).float()


def _precision(tensor: Tensor) -> torch.dtype:
    """bfloat16 where that is quicker, unless the Trainer has a precision of its own."""
    kind = tensor.device.type
    return torch.bfloat16 if _has_bfloat16(kind) and not torch.is_autocast_enabled(kind) else tensor.dtype


@cache
def _has_bfloat16(kind: str) -> bool:
    if kind == "cuda":
        return torch.cuda.is_available() and torch.cuda.is_bf16_supported(including_emulation=False)
    return kind == "cpu" and torch.cpu._is_avx512_bf16_supported()
