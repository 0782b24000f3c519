"""Finding methods by name.

Each package under `recon.methods` lists its own as `METHODS` or `UPSCALERS`, each
`{name: "module:Class"}`. So nothing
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
from recon.methods.upscaler import Upscaler
from recon.storage import PathLike


@functools.cache
def _homes(listing: str) -> dict[str, str]:
    found = pkgutil.iter_modules(recon.methods.__path__, "recon.methods.")
    return {
        name: f"{family.name}.{home}"
        for family in found
        if family.ispkg
        for name, home in getattr(import_module(family.name), listing, {}).items()
    }


def names() -> list[str]:
    return sorted(_homes("METHODS"))


def upscaler_names() -> list[str]:
    return sorted(_homes("UPSCALERS"))


def model_class(method: str) -> type[Model]:
    if method not in names() and method in upscaler_names():
        raise ReconError(
            f"method={method} only enlarges scans, with `recon upscale`. Use one of {', '.join(names())}."
        )
    if method not in names():
        raise unknown("method", method, names())
    return pkgutil.resolve_name(_homes("METHODS")[method])


def upscaler_class(method: str) -> type[Upscaler]:
    if method not in upscaler_names():
        raise ReconError(f"method={method} cannot enlarge a scan. Use one of {', '.join(upscaler_names())}.")
    return pkgutil.resolve_name(_homes("UPSCALERS")[method])


def able_to(ability: Ability) -> list[str]:
    return [name for name in names() if ability in model_class(name).abilities]


def settings_of(method: str, keys: Mapping[str, Any]) -> Any:
    """The checked settings. Keys that an older file lacks take their defaults."""
    kind = (model_class(method) if method in names() else upscaler_class(method)).Settings
    values = config.preset("method", method) | dict(keys)
    del values["name"]
    return config.checked(kind, values, "method.")


def load_model(path: PathLike) -> Any:
    """Open a `Model` or an `Upscaler` that was saved. Nothing in the file is executed."""
    header, arrays = model_file.read(path)
    try:
        method, material = header["method"], Material.from_json(header)
        kind = upscaler_class(method) if header.get("kind") == "upscaler" else model_class(method)
        return kind(method, settings_of(method, header["settings"]), material, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise ReconError(f"{path} is not a usable model ({error}). Fit it again.") from error


def load_upscaler(path: PathLike) -> Upscaler:
    if not isinstance(model := load_model(path), Upscaler):
        raise ReconError(
            f"{path} draws new samples, and cannot enlarge a scan. Give a fine training image instead."
        )
    return model
