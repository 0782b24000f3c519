"""The names and default keys of the methods from outside the package.

The command line needs these before it imports any method. The classes are `recon.methods.registry`'s.
"""

import functools
import pkgutil
import sys
from importlib import metadata, resources
from pathlib import Path
from typing import Any

from recon.conf import choices as built_in
from recon.errors import ReconError

GROUP = "recon.methods"

registered: dict[str, dict[str, Any]] = {}  # The default keys of those from `register_method`.
adopted: dict[str, Any] = {}  # The classes that the user has named as MODULE:CLASS.


def imported(home: str) -> Any:
    """What is at MODULE:NAME. The working folder is searched last, also by the processes that are spawned."""
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    try:
        return pkgutil.resolve_name(home)
    except Exception as error:  # Importing a user's module can raise anything.
        raise ReconError(f"{home} cannot be imported ({error!r}). Give it as MODULE:CLASS.") from error


def adopt(method: str | type) -> str:
    """The name of a method that the user asks for. Only this imports a MODULE:CLASS, so no model file can."""
    name = f"{method.__module__}:{method.__qualname__}" if isinstance(method, type) else str(method)
    if ":" in name:
        found: Any = method if isinstance(method, type) else adopted.get(name) or imported(name)
        if not hasattr(getattr(found, "Settings", None), "model_fields"):
            raise ReconError(f"method={name} is {found!r}. Give a subclass of recon.Model or recon.Upscaler.")
        if missing := sorted(found.Settings.model_fields.keys() - field_defaults(found).keys()):
            raise ReconError(f"method.{missing[0]} has no default. Give it one in the class.")
        adopted[name] = found
    return name


@functools.cache
def entry_points() -> dict[str, metadata.EntryPoint]:
    return {entry.name: entry for entry in metadata.entry_points(group=GROUP)}


def names() -> list[str]:
    return sorted({*registered, *adopted, *entry_points()})


def choices(group: str) -> list[str]:
    """The names that `group=` takes, with those of the methods from outside the package."""
    return sorted({*built_in(group), *(names() if group == "method" else ())})


def default_keys(name: str) -> dict[str, Any]:
    """From conf/method/`name`.yaml in the method's package or one above it, or else from its Settings."""
    if name in registered:
        return registered[name]
    if name in adopted:
        return field_defaults(adopted[name]) | {"name": name}
    import yaml  # Here, so that the help pages do not wait for it.

    path = entry_points()[name].module.split(".")
    for depth in range(1, len(path)):
        try:
            file = resources.files(".".join(path[:depth])) / "conf" / "method" / f"{name}.yaml"
            if file.is_file():
                return dict(yaml.safe_load(file.read_text("utf-8")) or {}) | {"name": name}
        except Exception as error:
            raise _broken(name, error) from error
    return field_defaults(load(name)) | {"name": name}


def load(name: str) -> Any:
    """The class that was adopted as `name`, or that this entry point leads to."""
    try:
        return adopted.get(name) or entry_points()[name].load()
    except Exception as error:  # Importing another's package can raise anything.
        raise _broken(name, error) from error


def field_defaults(method: Any) -> dict[str, Any]:
    fields = method.Settings.model_fields.items()
    return {
        key: field.get_default(call_default_factory=True) for key, field in fields if not field.is_required()
    }


def _broken(name: str, error: Exception) -> ReconError:
    return ReconError(
        f"method={name} is installed as {entry_points()[name].value}, which cannot be loaded ({error!r}). "
        "Mend or uninstall its package."
    )
