"""Finding methods by name.

Each package under `recon.methods` lists its own as `METHODS` or `UPSCALERS`: `{name: "module:Class"}`.
So nothing heavy is imported until a method is used, and a model file can make nothing be imported.
Methods from elsewhere come as MODULE:CLASS, through `register_method`, or from an entry point.
"""

import functools
import pkgutil
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from recon import config, plugins
from recon.data.material import Material
from recon.errors import ReconError, unknown
from recon.methods.core.arrays import SIZES, under
from recon.methods.core.capabilities import Capability
from recon.methods.core.model import Model
from recon.methods.core.upscaler import Upscaler
from recon.storage import PathLike, plain
from recon.stored import configs, model_file
from recon.stored.models import upgraded

if TYPE_CHECKING:
    from torch import nn

OwnCode = str | type | Mapping[str, Any] | None
LISTINGS: dict[type, str] = {Model: "METHODS", Upscaler: "UPSCALERS"}

_registered: dict[str, type] = {}


def register_method(
    name: str, method: type[Model[Any]] | type[Upscaler[Any]], defaults: Mapping[str, object] | None = None
) -> None:
    """Make a method of your own known by `name`, in this process.

    `recon.fit`, `recon.upscale` and `recon.load_model` then find it. Registering a name again replaces the
    class, so a notebook's cell can be run twice. The command line takes `method=MODULE:CLASS` instead.

    Parameters
    ----------
    name : str
        Letters, digits and underscores. It cannot be that of a built-in method.
    method : subclass of Model or Upscaler
    defaults : mapping, optional
        The default of each key of `method.Settings`, where the class gives none.

    Examples
    --------
    >>> import numpy as np
    >>> import recon
    >>> class Noise(recon.Model):
    ...     @classmethod
    ...     def learn(cls, data, settings, context):
    ...         return {"odds": data.material.fractions}
    ...     def draw(self, spec, index):
    ...         return spec.rng(index).choice(2, spec.shape, p=self.arrays["odds"]).astype(np.uint8)
    >>> recon.register_method("noise", Noise)
    >>> recon.fit("example:section", "noise").sample(1, 20)[0].shape
    (20, 20)
    """
    if not re.fullmatch(r"\w+", name, re.ASCII) or is_built_in(name):
        raise ReconError(f"'{name}' is a built-in method, or is not a plain word. Choose another name.")
    _check_class(name, method)
    keys = plugins.field_defaults(method) | dict(defaults or {})
    if missing := sorted(method.Settings.model_fields.keys() - keys.keys()):
        raise ReconError(f"method.{missing[0]} has no default. Give it one in the class, or in `defaults`.")
    config.checked(method.Settings, keys, "method.")
    _registered[name], plugins.registered[name] = method, {"name": name} | plain(keys)


def _check_class(name: str, method: Any) -> None:
    if not (isinstance(method, type) and issubclass(method, Model | Upscaler)):
        raise ReconError(f"method={name} is {method!r}. Give a subclass of recon.Model or recon.Upscaler.")
    if missing := sorted(method.__abstractmethods__):
        raise ReconError(f"method={name} is not complete. Give its class {' and '.join(missing)}.")


@functools.cache
def _built_in(base: type) -> dict[str, str]:
    found = pkgutil.iter_modules([str(Path(__file__).parent)], "recon.methods.")
    return {
        name: f"{family.name}.{home}"
        for family in found
        if family.ispkg
        for name, home in getattr(import_module(family.name), LISTINGS[base], {}).items()
    }


def is_built_in(name: str) -> bool:
    return any(name in _built_in(base) for base in LISTINGS)


def _find(name: str, base: type) -> Any:
    """The subclass of `base` that has this name, or None."""
    if is_built_in(name):
        return pkgutil.resolve_name(_built_in(base)[name]) if name in _built_in(base) else None
    if name not in plugins.names():
        return None
    _check_class(name, method := _registered.get(name) or plugins.load(name))
    return method if issubclass(method, base) else None


def has_method(name: str, base: type) -> bool:
    """Whether `name` is a `base`, which is Model or Upscaler. Some names are both."""
    return _find(name, base) is not None


def names(base: type = Model) -> list[str]:
    """Those of the methods that draw samples or, with `base=Upscaler`, of those that enlarge scans."""
    found = set(_built_in(base))
    for name in plugins.names():
        with suppress(ReconError):  # A broken plug-in stops only those who ask for it.
            found |= {name} if _find(name, base) else set()
    return sorted(found)


