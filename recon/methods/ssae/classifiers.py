"""The two classifiers: fitting each to a level's events, and drawing patterns from it."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from recon.kernels.mrf.perceptron import draw_leaves, draw_patterns
from recon.methods.core.arrays import Arrays
from recon.methods.mrf.engine import Engine
from recon.methods.ssae.events import Events
from recon.methods.ssae.settings import NetworkSettings, TreeSettings
from recon.training.context import FitContext

Draw = Callable[[Any, Any], Any]  # Features and one uniform number a row, to a pattern a row.
MAX_TREE_VALUES = 1 << 27


def fit_network(name: str, events: Events, settings: NetworkSettings, context: FitContext) -> Arrays:
    from recon.methods.ssae.module import train_classifier

    network = train_classifier(name, events, settings, context)
    return {} if name in context.parts.networks else network.export()


def custom_draw(network: Any, logit_bias: np.ndarray, engine: Engine) -> Draw:
    """For a torch network of the user's own, in the first of its views: the identity."""
    import torch

    bias = torch.as_tensor(engine.put(logit_bias.astype(np.float32)))
    network = copy.deepcopy(network).to(bias.device)

    @torch.no_grad()
    def draw(features: Any, uniforms: Any) -> Any:
        views = torch.zeros(len(features), dtype=torch.int64, device=bias.device)
        patterns = _draw_in_torch(network(torch.as_tensor(features), views) + bias, torch.as_tensor(uniforms))
        return patterns.numpy() if isinstance(features, np.ndarray) else patterns

    return draw


def _draw_in_torch(logits: Any, uniforms: Any) -> Any:
    return (logits.softmax(1).cumsum(1) <= uniforms[:, None]).sum(1).clamp(max=logits.shape[1] - 1)


def network_draw(arrays: Arrays, logit_bias: np.ndarray, engine: Engine) -> Draw:
    layers = range(sum(name.startswith("weight_") for name in arrays))
    weights = tuple(engine.put(np.array(arrays[f"weight_{k}"])) for k in layers)
    *hidden, last = (arrays[f"bias_{k}"] for k in layers)
    biases = tuple(engine.put(bias.astype(np.float32)) for bias in (*hidden, last + logit_bias))
    if isinstance(weights[0], np.ndarray):
        return lambda features, uniforms: draw_patterns(features, weights, biases, uniforms)

    def draw(units: Any, uniforms: Any) -> Any:
        for weight, bias in zip(weights[:-1], biases, strict=False):
            units = (units @ weight.T + bias).sigmoid()
        return _draw_in_torch(units @ weights[-1].T + biases[-1], uniforms)

    return draw


def fit_tree(name: str, events: Events, settings: TreeSettings, context: FitContext) -> Arrays:
    """The tree's nodes as plain arrays: see `draw_leaves`."""
    from sklearn.tree import DecisionTreeClassifier

    rng = np.random.default_rng(context.seed)
    count = min(
        settings.events, MAX_TREE_VALUES // events.inputs.shape[1], len(events.training) * len(events.inputs)
    )
    fitted = DecisionTreeClassifier(
        criterion="entropy", min_samples_leaf=settings.leaf_size, random_state=context.seed % 2**32
    ).fit(*events.batch(events.training, count, rng)[::2])
    accuracy = fitted.score(*events.batch(events.held_out, 4096, rng)[::2])
    context.tracker.log(0, {f"{name}/held_out_accuracy": accuracy})
    tree = fitted.tree_
    is_leaf = tree.children_left < 0
    shares = np.zeros((is_leaf.sum(), len(events.template.patterns)))
    shares[:, fitted.classes_] = tree.value[is_leaf, 0]
    return {
        "tests": np.where(is_leaf, -is_leaf.cumsum(), tree.feature).astype(np.int32),
        "branches": np.column_stack([tree.children_left, tree.children_right]).astype(np.int32),
        "logits": np.log(shares + 1e-30).astype(np.float32),
    }


def tree_draw(arrays: Arrays, logit_bias: np.ndarray, engine: Engine) -> Draw:
    tests, branches = np.array(arrays["tests"]), np.array(arrays["branches"])
    logits = (arrays["logits"] + logit_bias).astype(np.float32)
    return lambda features, uniforms: draw_leaves(features, tests, branches, logits, uniforms)
