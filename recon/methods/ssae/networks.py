"""The stacked sparse autoencoders and their softmax classifier."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from recon.methods.core.arrays import Arrays


class StackedAutoencoder(nn.Module):
    """Sigmoid encoders under a softmax layer."""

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

    def forward(self, features: Tensor, views: Tensor) -> Tensor:
        """The logits (events, patterns) of `features` (events, inputs), seen through `views` (events,)."""
        return self.layers[-1](self.encode(features, views, len(self.views)))

    @torch.no_grad()
    def export(self) -> Arrays:
        arrays: Arrays = {}
        for k, layer in enumerate(self.layers):
            bias = layer.bias + (self.views[k][0] if k < len(self.views) else 0)
            bias = bias - (layer.weight @ self.mean_input if k == 0 else 0)
            arrays |= {f"weight_{k}": layer.weight.detach().numpy().copy(), f"bias_{k}": bias.numpy()}
        return arrays
