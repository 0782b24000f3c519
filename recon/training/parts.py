"""A built-in method's network, loss or optimiser, as a block of the config with `_target_` replaces it."""

import inspect
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from recon import plugins
from recon.errors import ReconError

if TYPE_CHECKING:
    from torch import nn


class Parts:
    """Making one imports the targets, so a mistake shows before the fit. It remembers its networks."""

    def __init__(self, blocks: Mapping[str, Mapping[str, Any]]) -> None:
        self._factories = {part: _factory(part, block) for part, block in blocks.items()}
        self.networks: dict[str, nn.Module] = {}
        self.sizes: dict[str, dict[str, int]] = {}

    def __bool__(self) -> bool:
        return bool(self._factories)

    def arguments(self, name: str, **sizes: int) -> dict[str, Any]:
        """For the module whose network a model keeps as `name`. Its class gets the `sizes` it takes."""
        parts: dict[str, Any] = dict(self._factories)
        if "network" in parts:
            parts["network"] = self.networks[name] = _network(parts["network"], sizes)
            self.sizes[name] = sizes
        if "loss" in parts and inspect.isclass(parts["loss"].func):
            parts["loss"] = _called("loss", parts["loss"])
        return parts


def _factory(part: str, block: Mapping[str, Any]) -> "partial[Any]":
    if "_target_" not in block:
        raise ReconError(f"method.{part} needs a class or a function, as method.{part}._target_=MODULE.NAME.")
    keys = {key: value for key, value in block.items() if key not in ("_target_", "_partial_")}
    target = plugins.imported(str(block["_target_"]))
    _called(part, lambda: inspect.signature(target).bind_partial(**keys))
    return partial(target, **keys)


def _network(factory: "partial[Any]", sizes: Mapping[str, int]) -> "nn.Module":
    from torch import nn

    named = inspect.signature(factory.func).parameters.keys() - factory.keywords.keys()
    network = _called("network", partial(factory, **{key: sizes[key] for key in named & sizes.keys()}))
    if not isinstance(network, nn.Module):
        raise ReconError(f"method.network gives {network!r}. It should give a torch.nn.Module.")
    return network


def _called(part: str, factory: Any) -> Any:
    try:
        return factory()
    except TypeError as error:
        raise ReconError(f"method.{part} cannot be made: {error}. Check its keys.") from error
