"""Lightning's objects from the config's `trainer` and `callbacks` blocks.

A block with `_target_` is instantiated by Hydra. Only a config can do that: a model or a descriptor file
has no such blocks.
"""

import pkgutil
from typing import Any

import lightning.pytorch as pl
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from recon.config import TrainerOptions
from recon.errors import ReconError
from recon.training.context import FitContext
from recon.training.isolation import leaving_no_trace

CLIPPING = ("gradient_clip_val", "gradient_clip_algorithm")


def check(context: FitContext) -> None:
    """Refuse what Lightning would, now and not after the work that comes before the first stage."""
    module = pl.LightningModule()
    arguments = configured_arguments(context.trainer, module)
    configured_callbacks(context, module)
    for name, value in arguments.items():
        try:
            with leaving_no_trace():
                pl.Trainer(accelerator="cpu", logger=False, **{name: value})
        except (MisconfigurationException, TypeError, ValueError, AttributeError) as error:
            raise ReconError(f"trainer.{name}={value} is not valid. Lightning says: {error}") from error


def configured_arguments(options: TrainerOptions, module: pl.LightningModule) -> dict[str, Any]:
    """The Trainer's arguments that the config gives beyond recon's own keys."""
    given = {name: value for name, value in (options.model_extra or {}).items() if value is not None}
    arguments = _instantiated("trainer", given) if given else {}
    if str(arguments.get("strategy")).startswith(("auto", "ddp")):
        del arguments["strategy"]  # recon uses DDP wherever there are several devices.
    if not isinstance(arguments.get("plugins", []), list):
        arguments["plugins"] = [arguments["plugins"]]
    if not module.automatic_optimization:
        if arguments.get("accumulate_grad_batches", 1) != 1:
            raise ReconError("This method cannot use trainer.accumulate_grad_batches. Raise method.batch.")
        # Lightning does not clip for a module that steps its own optimisers, so the module does.
        for name in arguments.keys() & set(CLIPPING):
            if not hasattr(module, name):
                raise ReconError(f"This method steps its own optimisers, and has no {name}. Leave it out.")
            setattr(module, name, arguments.pop(name))
    return arguments


def configured_callbacks(context: FitContext, module: pl.LightningModule) -> list[pl.Callback]:
    """Each stage gets new ones. `monitor: auto` stands for the module's own validation metric."""
    callbacks = []
    for name, entry in context.callbacks.items():
        if isinstance(entry, dict):
            _require_callback_class(name, entry.get("_target_"))
            monitor = (
                {"monitor": getattr(module, "monitor", "loss")} if entry.get("monitor") == "auto" else {}
            )
            entry = _instantiated(f"callbacks.{name}", entry | monitor)
        callbacks.append(entry)
    return callbacks


def _require_callback_class(name: str, target: object) -> None:
    try:
        is_callback = issubclass(pkgutil.resolve_name(str(target)), pl.Callback)
    except (ImportError, AttributeError, TypeError, ValueError):
        is_callback = False
    if not is_callback:
        raise ReconError(
            f"callbacks.{name}._target_={target} is no Lightning callback that can be imported. "
            "Give a class such as lightning.pytorch.callbacks.EarlyStopping."
        )


def _instantiated(key: str, block: dict[str, Any]) -> Any:
    try:
        return instantiate(block, _convert_="all")
    except InstantiationException as error:
        raise ReconError(f"{key} cannot be made: {error.__cause__ or error}. Check its keys.") from error
