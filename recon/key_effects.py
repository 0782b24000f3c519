"""Which keys have an effect on which command. One that is set and has none gets a warning.

Keys of the `read` block that only some files have a use for are looked after by the readers.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from recon import config
from recon.config import Options
from recon.errors import warn

EVERYWHERE = ("image", "out", "overwrite", "logger", "device", "phase", "read.join")
FITTING = ("read", "method", "trainer", "callbacks", "seed", "resume")
# Curves have no image to take a shape or a fraction from.
GENERATOR_FITTING = (*FITTING, "normals", "shape", "fraction", "formula")
SAMPLING = (
    "n",
    "first",
    "shape",
    "seed",
    "fraction",
    "target",
    "profile",
    "periodic",
    "known",
    "unknown",
    "refine",
    "format",
    "resume",
    "trainer.devices",
    "cluster",
)
MEASURING = ("descriptors", "max_lag", "connectivity", "periodic", "interval_width", "cluster")
SOLVING = ("properties", "axes", "conductivities", "solver")
FLUID = ("surface_tension", "contact_angle")
PHYSICS = (*SOLVING, "moduli", *FLUID)
USED = {
    "run": (*GENERATOR_FITTING, *SAMPLING, *MEASURING, *PHYSICS, "truth"),
    "fit": GENERATOR_FITTING,
    "sample": (*SAMPLING, *PHYSICS),
    "compare": ("read", *MEASURING, *PHYSICS, "normals", "truth"),
    "describe": ("read", *MEASURING),
    "transport": ("read", *SOLVING, "periodic"),
    "properties": ("read", *PHYSICS, "periodic", "saturation_field", "cluster"),
    "export": ("read", "format"),
    "doctor": (),
    "upscale": (
        *FITTING,
        *SOLVING,
        "interval_width",
        "n",
        "first",
        "format",
        "factor",
        "truth",
        "match_grey",
        "degradation",
    ),
}


def is_among(key: str, names: Sequence[str]) -> bool:
    """Whether `key` is one of `names`, or in a block that is."""
    return any(key == name or key.startswith(f"{name}.") for name in names)


def changed_keys(options: Options) -> list[str]:
    """Those that differ from their defaults. A stored config has all keys, and must not be warned of."""
    usual, given = (dict(config.flatten(own.model_dump())) for own in (config.compose({}), options))
    # What a stored config gets for keys that are newer than it is not the user's choice either.
    earlier = dict(config.flatten(config.completed({"method": {}})))
    changed = [
        key for key, value in given.items() if value not in (usual.get(key), earlier.get(key, usual.get(key)))
    ]
    for group in config.GROUPS:
        if f"{group}.name" in changed:
            changed = [key for key in changed if not is_among(key, [group])] + [group]
    return changed


def warn_of_unused(command: str, options: Options, has_known: bool = False) -> None:
    changed = changed_keys(options)
    idle = [key for key in changed if not is_among(key, (*EVERYWHERE, *USED[command]))]
    _warn(idle, f"on `{command}`")
    for keys, reason in _idle_beside_others(command, options, has_known):
        _warn([key for key in changed if key in keys and key not in idle], reason)


def _idle_beside_others(
    command: str, options: Options, has_known: bool
) -> Iterator[tuple[Sequence[str], str]]:
    properties, targets = options.properties, options.target.model_dump(exclude_none=True)
    if command == "sample" and not (properties or targets):
        yield ["axes", "conductivities", "solver"], "without a target or properties="
        properties = ("conductivity", "permeability")
    elif targets:
        properties = (*(properties or ()), *(name.removesuffix("_md") for name in targets))
        properties += ("conductivity",) * (options.properties is None and command == "run")
    if command == "upscale" and not options.truth:
        yield SOLVING, "without truth="
        return
    if "permeability" not in (properties or ()):
        yield ["solver"], "unless properties= has permeability"
    if properties is not None and "conductivity" not in properties:
        yield ["conductivities"], "unless properties= has conductivity"
    if options.properties is not None and "elasticity" not in options.properties:
        yield ["moduli"], "unless properties= has elasticity"
    if "drainage" not in (options.properties or ()):
        yield [*FLUID, "saturation_field"], "unless properties= has drainage"
    if command == "properties" and options.properties == ("elasticity",):
        yield ["axes"], "on elasticity, which gives the whole tensor"
    if command == "export" and options.format != "stl" and not options.read.join:
        yield ["phase"], f"on format={options.format}, which holds all phases"
    if not (options.known or has_known):
        yield ["unknown"], "without known="
    if isinstance(options.read.threshold, tuple) or options.read.threshold == "none":
        yield ["read.phases"], "beside that read.threshold"
    if options.read.threshold == "none":
        yield ["read.denoise", "read.flatten"], "beside read.threshold=none"


def warn_for_method(
    options: Options, trains_networks: bool, sources: Sequence[Any], has_twin: bool = False
) -> None:
    """The keys of a fit that this method, or this input, has no use for."""
    changed, method = changed_keys(options), options.method
    formula = sources[0] if isinstance(sources[0], str) and sources[0].startswith("formula:") else ""
    conditions = [
        (
            not trains_networks,
            ["trainer", "callbacks"],
            f"on method={method['name']}, which trains no network",
        ),
        (not formula, ["formula"], "unless the input is a formula"),
        (formula == "formula:debye", ["formula.period"], "on formula:debye"),
        (has_twin, ["degradation"], "when a coarse training image is given"),
    ]
    for holds, names, reason in conditions:
        # Samples are spread over `trainer.devices`, whatever the method.
        _warn([key for key in changed if holds and is_among(key, names) and key != "trainer.devices"], reason)
    own = config.preset("method", method["name"])
    for key, is_idle, reason in (
        ("pore_radius", "pore_size" not in method.get("targets", ()), "unless method.targets has pore_size"),
        ("quality", method.get("steps") is not None, "beside method.steps"),
    ):
        _warn([f"method.{key}"] * (is_idle and method.get(key) != own.get(key)), reason)


def warn_if_set(options: Options, names: Sequence[str], reason: str) -> None:
    _warn([key for key in changed_keys(options) if is_among(key, names)], reason)


def _warn(keys: Sequence[str], reason: str) -> None:
    if keys:
        warn(f"{', '.join(keys)} {'has' if len(keys) == 1 else 'have'} no effect {reason}.")