def model_class(method: str) -> type[Model[Any]]:
    if found := _find(method, Model):
        return found
    if _find(method, Upscaler):
        raise ReconError(
            f"method={method} only enlarges scans, with `recon upscale`. Use one of {', '.join(names())}."
        )
    raise unknown("method", method, names())


def upscaler_class(method: str) -> type[Upscaler[Any]]:
    if found := _find(method, Upscaler):
        return found
    raise ReconError(f"method={method} cannot enlarge a scan. Use one of {', '.join(names(Upscaler))}.")


def able_to(capability: Capability) -> list[str]:
    return [name for name in names() if capability in model_class(name).capabilities]


def require(method: str, kind: type[Model[Any]], needs: Iterable[Capability]) -> None:
    """Refuse a job that `method` cannot do, and name the methods that can."""
    for capability in needs:
        if capability not in kind.capabilities:
            others = " or ".join(f"method={name}" for name in able_to(capability))
            remedy = f"Use {others}." if others else "No method can."
            raise ReconError(f"method={method} cannot {capability.value}. {remedy}")


def load_model(
    path: PathLike, networks: "Mapping[str, nn.Module] | None" = None, *, method: OwnCode = None
) -> Model:
    """Open a model that was saved. Nothing in the file is executed.

    An upscaler's file opens too, but `load_upscaler` tells a type checker what it gives.

    Parameters
    ----------
    path : str or Path
    networks : mapping of str to torch.nn.Module, optional
        If the model was made with networks of your own classes: a new one of each, for the stored weights.
        The error that is raised without them has their names.
    method : class, str or mapping, optional
        For a method of your own: its class, or `MODULE:CLASS`. For a built-in one whose network was replaced
        in the config: those keys again, as in `{"network": {"_target_": "my_file.MyNetwork"}}`.

    Returns
    -------
    Model

    Examples
    --------
    >>> import recon
    >>> recon.fit("example:section", "grf").save("section.safetensors")
    >>> recon.load_model("section.safetensors").method
    'grf'
    """
    header, arrays = model_file.read(path)
    if header.get("kind") == "segmenter":
        raise ReconError(f"{path} is a segmenter, and draws nothing. Give it to `recon segment`.")
    given = config.given_for_method(method if isinstance(method, Mapping) else {"method": method})
    name = _name_in(path, str(header.get("method")), plugins.adopt(given.get("name") or ""))
    try:
        material = Material.from_json(header)
        kind = upscaler_class(name) if header.get("kind") == Upscaler.file_kind else model_class(name)
        settings = config.method_settings(kind.Settings, name, configs.method_keys(name, header["settings"]))
        model = kind(name, settings, material, upgraded(name, arrays))
    except (KeyError, TypeError, ValueError) as error:
        raise ReconError(
            f"{path} is not a usable model ({error}). Install or register its method, or fit it again."
        ) from error
    if (block := under("network.", given)) and under(SIZES, arrays):
        from recon.methods.core.tensors import networks_for

        networks = networks_for(arrays, block) | dict(networks or {})
    return cast(Model, model.attach(networks or {}))


def _name_in(path: PathLike, stored: str, given: str) -> str:
    """Of the file's method. The user's class may be in another module than it was at the fit."""
    home, _, kind = stored.partition(":")
    if ":" in given and not is_built_in(stored) and kind in ("", given.partition(":")[2]):
        return given
    if kind and stored not in plugins.adopted:
        raise ReconError(
            f"{path} was fitted by the class {kind} of {home}, and opening a model runs no code. If you "
            f"trust that class, name it: method={stored}."
        )
    return stored


def load_upscaler(
    path: PathLike, networks: "Mapping[str, nn.Module] | None" = None, *, method: OwnCode = None
) -> Upscaler:
    """Open an upscaler that was saved. Nothing in the file is executed.

    Parameters
    ----------
    path, networks, method
        As for `load_model`.

    Returns
    -------
    Upscaler

    Examples
    --------
    >>> import recon
    >>> recon.fit_upscaler("example:section", method="mps", factor=2).save("up.safetensors")
    >>> recon.load_upscaler("up.safetensors").factor
    2
    """
    model: object = load_model(path, networks, method=method)
    if not isinstance(model, Upscaler):
        raise ReconError(
            f"{path} draws new samples, and cannot enlarge a scan. Give a fine training image instead."
        )
    return model
