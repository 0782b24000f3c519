"""The distribution of a cell's children, given what the cell sees."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from recon.methods.pyramid.codebook import embed
from recon.methods.pyramid.sampling.weights import Weights


class LevelNetwork(nn.Module):
    """A residual MLP reads the neighbourhood. A small head then draws the children one by one.

    Drawing in turn avoids a softmax over classes ** children patterns.
    """

    def __init__(
        self, sizes: Mapping[str, int], codes: np.ndarray, width: int, blocks: int, units: int
    ) -> None:
        """`sizes` and `codes` are those of the level's `Events`."""
        super().__init__()
        child_features = torch.tensor(embed(codes), dtype=torch.float32)
        (classes, size), views, inputs = child_features.shape, sizes["views"], sizes["inputs"]
        children, parent_classes = sizes["children"], sizes["parents"]
        self.entry = nn.Linear(inputs, width, bias=False)
        self.parent = nn.Parameter(torch.zeros(parent_classes, width))
        # The data are augmented by rotations. A bias for each lets the network share what they have in
        # common, and still learn a slight anisotropy.
        self.view = nn.Parameter(torch.zeros(views, width))
        self.inner: Any = nn.ModuleList(nn.Linear(width, width) for _ in range(blocks))
        self.outer: Any = nn.ModuleList(nn.Linear(width, width, bias=False) for _ in range(blocks))
        self.exit = nn.Linear(width, children * units)
        self.earlier = nn.Parameter(0.3 * torch.randn(children, size, children * units))
        self.readout = nn.Parameter(0.05 * torch.randn(children, classes, units))
        self.bias = nn.Parameter(torch.zeros(children, classes))
        later = torch.arange(children * units) // units > torch.arange(children)[:, None, None]
        self.later: Tensor
        self.child_features: Tensor
        self.register_buffer("later", later, persistent=False)
        self.register_buffer("child_features", child_features, persistent=False)

    def forward(self, features: Tensor, parents: Tensor, views: Tensor, children: Tensor) -> Tensor:
        """Logits (cells, classes, children), each child's given the true `children` before it.

        `features` are (cells, inputs), `parents` and `views` (cells,), and `children` (cells, children).
        """
        state = self.entry(features) + functional.embedding(parents, self.parent)
        state = state + functional.embedding(views, self.view)
        for inner, outer in zip(self.inner, self.outer, strict=True):
            state = state + outer(inner(state).relu_())
        drawn = self.child_features[children].flatten(1)
        hidden = torch.addmm(self.exit(state), drawn, (self.earlier * self.later).flatten(0, 1))
        units = hidden.relu_().unflatten(1, (len(self.bias), -1)).permute(1, 2, 0)
        return torch.baddbmm(self.bias[..., None], self.readout, units).permute(2, 1, 0)

    @torch.no_grad()
    def view_shifts(self) -> np.ndarray:
        """What each view adds to the exported `parent`."""
        return (self.view - self.view[0]).numpy()

    @torch.no_grad()
    def export(self) -> Weights:
        """The weights for sampling, in the identity view."""
        tensors = {
            "entry": self.entry.weight.T,
            "parent": self.parent + self.view[0],
            "inner": torch.stack([layer.weight.T for layer in self.inner]),
            "inner_bias": torch.stack([layer.bias for layer in self.inner]),
            "outer": torch.stack([layer.weight.T for layer in self.outer]),
            "exit": self.exit.weight.T,
            "exit_bias": self.exit.bias,
            "influence": self.child_features @ (self.earlier * self.later),
            "readout": self.readout,
            "bias": self.bias,
        }
        return Weights(**{name: tensor.detach().numpy().copy() for name, tensor in tensors.items()})
