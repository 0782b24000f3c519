"""Running one stage of a fit with Lightning: on one device or many, and from a checkpoint."""

import logging
import os
import pickle
import signal
import tempfile
import threading
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import numpy as np
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy

from recon import progress
from recon.errors import ConvergenceError, ReconError
from recon.methods.model import Workshop
from recon.methods.tracking import Tracker
from recon.resources import launched_rank, sharing_cores
from recon.storage import atomic


class Stage(pl.LightningModule):
    """A training stage of `steps` steps that makes its own batches.

    A batch depends on the seed, the rank and the step alone. So ranks differ from each other, and
    a resumed run sees what the first would have seen.
    """

    def __init__(self, name: str, steps: int) -> None:
        super().__init__()
        self.stage_name = name
        self.steps = steps
        self.seed = 0
        # Lightning's `global_step` counts every optimiser, so a GAN's runs twice as fast.
        self.step = 0
        self.finished = False
        self.records: list[tuple[int, dict[str, float]]] = []
        self.tracker = Tracker()

    def make_batch(self, rng: np.random.Generator) -> Any:
        raise NotImplementedError

    def record(self, **values: float | torch.Tensor) -> dict[str, float]:
        """Log the means of `values` over all ranks, and return them."""
        local = torch.stack([torch.as_tensor(v).detach().to(self.device) for v in values.values()])
        means = self.trainer.strategy.reduce(local.float(), reduce_op="mean").tolist()
        if not np.isfinite(means).all():
            raise ConvergenceError(
                f"Training diverged: {self.stage_name} gave NaN at step {self.step}. "
                "Lower method.learning_rate, or use trainer.precision=32-true."
            )
        named = dict(zip(values, means, strict=True))
        self.records.append((self.step, {f"{self.stage_name}/{k}": v for k, v in named.items()}))
        self.tracker.log(*self.records[-1])
        return named

    def finish(self) -> None:
        """End the stage after this step."""
        self.finished = self.trainer.should_stop = True

    def train_dataloader(self) -> Iterator[Any]:
        stream = zlib.crc32(self.stage_name.encode())
        for step in range(self.step, self.steps):
            yield self.make_batch(np.random.default_rng([self.seed, stream, self.global_rank, step]))

    def get_extra_state(self) -> dict[str, Any]:
        """Travels with the weights: into checkpoints, and back from spawned ranks."""
        return {"step": self.step, "finished": self.finished, "records": self.records}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.step, self.finished, self.records = state["step"], state["finished"], state["records"]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"tracker": Tracker()}  # Dashboards do not pickle.


