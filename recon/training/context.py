"""What a fit is given besides its data and its settings."""

from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

from recon import config
from recon.config.options import TrainingOptions
from recon.errors import ReconError
from recon.resources import resolve_device, usable_gpus
from recon.training.parts import Parts
from recon.training.tracking import Tracker

if TYPE_CHECKING:
    from lightning.pytorch import Callback


@dataclass(frozen=True)
class FitContext:
    """Where a fit runs and where it reports. A method's `learn` hands it on to `fit_module`.

    Attributes
    ----------
    seed : int
    device : str
        `cpu`, `cuda` or `cuda:N`.
    trainer
        The config's `trainer` block.
    tracker
        Its `log(step, {"stage/metric": value})` feeds the report, log.csv and the logger.
    checkpoints : str, optional
        The folder from which an interrupted fit resumes.
    callbacks : dict
        The config's `callbacks` block: by name, each a Callback or the keys that describe one.
    folder : str, optional
        Where those callbacks and a profiler write, unless they say. By default the working directory.
    parts
        For a built-in method: the config's own `method.network`, `method.loss` and `method.optimizer`.

    Examples
    --------
    >>> FitContext.of(config.compose({"seed": 3, "device": "cpu"})).seed
    3
    """

    seed: int
    device: str
    trainer: config.TrainerOptions
    tracker: Tracker
    checkpoints: str | None = None
    callbacks: "dict[str, dict[str, Any] | Callback]" = field(default_factory=dict)
    folder: str | None = None
    parts: Parts = field(default_factory=lambda: Parts({}))
    _stages: Counter[str] = field(default_factory=Counter)

    def stage_of(self, module: object) -> str:
        """A name after its class. A second of that class must not take over the first one's checkpoint."""
        self._stages[name := type(module).__name__] += 1
        return name if self._stages[name] == 1 else f"{name}_{self._stages[name]}"

    @classmethod
    def of(cls, options: TrainingOptions, tracker: Tracker | None = None) -> Self:
        """The context that the config asks for, if this machine has its devices."""
        trainer = options.trainer
        wanted = 1 if trainer.devices == "auto" else trainer.devices
        if trainer.accelerator == "cuda" and (found := len(usable_gpus(wanted))) < wanted:
            raise ReconError(
                f"trainer={trainer.name} needs GPUs ({wanted} or more), and torch can use {found}. "
                "Use trainer=ddp_cpu, or lower trainer.devices."
            )
        callbacks: dict[str, Any] = {name: keys for name, keys in options.callbacks.items() if keys}
        device, parts = resolve_device(options.device), Parts(config.parts_in(options.method))
        return cls(options.seed, device, trainer, tracker or Tracker(), None, callbacks, parts=parts)
