"""A trained `LevelNetwork` as plain arrays, and drawing from it with NumPy or with torch."""

from typing import Any, Protocol, Self

import numpy as np

from recon.kernels.mrf.perceptron import Layers, draw_children
from recon.methods.core.arrays import Arrays


class AnyWeights(Protocol):
    """What sampling asks of a trained network: of `Weights`, or of the user's own in `CustomWeights`."""

    @property
    def bias(self) -> Any:
        """(children, classes), added to the logits. Calibration changes it in place."""

    def to_arrays(self) -> Arrays: ...

    def in_view(self, shift: np.ndarray) -> Self:
        """The network as it sees through the symmetry that has this row of `Views.shifts`."""

    def on(self, put: Any) -> Self:
        """A copy on an engine's device."""

    def reading(self, is_read: np.ndarray) -> Self:
        """The network for features that have only the inputs marked in `is_read`. The others are zero."""

    def draw(self, features: Any, parents: Any, logit_bias: Any, uniforms: Any) -> Any: ...


class Weights(Layers):
    def to_arrays(self) -> Arrays:
        return self._asdict()

    def in_view(self, shift: np.ndarray) -> Self:
        return self._replace(parent=self.parent + shift)

    def on(self, put: Any) -> Self:
        return type(self)(*map(put, self))

    def reading(self, is_read: np.ndarray) -> Self:
        return self._replace(entry=self.entry[np.flatnonzero(is_read)])

    def draw(self, features: Any, parents: Any, logit_bias: Any, uniforms: Any) -> Any:
        """Children (rows, children), with `logit_bias` (rows or 1, children, classes) on their logits."""
        if isinstance(features, np.ndarray):
            return draw_children(features, parents, Layers(*self), logit_bias, uniforms)
        state = features @ self.entry + self.parent[parents]
        for inner, bias, outer in zip(self.inner, self.inner_bias, self.outer, strict=True):
            state += (state @ inner + bias).relu_() @ outer
        hidden, bias = state @ self.exit + self.exit_bias, self.bias + logit_bias
        children, classes, units = self.readout.shape
        out = uniforms.long()
        for child in range(children):
            head = hidden[:, child * units : (child + 1) * units].relu()
            cumulative = (head @ self.readout[child].T + bias[:, child]).softmax(1).cumsum(1)
            out[:, child] = (cumulative <= uniforms[:, child, None]).sum(1).clamp(max=classes - 1)
            hidden += self.influence[child][out[:, child]]
        return out
