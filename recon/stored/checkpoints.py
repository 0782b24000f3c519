"""Checkpoints in which a module holds its step and log and, in format 1, its averaged and best weights."""

import itertools
from collections.abc import Sequence
from typing import Any

import lightning.pytorch as pl
import torch

FORMAT = 2
Content = dict[str, Any]
RENAMED = {
    "network.stack.": "network.",
    "network.decoder_bias": "decoder_bias",
    "upscaler.": "network.",
    "critics.": "discriminators.",
}


def migrated(
    module: pl.LightningModule, callbacks: Sequence[pl.Callback], steps: int, old: Content
) -> Content:
    """`old` as this release would have saved it, for `module` under `callbacks`."""
    if "recon_format" not in old:
        return _from_format_1(module, callbacks, steps, old)
    if "_extra_state" not in module.state_dict():  # The callbacks have the same step and log.
        old["state_dict"].pop("_extra_state", None)
    return old


def _from_format_1(
    module: pl.LightningModule, callbacks: Sequence[pl.Callback], steps: int, old: Content
) -> Content:
    state = dict(old["state_dict"])
    counters = state.pop("_extra_state")
    step, records = counters["step"], counters["records"]
    has_same_names = state.keys() == module.state_dict().keys()  # As a user's own module has.
    current, averaged, best = (state, {}, {}) if has_same_names else _weights(state)
    if "loops" not in old or counters["finished"] or step >= steps:
        return {"recon_format": FORMAT, "state_dict": current | best, "records": records}

    new: Content = old | {"recon_format": FORMAT, "state_dict": current | averaged}
    new["callbacks"] = {each.state_key: _state_of(each, records, best) for each in callbacks}
    if averaged:
        new |= {"current_model_state": current, "averaging_state": {"n_averaged": torch.tensor(step - 1)}}
        new["callbacks"]["MovingAverage"] = {"latest_update_step": step - 1}
    if not module.automatic_optimization and not has_same_names:  # It counted both of a GAN's optimisers.
        new["global_step"] = step
        for counts in new["loops"]["fit_loop"]["epoch_loop.manual_optimization.optim_step_progress"].values():
            counts.update(ready=step, completed=step)
    return new


def _weights(state: Content) -> tuple[Content, Content, Content]:
    """The current, the averaged and the best weights, under their new names."""
    trained = "generator" if any(name.startswith("generator.") for name in state) else "network"
    parts: dict[str, Content] = {"current": {}, "averaged": {}, "best": {}}
    for name, value in state.items():
        root, _, rest = name.partition(".")
        part, name = (root, f"{trained}.{rest}") if root in parts else ("current", name)
        old = next((start for start in RENAMED if name.startswith(start)), "")
        parts[part][RENAMED.get(old, "") + name.removeprefix(old)] = value
    return parts["current"], parts["averaged"], parts["best"]


def _state_of(callback: Any, records: list[Any], best: Content) -> Content:
    """A checkpoint knows a callback by the name of its class."""
    if (kind := type(callback).__name__) == "History":
        return {"records": records}
    if kind not in ("BestWeights", "TolerantEarlyStopping"):
        return {}
    scores = [v for _, row in records for name, v in row.items() if name.endswith(f"/{callback.monitor}")]
    least = min(scores, default=float("inf"))
    if kind == "BestWeights":
        return {"least": least, "best": best}
    limit = (1 + callback.tolerance) * least + callback.tolerance
    waited = itertools.takewhile(lambda score: score > limit, reversed(scores))
    return callback.state_dict() | {"best_score": torch.tensor(least), "wait_count": len(list(waited))}
