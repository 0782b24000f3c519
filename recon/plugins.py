"""The names and default keys of the methods from outside the package.

The command line needs these before it imports any method. The classes are `recon.methods.registry`'s.
"""

import functools
from importlib import metadata, resources
from typing import Any

from recon.conf import choices as built_in
from recon.errors import ReconError

GROUP = "recon.methods"

registered: dict[str, dict[str, Any]] = {}  # The default keys of those from `register_method`.


@functools.cache
def entry_points() -> dict[str, metadata.EntryPoint]:
    return {entry.name: entry for entry in metadata.entry_points(group=GROUP)}


def names() -> list[str]:
    return sorted({*registered, *entry_points()})


def choices(group: str) -> list[str]:
    """The names that `group=` takes, with those of the methods from outside the package."""
    return sorted({*built_in(group), *(names() if group == "method" else ())})


def default_keys(name: str) -> dict[str, Any]:
    """From conf/method/`name`.yaml in the method's package or one above it, or else from its Settings."""
    if name in registered:
        return registered[name]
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
    """The class that the entry point `name` leads to."""
    try:
        return entry_points()[name].load()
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
