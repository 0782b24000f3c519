"""Sampling from a network of the user's own. It answers as `Weights` does, but runs the network itself."""

import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from recon.methods.core.arrays import Arrays


@dataclass(frozen=True)
class CustomWeights:
    network: torch.nn.Module
    bias: Any  # (children, classes), added to the logits. Calibration sets it.
    view: int = 0
    is_read: np.ndarray | None = None  # Which inputs the features hold. The others are zero.

    def to_arrays(self) -> Arrays:
        return {"bias": self.bias}

    def in_view(self, shift: np.ndarray) -> Self:
        return replace(self, view=int(shift[0]))

    def on(self, put: Any) -> Self:
        bias = torch.as_tensor(put(self.bias))
        return replace(self, network=copy.deepcopy(self.network).to(bias.device), bias=bias)

    def reading(self, is_read: np.ndarray) -> Self:
        return replace(self, is_read=is_read)

    @torch.no_grad()
    def draw(self, features: Any, parents: Any, logit_bias: Any, uniforms: Any) -> Any:
        is_numpy = isinstance(features, np.ndarray)
        features, parents, logit_bias, uniforms = map(
            torch.as_tensor, (features, parents, logit_bias, uniforms)
        )
        if self.is_read is not None:
            read, features = features, features.new_zeros(len(features), len(self.is_read))
            features[:, np.flatnonzero(self.is_read)] = read
        children, views = torch.zeros_like(uniforms, dtype=torch.int64), torch.full_like(parents, self.view)
        bias = self.bias + logit_bias
        for child in range(children.shape[1]):
            logits = self.network(features, parents, views, children)[..., child] + bias[:, child]
            below = logits.softmax(1).cumsum(1) <= uniforms[:, child, None]
            children[:, child] = below.sum(1).clamp(max=logits.shape[1] - 1)
        return children.numpy() if is_numpy else children