class _Pacer(pl.Callback):
    """Counts steps, shows them, and stops the trainer after the last."""

    def __init__(self) -> None:
        self.tasks = ExitStack()

    def on_train_start(self, trainer: pl.Trainer, stage: Any) -> None:
        self.share_cores = self.tasks.enter_context(sharing_cores())  # In spawned ranks too.
        self.advance = self.tasks.enter_context(progress.track(stage.stage_name, stage.steps))

    def on_train_batch_end(
        self, trainer: pl.Trainer, stage: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        stage.step += 1
        self.advance(stage.step)
        self.share_cores()
        trainer.should_stop = stage.step >= stage.steps

    def on_train_end(self, trainer: pl.Trainer, stage: Any) -> None:
        self.tasks.close()

    def on_exception(self, trainer: pl.Trainer, stage: Any, exception: BaseException) -> None:
        self.tasks.close()

    def on_fit_end(self, trainer: pl.Trainer, stage: Any) -> None:
        # A rank aborts if Python exits while gloo's threads still hold tensors of the last exchange.
        trainer.strategy.barrier()


class _SafeCheckpoints(TorchCheckpointIO):
    """Checkpoints that are whole or absent, and that hold nothing executable."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        with atomic(path) as partial, partial.open("wb") as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        try:
            return dict(torch.load(path, map_location="cpu", weights_only=True))
        except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, ValueError) as error:
            raise ReconError(
                f"The checkpoint {path} is damaged or is not recon's. Delete it and resume again."
            ) from error


def train(stage: Stage, workshop: Workshop) -> None:
    """Train `stage` in place, from its checkpoint if the workshop holds one."""
    stage.seed = workshop.seed
    store = _SafeCheckpoints()
    folder = workshop.checkpoints
    checkpoint = Path(folder, f"{stage.stage_name}.ckpt") if folder else None
    saved = checkpoint if checkpoint and checkpoint.exists() else None
    if saved:
        stage.load_state_dict(store.load_checkpoint(saved)["state_dict"])
        progress.log.info("Resuming %s from step %d.", stage.stage_name, stage.step)
    for record in stage.records:
        workshop.tracker.log(*record)
    if stage.finished or stage.step >= stage.steps:
        return
    stage.tracker, logged = workshop.tracker, len(stage.records)
    with progress.stage("train"), _leaving_no_trace(), tempfile.TemporaryDirectory() as scratch:
        trainer = _trainer(workshop, store, checkpoint, scratch)
        progress.note_device(_device_of(trainer, workshop))
        trainer.fit(stage, ckpt_path=saved)
    if _spawns(workshop):
        for record in stage.records[logged:]:
            workshop.tracker.log(*record)
    stage.cpu()
    if checkpoint and trainer.is_global_zero:
        store.save_checkpoint({"state_dict": stage.state_dict()}, checkpoint)


def _device_of(trainer: pl.Trainer, workshop: Workshop) -> str:
    kind = trainer.strategy.root_device.type
    return workshop.device if workshop.device.startswith(kind) else kind


def _spawns(workshop: Workshop) -> bool:
    return workshop.trainer.devices != 1 and launched_rank() is None


def _trainer(
    workshop: Workshop, store: _SafeCheckpoints, checkpoint: Path | None, scratch: str
) -> pl.Trainer:
    options = workshop.trainer
    kind, _, index = workshop.device.partition(":")
    callbacks: list[pl.Callback] = [_Pacer()]
    if checkpoint:
        callbacks.append(
            pl.callbacks.ModelCheckpoint(
                checkpoint.parent,
                checkpoint.stem,
                train_time_interval=timedelta(seconds=options.checkpoint_seconds),
                enable_version_counter=False,
            )
        )
    plugins: list[Any] = [store]
    strategy: DDPStrategy | str = "auto"
    if options.devices != 1 or options.num_nodes > 1:
        # Spawned ranks run this stage alone. Lightning's default would restart the whole command.
        start: Any = "spawn" if _spawns(workshop) else "popen"
        strategy = DDPStrategy(start_method=start, find_unused_parameters=True)
    if strategy == "auto" or _spawns(workshop):
        plugins.append(LightningEnvironment())
    elif SLURMEnvironment.detect():
        plugins.append(SLURMEnvironment(auto_requeue=False))
    return pl.Trainer(
        accelerator=kind if options.accelerator == "auto" else options.accelerator,
        devices=[int(index)] if index and options.devices == 1 else options.devices,
        num_nodes=options.num_nodes,
        precision=options.precision,
        strategy=strategy,
        plugins=plugins,
        callbacks=callbacks,
        max_epochs=-1,
        logger=False,
        enable_checkpointing=checkpoint is not None,
        enable_progress_bar=False,
        enable_model_summary=False,
        default_root_dir=scratch,
    )


@contextmanager
def _leaving_no_trace() -> Iterator[None]:
    """Keep Lightning's notices, environment variables and signal handlers from the caller."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels, environment = [logger.level for logger in loggers], dict(os.environ)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(), torch.random.fork_rng([]):
            warnings.filterwarnings("ignore", module="lightning")
            yield
    except SystemExit as stop:  # How Lightning passes on both Ctrl-C and SIGTERM.
        raise KeyboardInterrupt from stop
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        if threading.current_thread() is threading.main_thread():
            for number, handler in handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)
