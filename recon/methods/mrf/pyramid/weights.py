"""A trained `SplitNetwork` as plain arrays, and drawing from it with NumPy or with torch."""

from typing import Any, NamedTuple

import numpy as np

from recon.kernels.perceptron import draw_children


class Weights(NamedTuple):
    entry: Any  # (inputs, width)
    parent: Any  # (parent classes, width)
    inner: Any  # (blocks, width, width)
    inner_bias: Any
    outer: Any
    exit: Any  # (width, children·units)
    exit_bias: Any
    influence: Any  # (children, classes, children·units)
    readout: Any  # (children, classes, units)
    bias: Any  # (children, classes)

    def draw(self, features: Any, parents: Any, tilt: Any, uniforms: Any) -> Any:
        """Children (rows, children), with `tilt` (rows or 1, children, classes) on their logits."""
        if isinstance(features, np.ndarray):
            return draw_children(features, parents, self, tilt, uniforms)
        state = features @ self.entry + self.parent[parents]
        for inner, bias, outer in zip(self.inner, self.inner_bias, self.outer, strict=True):
            state += (state @ inner + bias).relu_() @ outer
        hidden, bias = state @ self.exit + self.exit_bias, self.bias + tilt
        children, classes, units = self.readout.shape
        out = uniforms.long()
        for child in range(children):
            own = hidden[:, child * units : (child + 1) * units].relu()
            cumulative = (own @ self.readout[child].T + bias[:, child]).softmax(1).cumsum(1)
            out[:, child] = (cumulative <= uniforms[:, child, None]).sum(1).clamp(max=classes - 1)
            hidden += self.influence[child][out[:, child]]
        return out
