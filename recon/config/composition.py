"""Composing the keys that a user gives with the defaults, which are written in conf/ and only there."""

import copy
import functools
from collections.abc import Iterable, Iterator, Mapping
from importlib import resources
from typing import Any

import yaml
from pydantic import ValidationError

from recon import plugins
from recon.conf import choices as built_in
from recon.config.options import Options
from recon.config.settings import S, listed
from recon.errors import ReconError, unknown
from recon.plugins import choices
from recon.storage import plain

GROUPS = ("method", "trainer", "logger")  # Each chooses one preset, which has a `name`.
PARTS = ("network", "loss", "optimizer")  # Of a built-in method. A block with `_target_` replaces one.
# The keys whose value may be a mapping, such as one from axes.
MAPPINGS = (
    "condition",
    "profile",
    "target.tortuosity",
    "target.conductivity",
    "target.permeability",
    "target.permeability_md",
    "target.property",
)
# What `trainer.KEY` hands on to Lightning. Asking Lightning would make a mistyped key wait for its import.
TRAINER_ARGUMENTS = (
    "accumulate_grad_batches", "barebones", "benchmark", "check_val_every_n_epoch", "default_root_dir",
    "detect_anomaly", "deterministic", "enable_autolog_hparams", "enable_checkpointing",
    "enable_model_summary", "enable_progress_bar", "fast_dev_run", "gradient_clip_algorithm",
    "gradient_clip_val", "inference_mode",
    "limit_predict_batches", "limit_test_batches", "limit_train_batches", "limit_val_batches",
    "log_every_n_steps", "max_epochs", "max_steps", "max_time", "min_epochs", "min_steps", "model_registry",
    "num_sanity_val_steps", "overfit_batches", "plugins", "profiler", "reload_dataloaders_every_n_epochs",
    "strategy", "sync_batchnorm", "use_distributed_sampler", "val_check_interval",
)  # fmt: skip


@functools.cache
def load(path: str) -> dict[str, Any]:
    return dict(yaml.safe_load(resources.files("recon.conf").joinpath(path).read_text("utf-8")) or {})


def preset(group: str, name: str) -> dict[str, Any]:
    """The keys of conf/`group`/`name`.yaml, over those of the files that it builds on."""
    if name in built_in(group):
        entries = copy.deepcopy(load(f"{group}/{name}.yaml"))
    elif name in choices(group):
        entries = copy.deepcopy(plugins.default_keys(name))
    else:
        raise unknown(group, name, choices(group))
    bases = [preset(group, base) for base in entries.pop("defaults", []) if base != "_self_"]
    return {key: value for keys in [*bases, entries] for key, value in keys.items()}


def defaults() -> dict[str, Any]:
    """What Hydra composes when nothing is overridden, without touching its global state."""
    tree = copy.deepcopy(load("config.yaml"))
    for entry in tree.pop("defaults"):
        if isinstance(entry, dict):
            tree |= {group: preset(group, name) for group, name in entry.items() if group in GROUPS}
    return tree | {"callbacks": {}}


