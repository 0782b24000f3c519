"""The random fields' classifiers at sampling time, each in one call without the GIL."""

from typing import Any, NamedTuple

import numpy as np

from recon.kernels.jit import float_kernel, inline

ZERO, ONE = np.float32(0), np.float32(1)


class Layers(NamedTuple):
    """Numba's cache names the class of an argument, and fails if it moves. So it stays with its kernels."""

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


@float_kernel
def hidden_units(features: np.ndarray, parents: np.ndarray, weights: Layers) -> np.ndarray:
    """The residual MLP, up to the head's units."""
    state = features @ weights.entry
    rows, width = state.shape
    for row in range(rows):
        for unit in range(width):
            state[row, unit] += weights.parent[parents[row], unit]
    for block in range(len(weights.inner)):
        units = state @ weights.inner[block]
        for row in range(rows):
            for unit in range(width):
                units[row, unit] = max(units[row, unit] + weights.inner_bias[block, unit], ZERO)
        change = units @ weights.outer[block]
        for row in range(rows):
            for unit in range(width):
                state[row, unit] += change[row, unit]
    hidden = state @ weights.exit
    for row in range(rows):
        for unit in range(hidden.shape[1]):
            hidden[row, unit] += weights.exit_bias[unit]
    return hidden


@float_kernel
def draw_children(
    features: np.ndarray, parents: np.ndarray, weights: Layers, logit_bias: np.ndarray, uniforms: np.ndarray
) -> np.ndarray:
    """Draw each row's children one by one, every draw shifting the units of the later ones."""
    hidden = hidden_units(features, parents, weights)
    children, classes, units = weights.readout.shape
    rows, influence = len(hidden), weights.influence
    out = np.zeros((rows, children), np.uint8)
    activations = np.empty((rows, units), np.float32)
    for child in range(children):
        first, later = np.uint64(child * units), np.uint64((child + 1) * units)
        for row in range(rows):
            for unit in range(np.uint64(units)):
                activations[row, unit] = max(hidden[row, first + unit], ZERO)
        odds = weights.readout[child] @ activations.T  # (classes, rows), so that the loops below vectorise.
        for k in range(classes):
            if len(logit_bias) > 1:
                for row in range(rows):
                    odds[k, row] += logit_bias[row, child, k]
            bias = weights.bias[child, k] + (logit_bias[0, child, k] if len(logit_bias) == 1 else ZERO)
            for row in range(rows):
                odds[k, row] += bias
        drawn = _pick(odds, uniforms[:, child])
        for row in range(rows):
            out[row, child] = k = drawn[row]
            for unit in range(later, np.uint64(children * units)):
                hidden[row, unit] += influence[child, k, unit]
    return out


@float_kernel
def draw_patterns(
    features: np.ndarray,
    weights: tuple[np.ndarray, ...],
    biases: tuple[np.ndarray, ...],
    uniforms: np.ndarray,
) -> np.ndarray:
    """A class for each row, from sigmoid layers under a softmax. Weights are (outputs, inputs)."""
    units = weights[0] @ features.T
    for layer in range(1, len(weights)):
        for unit in range(len(units)):
            for row in range(units.shape[1]):
                x = units[unit, row] + biases[layer - 1][unit]
                small = _exp(-abs(x))
                units[unit, row] = (ONE if x > 0 else small) / (ONE + small)
        units = weights[layer] @ units
    for k in range(len(units)):
        for row in range(units.shape[1]):
            units[k, row] += biases[-1][k]
    return _pick(units, uniforms)


@float_kernel
def draw_leaves(
    features: np.ndarray, tests: np.ndarray, branches: np.ndarray, logits: np.ndarray, uniforms: np.ndarray
) -> np.ndarray:
    """A class for each row from a decision tree. A leaf's test is the complement of its row of `logits`."""
    odds = np.empty((logits.shape[1], len(features)), np.float32)
    for row in range(len(features)):
        node = 0
        while tests[node] >= 0:
            node = branches[node, int(features[row, tests[node]] > 0.5)]
        for k in range(len(odds)):
            odds[k, row] = logits[~tests[node], k]
    return _pick(odds, uniforms)


@float_kernel
def _pick(logits: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Sample each column of `logits` (classes, rows), using it up."""
    classes, rows = logits.shape
    top, total = np.full(rows, -1e30, np.float32), np.zeros(rows, np.float32)
    for k in range(classes):
        for row in range(rows):
            top[row] = max(top[row], logits[k, row])
    for k in range(classes):
        for row in range(rows):
            total[row] += _exp(logits[k, row] - top[row])
            logits[k, row] = total[row]
    total *= uniforms
    drawn = np.zeros(rows, np.int32)
    for k in range(classes - 1):
        for row in range(rows):
            drawn[row] += logits[k, row] <= total[row]
    return drawn


@inline
def _exp(x: np.float32) -> np.float32:
    """exp(x) for x ≤ 0, to five digits, as exp(x / 32) squared five times. libm's is not vectorised."""
    t = max(x, np.float32(-32)) * np.float32(1 / 32)
    y = ONE
    for order in range(8, 0, -1):
        y = ONE + y * t * np.float32(1 / order)
    for _ in range(5):
        y *= y
    return y if x > -32 else ZERO
