"""The two classifiers: fitting each to a level's events, and drawing patterns from it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from recon.kernels.perceptron import draw_leaves, draw_patterns
from recon.methods.model import Arrays, Workshop
from recon.methods.mrf.engine import Engine
from recon.methods.mrf.paper.events import Events
from recon.methods.mrf.paper.settings import NetworkSettings, TreeSettings

Draw = Callable[[Any, Any], Any]  # Features and one uniform number a row, to a pattern a row.
MAX_TREE_VALUES = 1 << 27


def fit_network(name: str, events: Events, settings: NetworkSettings, workshop: Workshop) -> Arrays:
    """Greedy pretraining of each autoencoder, then the softmax layer, then all of it together."""
    import torch

    from recon.methods.mrf.learner import Learner
    from recon.methods.mrf.paper.networks import SparseAutoencoder, Stack
    from recon.methods.tensors import seeded
    from recon.methods.training import train

    features = events.batch(events.training, 4096, np.random.default_rng(0))[0]
    with seeded(workshop.seed):
        widths = [features.shape[1], *settings.hidden, len(events.template.patterns)]
        stack = Stack(widths, torch.from_numpy(features.mean(axis=0)), len(events.inputs))

    def run(stage: str, steps: int, network: torch.nn.Module) -> None:
        learner = Learner(f"{name}_{stage}", steps, network, events, settings)
        train(learner, workshop)
        network.load_state_dict(learner.best.state_dict())

    brief = max(1, settings.steps // 10)
    if settings.pretrain:
        penalties = settings.sparsity, settings.sparsity_weight, settings.autoencoder_decay
        for depth in range(len(settings.hidden)):
            run(f"autoencoder_{depth}", brief, SparseAutoencoder(stack, depth, *penalties))
        stack.train_only(slice(-1, None))
        run("softmax", brief, stack)
    stack.requires_grad_(True)
    run("fine_tuning", settings.steps, stack)
    return stack.export()


def network_draw(arrays: Arrays, tilt: np.ndarray, engine: Engine) -> Draw:
    layers = range(sum(name.startswith("weight_") for name in arrays))
    weights = tuple(engine.put(np.array(arrays[f"weight_{k}"])) for k in layers)
    *hidden, last = (arrays[f"bias_{k}"] for k in layers)
    biases = tuple(engine.put(bias.astype(np.float32)) for bias in (*hidden, last + tilt))
    if isinstance(weights[0], np.ndarray):
        return lambda features, uniforms: draw_patterns(features, weights, biases, uniforms)

    def draw(units: Any, uniforms: Any) -> Any:
        for weight, bias in zip(weights[:-1], biases, strict=False):
            units = (units @ weight.T + bias).sigmoid()
        cumulative = (units @ weights[-1].T + biases[-1]).softmax(1).cumsum(1)
        return (cumulative <= uniforms[:, None]).sum(1).clamp(max=len(tilt) - 1)

    return draw


def fit_tree(name: str, events: Events, settings: TreeSettings, workshop: Workshop) -> Arrays:
    """The tree's nodes as plain arrays: see `draw_leaves`."""
    from sklearn.tree import DecisionTreeClassifier

    rng = np.random.default_rng(workshop.seed)
    count = min(
        settings.events, MAX_TREE_VALUES // events.inputs.shape[1], len(events.training) * len(events.inputs)
    )
    fitted = DecisionTreeClassifier(
        criterion="entropy", min_samples_leaf=settings.leaf_size, random_state=workshop.seed % 2**32
    ).fit(*events.batch(events.training, count, rng)[::2])
    accuracy = fitted.score(*events.batch(events.held_out, 4096, rng)[::2])
    workshop.tracker.log(0, {f"{name}/held_out_accuracy": accuracy})
    tree = fitted.tree_
    is_leaf = tree.children_left < 0
    shares = np.zeros((is_leaf.sum(), len(events.template.patterns)))
    shares[:, fitted.classes_] = tree.value[is_leaf, 0]
    return {
        "tests": np.where(is_leaf, -is_leaf.cumsum(), tree.feature).astype(np.int32),
        "branches": np.column_stack([tree.children_left, tree.children_right]).astype(np.int32),
        "logits": np.log(shares + 1e-30).astype(np.float32),
    }


def tree_draw(arrays: Arrays, tilt: np.ndarray, engine: Engine) -> Draw:
    tests, branches = np.array(arrays["tests"]), np.array(arrays["branches"])
    logits = (arrays["logits"] + tilt).astype(np.float32)
    return lambda features, uniforms: draw_leaves(features, tests, branches, logits, uniforms)
