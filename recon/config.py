"""The config keys as checked, typed values. Their defaults are written in conf/ and only there."""

import copy
import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from importlib import resources
from typing import Annotated, Any, Literal, TypeVar

import yaml
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveInt,
    ValidationError,
)

from recon import plugins
from recon.conf import choices as built_in
from recon.errors import ReconError, unknown
from recon.plugins import choices
from recon.storage import plain

MOST_SAMPLES = 1_000_000
GROUPS = ("method", "trainer", "logger")  # Each chooses one preset, which has a `name`.
# The keys whose value may be a mapping from axes.
BY_AXIS = (
    "profile",
    "target.tortuosity",
    "target.conductivity",
    "target.permeability",
    "target.permeability_md",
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


class Settings(BaseModel):
    """A block of config keys, as a frozen pydantic model that refuses unknown keys.

    A method lists its own keys, with their types, in a subclass.

    Examples
    --------
    >>> class BlockSettings(Settings):
    ...     block: PositiveInt = 4
    >>> BlockSettings().block
    4
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


S = TypeVar("S", bound=Settings)


def _listed(value: Any) -> Any:
    return value if value is None or isinstance(value, list | tuple) else [value]


def _sides(value: Any) -> Any:
    return re.split(r"[x×X,]", value.strip("[]() ")) if isinstance(value, str) else _listed(value)


Listed = BeforeValidator(_listed)
Sides = Annotated[tuple[PositiveInt, ...], BeforeValidator(_sides)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(gt=0, lt=1)]
Axis = Literal["z", "y", "x"]
Axes = Annotated[tuple[Axis, ...], Listed, Field(min_length=1)]
Names = Annotated[tuple[str, ...], Listed]


class ReadOptions(Settings):
    crop: Sides | None
    region: tuple[tuple[NonNegativeInt, PositiveInt], ...] | None
    outside: int | float | str | None
    threshold: Literal["otsu", "none"] | Annotated[tuple[float, ...], Listed] | None
    phases: Annotated[int, Field(ge=2, le=5)] | None
    denoise: NonNegative | None
    flatten: bool | None
    colour: str | tuple[NonNegative, NonNegative, NonNegative] | None
    join: Annotated[tuple[int | float, ...], Listed, Field(min_length=1)] | None
    shape: Sides | None
    dtype: str | None
    channel: NonNegativeInt | None
    frame: NonNegativeInt | None
    variable: str | None
    voxel_size: Annotated[tuple[Positive, ...], Listed] | None
    unit: Literal["nm", "um", "µm", "mm", "cm", "m"] | None
    lazy: bool | None
    stack: bool | None


class FormulaOptions(Settings):
    length: Positive
    period: Positive


class Degradation(Settings):
    blur: NonNegative
    noise: NonNegative


ByAxis = Positive | Annotated[dict[Axis, Positive], Field(min_length=1)] | None
Fractions = Annotated[tuple[Annotated[float, Field(ge=0, le=1)], ...], Listed, Field(min_length=1)]


class TargetOptions(Settings):
    tortuosity: ByAxis
    conductivity: ByAxis
    permeability: ByAxis
    permeability_md: ByAxis


class TrainerOptions(Settings):
    model_config = ConfigDict(extra="allow")  # For `TRAINER_ARGUMENTS`.

    name: str
    accelerator: Literal["auto", "cpu", "cuda"]
    devices: PositiveInt | Literal["auto"]
    num_nodes: PositiveInt
    precision: Literal["32-true", "16-mixed", "bf16-mixed"]
    checkpoint_seconds: Positive


class LoggerOptions(Settings):
    name: Literal["csv", "wandb", "tensorboard", "mlflow"]
    project: str | None = None
    entity: str | None = None
    mode: Literal["auto", "online", "offline"] | None = None
    tracking_uri: str | None = None


class Options(Settings):
    """Every key of every command. conf/config.yaml says what each one means."""

    image: Names | None
    n: Annotated[int, Field(gt=0, le=MOST_SAMPLES)] | None
    first: NonNegativeInt
    shape: Sides | None
    seed: NonNegativeInt
    phase: int | float | None
    fraction: Literal["natural", "paired", "exact", "free"] | Share
    target: TargetOptions
    profile: str | dict[Axis, Fractions] | None
    periodic: bool
    known: str | None
    unknown: int | float | None
    refine: Literal["anneal"] | None
    normals: Axes | None
    descriptors: Names | None
    max_lag: PositiveInt | None
    interval_width: Share
    connectivity: Literal["faces", "corners"]
    format: str
    read: ReadOptions
    formula: FormulaOptions
    properties: Names | None
    axes: Axes | None
    conductivities: Annotated[tuple[NonNegative, ...], Listed] | None
    solver: Literal["stokes", "lbm"]
    moduli: tuple[Annotated[tuple[float, ...], Listed], ...] | None
    surface_tension: Positive
    contact_angle: Annotated[float, Field(ge=0, le=180)]
    saturation_field: bool
    factor: Annotated[int, Field(ge=2, le=10)] | None
    truth: str | None
    match_grey: bool | None
    degradation: Degradation
    device: str
    cluster: str | None
    out: str | None
    overwrite: bool
    resume: bool
    method: dict[str, Any]
    trainer: TrainerOptions
    logger: LoggerOptions
    callbacks: dict[str, dict[str, Any] | None]


@functools.cache
def _load(path: str) -> dict[str, Any]:
    return dict(yaml.safe_load(resources.files("recon.conf").joinpath(path).read_text("utf-8")) or {})


def preset(group: str, name: str) -> dict[str, Any]:
    """The keys of conf/`group`/`name`.yaml, over those of the files that it builds on."""
    if name in built_in(group):
        own = copy.deepcopy(_load(f"{group}/{name}.yaml"))
    elif name in choices(group):
        own = copy.deepcopy(plugins.default_keys(name))
    else:
        raise unknown(group, name, choices(group))
    bases = [preset(group, base) for base in own.pop("defaults", []) if base != "_self_"]
    return {key: value for keys in [*bases, own] for key, value in keys.items()}


def defaults() -> dict[str, Any]:
    """What Hydra composes when nothing is overridden, without touching its global state."""
    tree = copy.deepcopy(_load("config.yaml"))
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


def compose(keys: Mapping[str, Any], method: str | None = None) -> Options:
    """The defaults with `keys` over them, and `method` unless they name another.

    A key is dotted (`"method.steps": 10`) or nested (`method={"steps": 10}`). A key of the method
    may also stand alone (`steps=10`). A group takes the name of a preset.
    """
    tree, given = defaults(), dict(flatten(plain(dict(keys))))
    if method:
        tree["method"] = preset("method", method)
    for group in GROUPS:
        if name := given.pop(group, None) or given.pop(f"{group}.name", None):
            tree[group] = preset(group, name)
    for name in _listed(given.pop("callbacks", None)) or ():
        tree["callbacks"] |= preset("callbacks", name)
    valid = dict(flatten(tree))
    for key, value in given.items():
        if key not in valid and f"method.{key}" in valid:
            key = f"method.{key}"
        if key.rpartition(".")[0] in BY_AXIS:
            *blocks, name, axis = key.split(".")
            holder = functools.reduce(dict.__getitem__, blocks, tree)
            holder[name] = (holder[name] if isinstance(holder[name], dict) else {}) | {axis: value}
            continue
        if key not in valid and not is_for_lightning(key):
            raise unknown_key(key, valid)
        *blocks, leaf = key.split(".")
        functools.reduce(lambda block, name: block.setdefault(name, {}), blocks, tree)[leaf] = value
    if isinstance(tree["phase"], list | tuple) and tree["phase"]:
        tree["read"]["join"], tree["phase"] = tree["phase"], tree["phase"][0]
    return checked(Options, tree)


def is_for_lightning(key: str) -> bool:
    """Whether `key` describes a callback or one of the Trainer's own arguments. Lightning checks those."""
    block, name, *_ = *key.split("."), ""
    return (block == "callbacks" and bool(name)) or (block == "trainer" and name in TRAINER_ARGUMENTS)


def unknown_key(key: str, valid: Iterable[str]) -> ReconError:
    error = unknown("key", key, [*valid, *(f"trainer.{name}" for name in TRAINER_ARGUMENTS)])
    owners = [name for name in built_in("method") if key.removeprefix("method.") in preset("method", name)]
    return ReconError(f"{error} It is a key of method={' and '.join(owners)}.") if owners else error


def method_settings(kind: type[S], method: str, keys: Mapping[str, Any]) -> S:
    """The checked settings of `method`: its defaults, with `keys` over them."""
    values = preset("method", method) | dict(keys)
    del values["name"]
    return checked(kind, values, "method.")


def earlier_values(method: str) -> dict[str, Any]:
    """For each key of `method`, the value with which a stored file that lacks the key was made."""
    return copy.deepcopy(_load("earlier.yaml")["methods"].get(method, {}))


def under_earlier_defaults(method: str, settings: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """What the command that gives `settings` today may have given under the defaults of format 1.

    A key that has today's default may have been left out, or may have been set so.
    """
    earlier, usual = earlier_values(method), preset("method", method)
    added = _load("earlier.yaml")["added"].get(method, ())
    known = {key: value for key, value in settings.items() if key not in added}
    changed = [
        key for key, value in known.items() if value == usual.get(key) != earlier.get(key, usual.get(key))
    ]
    for values in itertools.product(*((earlier[key], known[key]) for key in changed)):
        yield known | dict(zip(changed, values, strict=True))


def completed(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The config.yaml of a run, with the keys that are newer than it set as they were when it ran."""
    earlier = _load("earlier.yaml")["general"] | {"method": earlier_values(stored["method"].get("name"))}
    blocks = {name: keys | stored.get(name, {}) for name, keys in earlier.items() if isinstance(keys, dict)}
    return earlier | dict(stored) | blocks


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
