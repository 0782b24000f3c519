"""The checkpoints of a stage: whole or absent, with nothing executable, and exact.

While a stage runs, its file is Lightning's own checkpoint. Once it has finished, the file holds only
`state_dict` and `records`. Both have `recon_format`.
"""

import pickle
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from recon.errors import ReconError
from recon.storage import atomic
from recon.stored.checkpoints import FORMAT, Content
from recon.training.history import History


class SafeCheckpointIO(TorchCheckpointIO):
    def __init__(self, migrated: Callable[[Content], Content]) -> None:
        self.migrated = migrated

    def save_checkpoint(self, checkpoint: Content, path: Any, storage_options: Any = None) -> None:
        with atomic(path) as partial, partial.open("wb") as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> Content:
        try:
            content = dict(torch.load(path, map_location="cpu", weights_only=True))
        except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, ValueError, TypeError) as error:
            raise ReconError(
                f"The checkpoint {path} is damaged or is not recon's. Delete it and resume again."
            ) from error
        if content.get("recon_format", FORMAT) > FORMAT:
            raise ReconError(f"The checkpoint {path} is from a newer recon. Upgrade to resume it.")
        # Lightning also hands the bare weights of spawned ranks through here.
        return self.migrated(content) if "state_dict" in content else content


class StageCheckpoint(Checkpoint):
    """Saves to `path` every so many seconds, and once more when the stage has finished.

    Lightning's ModelCheckpoint may save between a step and its validation, which a resumed run then skips.
    This one waits for the validation. As a `Checkpoint`, it runs after all other callbacks.
    """

    def __init__(self, path: Path, seconds: float | None, history: History) -> None:
        self.path, self.seconds, self.history = path, seconds, history

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.saved_at = time.monotonic()

    def on_train_batch_end(
        self, trainer: pl.Trainer, module: pl.LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        is_validated = trainer.enable_validation and (batch_idx + 1) % (trainer.val_check_batch or 1) == 0
        # Gradients are not saved, so an accumulation must be complete.
        if not is_validated and (batch_idx + 1) % trainer.accumulate_grad_batches == 0:
            self._save_if_due(trainer)

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if not trainer.sanity_checking:
            self._save_if_due(trainer)

    def on_save_checkpoint(self, trainer: pl.Trainer, module: pl.LightningModule, content: Content) -> None:
        content["recon_format"] = FORMAT

    def on_fit_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        content = {"recon_format": FORMAT, "state_dict": module.state_dict(), "records": self.history.records}
        trainer.strategy.save_checkpoint(content, self.path)
        # A rank aborts if Python exits while gloo's threads still hold tensors of the last exchange.
        trainer.strategy.barrier()

    def _save_if_due(self, trainer: pl.Trainer) -> None:
        if self.seconds is None or trainer.should_stop:
            return
        if trainer.strategy.broadcast(time.monotonic() - self.saved_at >= self.seconds):
            trainer.save_checkpoint(self.path, weights_only=False)
            self.saved_at = time.monotonic()