def flatten(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def is_among(key: str, names: Iterable[str]) -> bool:
    """Whether `key` is one of `names`, or in a block that is."""
    return any(key == name or key.startswith(f"{name}.") for name in names)


def compose(keys: Mapping[str, Any]) -> Options:
    """The defaults with `keys` over them.

    A key is dotted (`"method.steps": 10`) or nested (`method={"steps": 10}`). A key of the method
    may also stand alone (`steps=10`). A group takes the name of a preset.
    """
    return checked(Options, _overridden(defaults(), keys))


def method_block(keys: Mapping[str, Any], default: str | None = None) -> dict[str, Any]:
    """The `method` block that `keys` give. It waits for the image, which may set the `default` method."""
    tree = defaults() | ({"method": preset("method", default)} if default else {})
    return dict(_overridden(tree, keys)["method"])


def _overridden(tree: dict[str, Any], keys: Mapping[str, Any]) -> dict[str, Any]:
    given = dict(flatten(plain(dict(keys))))
    for group in GROUPS:
        if name := given.pop(group, None) or given.pop(f"{group}.name", None):
            tree[group] = preset(group, plugins.adopt(name) if group == "method" else name)
    for name in listed(given.pop("callbacks", None)) or ():
        tree["callbacks"] |= preset("callbacks", name)
    valid = dict(flatten(tree))
    for key, value in given.items():
        if key not in valid and (f"method.{key}" in valid or is_of_a_part(f"method.{key}")):
            key = f"method.{key}"
        if key.rpartition(".")[0] in MAPPINGS:
            *blocks, name, axis = key.split(".")
            holder = functools.reduce(dict.__getitem__, blocks, tree)
            holder[name] = (holder[name] if isinstance(holder[name], dict) else {}) | {axis: value}
            continue
        if key not in valid and not (is_for_lightning(key) or is_of_a_part(key)):
            raise unknown_key(key, valid)
        *blocks, leaf = key.split(".")
        functools.reduce(lambda block, name: block.setdefault(name, {}), blocks, tree)[leaf] = value
    if isinstance(tree["phase"], list | tuple) and tree["phase"]:
        tree["read"]["join"], tree["phase"] = tree["phase"], tree["phase"][0]
    return tree


def is_for_lightning(key: str) -> bool:
    """Whether `key` describes a callback or one of the Trainer's own arguments. Lightning checks those."""
    block, name, *_ = *key.split("."), ""
    return (block == "callbacks" and bool(name)) or (block == "trainer" and name in TRAINER_ARGUMENTS)


def is_of_a_part(key: str) -> bool:
    return key.startswith(tuple(f"method.{part}." for part in PARTS))


def parts_in(method: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The blocks of a `method` block that replace its `PARTS`. A method of one's own may have such keys."""
    own = preset("method", method["name"])
    return {part: method[part] for part in PARTS if part in method and part not in own}


def given_for_method(keys: Mapping[str, Any]) -> dict[str, Any]:
    """A job's keys of the method, in any of their spellings, as the dotted keys within its block."""
    given = {key.removeprefix("method."): value for key, value in flatten(keys)}
    return {"name" if key == "method" else key: value for key, value in given.items()}


def unknown_key(key: str, valid: Iterable[str]) -> ReconError:
    error = unknown("key", key, [*valid, *(f"trainer.{name}" for name in TRAINER_ARGUMENTS)])
    owners = [name for name in built_in("method") if key.removeprefix("method.") in preset("method", name)]
    return ReconError(f"{error} It is a key of method={' and '.join(owners)}.") if owners else error


def method_settings(kind: type[S], method: str, keys: Mapping[str, Any]) -> S:
    """The checked settings of `method`: its defaults, with `keys` over them."""
    values = preset("method", method) | dict(keys)
    others = {"name", *parts_in(values)}
    return checked(kind, {key: value for key, value in values.items() if key not in others}, "method.")


def without_method(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that mean the same whichever method is chosen."""
    general = Options.model_fields.keys() - {"method"}
    return {key: value for key, value in keys.items() if key.partition(".")[0] in general}


def checked(kind: type[S], values: Mapping[str, Any], prefix: str = "") -> S:
    """`values` as a `kind`, or an error that names the first key at fault and what it takes."""
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        faults = error.errors()
    value: Any = values
    path = []
    for step in faults[0]["loc"]:
        if not isinstance(value, Mapping):
            break
        path.append(str(step))
        value = value.get(step)
    key = prefix + ".".join(path)
    if faults[0]["type"] == "extra_forbidden":
        raise unknown("key", key, [prefix + name for name in kind.model_fields])
    reasons = dict.fromkeys(
        fault["msg"].removeprefix("Input should be ").split(", unable")[0].split(", got")[0]
        for fault in faults
        if list(fault["loc"][: len(path)]) == path
    )
    raise ReconError(f"{key}={value} is not valid. It should be {', or '.join(reasons)}.")
