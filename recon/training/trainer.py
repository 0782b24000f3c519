"""Running one stage of a fit with Lightning: on one device or many, and from a checkpoint."""

import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.utils.data import DataLoader

from recon import progress
from recon.data.seeded import SeededDataModule
from recon.errors import ReconError
from recon.resources import launched_rank, usable_gpus, using_device
from recon.stored.checkpoints import migrated
from recon.training.callbacks import LastStep, Progress, SeedEachStep
from recon.training.checkpoints import SafeCheckpointIO, StageCheckpoint
from recon.training.configured import configured_arguments, configured_callbacks
from recon.training.context import FitContext
from recon.training.history import History, HistoryLogger
from recon.training.isolation import leaving_no_trace
from recon.training.module import BaseModule

RECORDS = 500


def fit_module(
    module: pl.LightningModule,
    data: SeededDataModule[Any] | pl.LightningDataModule | DataLoader[Any] | None,
    context: FitContext,
    steps: int,
    *,
    name: str | None = None,
    label: str | None = None,
    validate_every: int = 50,
    callbacks: Sequence[pl.Callback] = (),
) -> History:
    """Train `module` in place, as one stage of a method's fit. It ends up on the CPU.

    This brings all that the config asks for: devices, precision, callbacks, the logger, and resuming.

    Parameters
    ----------
    module : LightningModule
        What it logs with `self.log` goes to the report, log.csv and the logger, as `name/metric`.
        torch's global generator is seeded before each step, from the seed, the rank and the step.
    data : LightningDataModule, DataLoader or None
        It is passed over as often as `steps` take. With None, the module has a `train_dataloader`.
    context : FitContext
        As the method's `learn` got it.
    steps : int
        Batches to train on, unless the config has `trainer.max_steps`.
    name : str, optional
        Of the stage and its checkpoint. By default that of `data` if it was given one, or the module's class.
    label : str, optional
        What the progress shows after "training". By default the name.
    validate_every : int
        Steps between validations. A module of your own has its metrics recorded at up to 500 steps.
    callbacks : sequence of Callback
        The method's own, which run before those of the config.

    Returns
    -------
    History
        Its `series(metric)` gives the steps and values of what was logged.

    Examples
    --------
    >>> from recon import config
    >>> from recon.modules import SSAELevels, SSAEModule
    >>> (data,) = SSAELevels("example:section", radius=2, batch=8)
    >>> history = fit_module(SSAEModule(data, hidden=[4]), data, FitContext.of(config.compose({})), steps=3)
    >>> [step for step, loss in history.series("held_out_loss")]
    [3]
    """
    is_built_in = isinstance(module, BaseModule)
    stage = getattr(data, "name", None) if is_built_in or getattr(data, "is_named", False) else None
    name = name or stage or context.stage_of(module)
    arguments = configured_arguments(context.trainer, module)
    if arguments.get("max_steps", -1) > 0:
        steps = arguments["max_steps"] * arguments.get("accumulate_grad_batches", 1)
    if isinstance(module, BaseModule):  # The user's callbacks and arguments may read any step's loss.
        module.logs_every_step = bool(context.callbacks or context.trainer.model_extra)
    interval, accumulated = min(validate_every, steps), arguments.get("accumulate_grad_batches", 1)
    logged = interval if is_built_in else -(-steps // RECORDS)
    arguments = {"val_check_interval": interval, "log_every_n_steps": logged} | arguments
    if isinstance(arguments["val_check_interval"], int):  # Some stages are shorter than others.
        arguments["val_check_interval"] = min(arguments["val_check_interval"], steps)
    if isinstance(data, SeededDataModule):
        data.steps_per_epoch = steps
    else:  # Lightning counts the steps of each optimiser, so `LastStep` ends a module that has several.
        most = -(-steps // accumulated) if module.automatic_optimization else -1
        arguments = {"max_epochs": -1, "max_steps": most, "check_val_every_n_epoch": None} | arguments
    history = History(name, context.tracker)
    callbacks = [
        Progress(f"training {label or name}", steps),
        history,
        *[LastStep(steps)] * (not isinstance(data, SeededDataModule)),
        *[SeedEachStep(context.seed, name)] * (bool(context.parts) or not is_built_in),
        *callbacks,
        *configured_callbacks(context, module),
    ]
    if time_limit := arguments.pop("max_time", None):  # Lightning ignores it beside a method's own.
        callbacks.append(pl.callbacks.Timer(time_limit))
    store = SafeCheckpointIO(partial(migrated, module, tuple(callbacks), steps))

    with tempfile.TemporaryDirectory() as scratch:
        path = Path(context.checkpoints or scratch, f"{name}.ckpt")
        saved = store.load_checkpoint(path) if path.exists() else None
        if saved is not None and "loops" not in saved:
            progress.log.info("%s is trained already.", name)
            module.load_state_dict(saved["state_dict"])
            history.catch_up(saved["records"])
            return history
        if saved:
            progress.log.info("Resuming %s from step %d.", name, saved["global_step"])
        seconds = context.trainer.checkpoint_seconds if context.checkpoints else None
        callbacks.append(StageCheckpoint(path, seconds, history))
        writes = context.callbacks or "profiler" in arguments
        arguments.setdefault("default_root_dir", Path(context.folder or ".", name) if writes else scratch)
        with progress.stage("train"), leaving_no_trace(), using_device(context.device):
            trainer = _trainer(context, arguments, callbacks, store, HistoryLogger(history))
            kind = trainer.strategy.root_device.type
            progress.note_device(context.device if context.device.startswith(kind) else kind)
            trainer.fit(module, data, ckpt_path=path if saved else None)
        if _spawns(context):
            history.catch_up(store.load_checkpoint(path)["records"])
    module.cpu()
    return history


def _spawns(context: FitContext) -> bool:
    return context.trainer.devices != 1 and launched_rank() is None


def _trainer(
    context: FitContext,
    arguments: dict[str, Any],
    callbacks: list[pl.Callback],
    store: SafeCheckpointIO,
    logger: HistoryLogger,
) -> pl.Trainer:
    options = context.trainer
    kind, _, index = context.device.partition(":")
    accelerator = kind if options.accelerator == "auto" else options.accelerator
    devices: Any = options.devices
    if accelerator == "cuda" and launched_rank() is None:
        devices = (
            [int(index)] if index and devices == 1 else usable_gpus(None if devices == "auto" else devices)
        )
    plugins: list[Any] = [store, *arguments.pop("plugins", ())]
    strategy: DDPStrategy | str = "auto"
    if options.devices != 1 or options.num_nodes > 1:
        # Spawned ranks run this stage alone. Lightning's default would restart the whole command.
        start: Any = "spawn" if _spawns(context) else "popen"
        strategy = DDPStrategy(start_method=start, find_unused_parameters=True)
    if strategy == "auto" or _spawns(context):
        plugins.append(LightningEnvironment())
    elif SLURMEnvironment.detect():
        plugins.append(SLURMEnvironment(auto_requeue=False))
    default: dict[str, Any] = {
        "strategy": strategy,
        "max_epochs": 1,
        "num_sanity_val_steps": 0,
        "enable_checkpointing": True,  # With a `Checkpoint` among the callbacks, Lightning adds none.
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    try:
        return pl.Trainer(
            accelerator=accelerator,
            devices=devices,
            num_nodes=options.num_nodes,
            precision=options.precision,
            plugins=plugins,
            callbacks=callbacks,
            logger=logger,
            **default | arguments,
        )
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise ReconError(f"Lightning refuses the trainer's keys: {error}") from error
