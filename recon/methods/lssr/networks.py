"""The whole of LSSR as one differentiable network."""

import functools
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from recon.image.resampling import spline_matrix
from recon.methods.lssr.coding import sparse_code

TRANSPOSED: dict[int, Any] = {2: functional.conv_transpose2d, 3: functional.conv_transpose3d}


def cubes(images: Tensor, side: int, step: int) -> Tensor:
    """(batch, …) as (batch, *places, side ** ndim)."""
    ndim = images.ndim - 1
    for axis in range(1, ndim + 1):
        images = images.unfold(axis, side, step)
    return images.flatten(-ndim)


def interpolated(images: Tensor, factor: int) -> Tensor:
    """(batch, …) enlarged by cubic splines."""
    for side in images.shape[1:]:
        images = torch.tensordot(images, _spline(side, factor, images.device).to(images.dtype), ([1], [1]))
    return images


@functools.lru_cache(16)
def _spline(side: int, factor: int, device: torch.device) -> Tensor:
    """Kept, since a training step that uploaded it would wait for the device."""
    with torch.inference_mode(False):
        return torch.tensor(spline_matrix(side, factor, side * factor), dtype=torch.float32, device=device)


class SparseUpscaler(nn.Module):
    """Coarse images (batch, …) to fine ones, with gradients for the input and for both dictionaries.

    Each coarse cube is coded in `coarse`. The same weights on `fine` give the principal components
    of its fine cube, and overlapping cubes are averaged. If `is_residual`, those components are of
    what cubic interpolation misses, and `linear` adds a plain filter's share to them.
    """

    def __init__(
        self,
        coarse: Tensor,
        fine: Tensor,
        linear: Tensor,
        components: Tensor,
        sparsity: int,
        factor: int,
        is_residual: bool,
    ) -> None:
        super().__init__()
        self.coarse, self.fine, self.linear = map(nn.Parameter, (coarse, fine, linear))
        self.linear.requires_grad_(is_residual)  # DDP wants every trained parameter to be used.
        self.components: Tensor  # (count + 1, *fine cube), the mean cube last.
        self.register_buffer("components", components)
        self.sparsity, self.factor, self.is_residual = sparsity, factor, is_residual
        self.ndim, self.cube = components.ndim - 1, components.shape[-1] // factor

    def forward(self, low: Tensor, step: int = 1) -> Tensor:
        """Every side of `low` is the cube's plus a whole number of `step`."""
        features = with_constant(cubes(low, self.cube, step), self.is_residual)
        flat = features.flatten(0, -2)
        # The least squares need full precision. The meta device has no autocast to switch off.
        with torch.autocast("cpu" if low.is_meta else low.device.type, enabled=False):
            atoms, weights = sparse_code(flat, functional.normalize(self.coarse, dim=1), self.sparsity)
            scores = functional.embedding_bag(atoms, self.fine, per_sample_weights=weights, mode="sum")
        scores = scores + flat @ self.linear if self.is_residual else scores
        scores = functional.pad(scores, (0, 1), value=1.0).reshape(*features.shape[:-1], -1).movedim(-1, 1)
        window = self._window()
        fine = self._overlaid(scores, self.components * window, step) / self._overlaid(
            scores[:1, -1:].detach(), window[None], step
        )
        return fine + interpolated(low, self.factor) if self.is_residual else fine

    def _window(self) -> Tensor:
        """Weights for averaging cubes, low at their uncertain rims. The paper's form weighs all alike."""
        side = self.components.shape[-1]
        places = (torch.arange(side, device=self.components.device, dtype=self.components.dtype) + 0.5) / side
        line = (torch.pi * places).sin() ** (2 * self.is_residual) + 1e-3
        return functools.reduce(lambda a, b: a[..., None] * b, [line] * self.ndim)

    def _overlaid(self, scores: Tensor, patterns: Tensor, step: int) -> Tensor:
        """Σ score · pattern at every place, on the coarse grid with a channel for each fine voxel."""
        ndim, factor = self.ndim, self.factor
        split = patterns.reshape(len(patterns), *[self.cube, factor] * ndim)
        kernel = split.permute(0, *range(2, 2 * ndim + 1, 2), *range(1, 2 * ndim, 2)).flatten(1, ndim)
        parts = TRANSPOSED[ndim](scores, kernel, stride=step).unflatten(1, [factor] * ndim)
        woven = parts.permute(0, *(axis for k in range(ndim) for axis in (1 + ndim + k, 1 + k)))
        return woven.reshape(len(scores), *(side * factor for side in parts.shape[1 + ndim :]))


def with_constant(features: Tensor, is_residual: bool) -> Tensor:
    """A pursuit is blind to scale. A constant feature lets it tell a faint edge from a full one."""
    return functional.pad(features, (0, 1), value=1.0) if is_residual else features
