"""Finding methods by name.

Each package under `recon.methods` lists its own as `METHODS = {name: "module:Class"}`, so nothing
heavy is imported until one is used, and no file ever names the code that loads it.
"""

import functools
import pkgutil
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import recon.methods
from recon import config
from recon.errors import ReconError, unknown
from recon.methods import model_file
from recon.methods.abilities import Ability
from recon.methods.material import Material
from recon.methods.model import Model
from recon.storage import PathLike


@functools.cache
def _homes() -> dict[str, str]:
    found = pkgutil.iter_modules(recon.methods.__path__, "recon.methods.")
    return {
        name: f"{family.name}.{home}"
        for family in found
        if family.ispkg
        for name, home in getattr(import_module(family.name), "METHODS", {}).items()
    }


def names() -> list[str]:
    return sorted(_homes())


def model_class(method: str) -> type[Model]:
    if method not in _homes():
        raise unknown("method", method, names())
    return pkgutil.resolve_name(_homes()[method])


def able_to(ability: Ability) -> list[str]:
    return [name for name in names() if ability in model_class(name).abilities]


def settings_of(method: str, keys: Mapping[str, Any]) -> Any:
    """The checked settings. Keys that an older file lacks take their defaults."""
    kind = model_class(method).Settings
    values = config.preset("method", method) | dict(keys)
    del values["name"]
    return config.checked(kind, values, "method.")


def load_model(path: PathLike) -> Model:
    """Open a model that `Model.save` wrote. Nothing in the file is executed."""
    header, arrays = model_file.read(path)
    try:
        method, material = header["method"], Material.from_json(header)
        return model_class(method)(
            method, settings_of(method, header["settings"]), material, arrays
        )
    except (KeyError, TypeError, ValueError) as error:
        raise ReconError(f"{path} is not a usable model ({error}). Fit it again.") from error
