"""Keys that are set and would have no effect: on the verb, beside the other keys, or on the method.

The readers look after those of the `read` block that only some files have a use for.
"""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from recon.config.composition import GROUPS, compose, flatten, is_among, preset
from recon.config.options import OF_VERB, JobOptions, Options, TrainingOptions, keys_of
from recon.errors import warn
from recon.stored.configs import completed

SOLVING = ("properties", "axes", "conductivities", "solver")
OWN_KEYS = {
    "drainage": ["saturation_field"],
    "relative_permeability": ["saturations"],
    "electrode": ["electrode"],
}


@functools.cache
def _unset() -> list[dict[str, Any]]:
    """The defaults, and what a stored config gets for keys that are newer than it."""
    default = dict(flatten(compose({}).model_dump()))
    return [default, default | dict(flatten(completed({"method": {}})))]


def changed_keys(options: JobOptions) -> list[str]:
    """Those that the user has set. A stored config has all keys, and must not be warned of."""
    given = flatten(options.model_dump())
    changed = [key for key, value in given if all(value != unset.get(key) for unset in _unset())]
    whole = [group for group in GROUPS if f"{group}.name" in changed]
    whole += [block for block in ("callbacks", "condition") if any(is_among(key, [block]) for key in changed)]
    return [key for key in changed if not is_among(key, whole)] + whole


def foreign_keys(verb: str, options: JobOptions) -> list[str]:
    """Those that are set, and that `verb` does not take."""
    taken = list(keys_of(OF_VERB[verb]))
    return [key for key in changed_keys(options) if not is_among(key, taken)]


def warn_of_idle_keys(verb: str, options: Options, objects: Iterable[str] = ()) -> None:
    """Those that `verb` takes, but only beside others. `objects` are the keys that were given as arrays."""
    taken = list(keys_of(OF_VERB[verb]))
    changed = [key for key in changed_keys(options) if is_among(key, taken)]
    for keys, reason in _idle_beside_others(verb, options.model_copy(update=dict.fromkeys(objects, "array"))):
        no_effect([key for key in changed if is_among(key, keys)], reason)


def _idle_beside_others(verb: str, options: Options) -> Iterator[tuple[Sequence[str], str]]:
    properties, targets = options.properties, options.target.model_dump(exclude_none=True)
    if verb == "sample" and not (properties or targets):
        yield ["axes", "conductivities", "solver"], "without a target or properties="
        properties = ("conductivity", "permeability")
    elif targets:
        properties = (*(properties or ()), *(name.removesuffix("_md") for name in targets))
        properties += ("conductivity",) * (options.properties is None and verb == "run")
    if verb == "upscale" and not options.truth:
        yield SOLVING, "without truth="
        return
    if not {"permeability", "relative_permeability"} & {*(properties or ())}:
        yield ["solver"], "unless properties= has permeability"
    if properties is not None and not {"conductivity", "electrode"} & {*properties}:
        yield ["conductivities"], "unless properties= has conductivity"
    if options.properties is not None and "elasticity" not in options.properties:
        yield ["moduli"], "unless properties= has elasticity"
    for name, keys in OWN_KEYS.items():
        if name not in (options.properties or ()):
            yield keys, f"unless properties= has {name}"
    if not {"drainage", "relative_permeability"} & {*(options.properties or ())}:
        yield ["surface_tension", "contact_angle"], "unless properties= has drainage"
    if "electrode" in (options.properties or ()):
        if verb != "properties":
            yield ["electrode.bpx", "electrode.side"], "on samples: give their files to `recon properties`"
        elif not options.electrode.bpx:
            yield ["electrode.side"], "without electrode.bpx"
    if verb == "properties" and options.properties == ("electrode",):
        yield ["axes"], "on an electrode, which has electrode.axis"
    if verb == "properties" and options.properties == ("elasticity",):
        yield ["axes"], "on elasticity, which gives the whole tensor"
    if verb == "export" and options.format != "stl" and not options.read.join:
        yield ["phase"], f"on format={options.format}, which holds all phases"
    if not options.known:
        yield ["unknown"], "without known="
    if options.read.segmenter and verb != "segment":
        yield ["read.threshold", "read.phases", "read.denoise", "read.flatten"], "beside read.segmenter"
    if properties is not None and not {"tortuosity", "conductivity", "permeability"} & {*properties}:
        yield ["fields"], "unless properties= has tortuosity, conductivity or permeability"
    if isinstance(options.read.threshold, tuple) or options.read.threshold == "none":
        yield ["read.phases"], "beside that read.threshold"
    if options.read.threshold == "none":
        yield ["read.denoise", "read.flatten"], "beside read.threshold=none"


def warn_for_method(
    options: TrainingOptions, trains_networks: bool, sources: Sequence[Any], has_twin: bool = False
) -> None:
    """The keys of a fit that this method, or this input, has no use for."""
    changed, method = changed_keys(options), options.method
    formula = next(
        (each for each in sources[:1] if isinstance(each, str) and each.startswith("formula:")), ""
    )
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
        no_effect(
            [key for key in changed if holds and is_among(key, names) and key != "trainer.devices"], reason
        )
    defaults = preset("method", method["name"])
    for key, is_idle, reason in (
        ("pore_radius", "pore_size" not in method.get("targets", ()), "unless method.targets has pore_size"),
        ("quality", method.get("steps") is not None, "beside method.steps"),
    ):
        no_effect([f"method.{key}"] * (is_idle and method.get(key) != defaults.get(key)), reason)


def warn_if_set(options: JobOptions, names: Sequence[str], reason: str) -> None:
    no_effect([key for key in changed_keys(options) if is_among(key, names)], reason)


def no_effect(keys: Sequence[str], reason: str) -> None:
    if keys:
        warn(f"{', '.join(keys)} {'has' if len(keys) == 1 else 'have'} no effect {reason}.")
