"""The methods of a benchmark, each with its keys and the tasks that it can do."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from recon import config, plugins
from recon.config.composition import load
from recon.config.options import BenchmarkOptions, Task
from recon.errors import ReconError, unknown
from recon.methods import Capability, Model, Upscaler, registry

DEFAULT = ("grf", "pyramid", "flow")


class Entrant(NamedTuple):
    label: str
    keys: dict[str, Any]  # Of a job: the `method` block, and whatever else its preset sets.
    tasks: list[Task]


def with_methods(options: BenchmarkOptions, method_keys: Mapping[str, Any]) -> BenchmarkOptions:
    """As its config.yaml is to have them: `methods` has the names, and `method` the keys that they share."""
    shared = config.given_for_method(method_keys)
    named = shared.pop("name", None)
    if named and options.methods:
        raise ReconError("method= and methods= both name what is to be compared. Give only methods=[…].")
    methods = options.methods or ((named,) if named else DEFAULT)
    return options.model_copy(update={"method": shared, "methods": methods})


def entrants_of(options: BenchmarkOptions) -> list[Entrant]:
    """A key of `method` goes to all that have it. All are checked now, since a fit may be hours away."""
    shared = options.method
    entrants = [_entrant(each, shared, options.tasks) for each in options.methods or ()]
    if unused := [key for key in shared if not any(key in each.keys["method"] for each in entrants)]:
        raise ReconError(f"None of these methods has the key method.{unused[0]}. Leave it out.")
    labels = [each.label for each in entrants]
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise ReconError(f"methods= lists {twice[0]} twice. Leave one out.")
    return entrants


def _entrant(
    given: str | Mapping[str, Any], shared: Mapping[str, Any], tasks: Sequence[Task] | None
) -> Entrant:
    own = config.given_for_method({"name": given} if isinstance(given, str) else given)
    if "name" not in own:
        raise ReconError(
            f"An entry of methods= has no name. Write it as {{name:flow,{min(own, default='cell')}:…}}."
        )
    label = " ".join([str(name := own.pop("name")), *(f"{key}={value}" for key, value in own.items())])
    method, keys = _preset(str(name))
    block = config.preset("method", method)
    common = {key: value for key, value in shared.items() if key in block}
    keys["method"] = {"name": method} | keys.get("method", {}) | common | own
    able = _tasks_of(method)
    kind = registry.upscaler_class(method) if able[0] == "upscaling" else registry.model_class(method)
    config.method_settings(kind.Settings, method, config.method_block({"method": keys["method"]}))
    if not (chosen := able[:1] if tasks is None else [task for task in tasks if task in able]):
        raise ReconError(f"{label} can do none of those tasks, and only {' and '.join(able)}. Leave it out.")
    return Entrant(label, keys, chosen)


def _preset(name: str) -> tuple[str, dict[str, Any]]:
    """The method and the keys of a name, which may be that of a paper's experiment."""
    papers = [each for each in config.choices("experiment") if each.endswith("_paper")]
    if name in papers:
        keys = dict(load(f"experiment/{name}.yaml"))
        return keys.pop("defaults")[0]["override /method"], keys
    if plugins.adopt(name) not in config.choices("method"):
        raise unknown("method", name, [*config.choices("method"), *papers])
    return name, {}


def _tasks_of(method: str) -> list[Task]:
    """The first is its usual one."""
    if not registry.has_method(method, Model):
        return ["upscaling"]
    kind = registry.model_class(method)
    able: dict[Task, bool] = {
        "generation": not kind.by_slices or kind.draws_slices_of_volumes,
        "slices": Capability.SLICE_TO_VOLUME in kind.capabilities,
        "upscaling": registry.has_method(method, Upscaler),
    }
    return [task for task, is_able in able.items() if is_able]
