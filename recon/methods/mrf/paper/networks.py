"""The stacked sparse autoencoders and their softmax classifier."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from recon.methods.model import Arrays


class Stack(nn.Module):
    """Sigmoid encoders under a softmax layer. Its loss is the classifier's cross-entropy."""

    def __init__(self, widths: Sequence[int], mean_input: Tensor, views: int = 1) -> None:
        super().__init__()
        self.layers: Any = nn.ModuleList(nn.Linear(a, b) for a, b in pairwise(widths))
        # Each hidden layer has a bias for each symmetry through which the image is seen, so that a
        # slight anisotropy survives the augmentation. Samples are drawn in the first, the identity.
        self.views = nn.ParameterList(torch.zeros(views, width) for width in widths[1:-1])
        # Centring the inputs only moves the first biases, and makes them far easier to learn.
        self.mean_input: Tensor
        self.register_buffer("mean_input", mean_input)

    def encode(self, features: Tensor, views: Tensor, depth: int) -> Tensor:
        """The units of layer `depth`, where layer 0 is the input."""
        units = features - self.mean_input if depth else features
        for k in range(depth):
            units = torch.sigmoid(self.layers[k](units) + functional.embedding(views, self.views[k]))
        return units

    def forward(self, features: Tensor, views: Tensor, patterns: Tensor) -> dict[str, Tensor]:
        logits = self.layers[-1](self.encode(features, views, len(self.views)))
        return {
            "loss": functional.cross_entropy(logits, patterns, label_smoothing=1e-6),
            "accuracy": (logits.argmax(1) == patterns).float().mean(),
        }

    def train_only(self, layers: slice) -> None:
        self.requires_grad_(False)
        self.layers[layers].requires_grad_(True)

    @torch.no_grad()
    def export(self) -> Arrays:
        arrays: Arrays = {}
        for k, layer in enumerate(self.layers):
            bias = layer.bias + (self.views[k][0] if k < len(self.views) else 0)
            bias = bias - (layer.weight @ self.mean_input if k == 0 else 0)
            arrays |= {f"weight_{k}": layer.weight.detach().numpy().copy(), f"bias_{k}": bias.numpy()}
        return arrays


class SparseAutoencoder(nn.Module):
    """Layer `depth` of a stack, with a decoder of the same weights, transposed.

    loss = |x − x̂|² + α Σⱼ KL(ρ ‖ ρ̂ⱼ) + β |W|², where ρ̂ⱼ is unit j's mean activation.
    """

    def __init__(self, stack: Stack, depth: int, sparsity: float, alpha: float, beta: float) -> None:
        super().__init__()
        self.stack, self.depth = stack, depth
        self.sparsity, self.alpha, self.beta = sparsity, alpha, beta
        self.decoder_bias = nn.Parameter(torch.zeros(self.weight.shape[1]))
        stack.train_only(slice(depth, depth + 1))

    @property
    def weight(self) -> Tensor:
        return self.stack.get_parameter(f"layers.{self.depth}.weight")

    def forward(self, features: Tensor, views: Tensor, patterns: Tensor) -> dict[str, Tensor]:
        inputs, code = (self.stack.encode(features, views, self.depth + k) for k in (0, 1))
        error = (torch.sigmoid(code @ self.weight + self.decoder_bias) - inputs).square().sum(1).mean()
        rho, mean = self.sparsity, code.float().mean(0).clamp(1e-6, 1 - 1e-6)
        divergence = (rho * (rho / mean).log() + (1 - rho) * ((1 - rho) / (1 - mean)).log()).sum()
        loss = error + self.alpha * divergence + self.beta * self.weight.square().sum()
        return {"loss": loss, "reconstruction": error, "sparsity_penalty": divergence}
