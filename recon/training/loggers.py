"""The tracker that `logger=` names. Each job is one run, whatever the number of its training stages."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from recon.config import flatten
from recon.config.options import JobOptions
from recon.errors import ReconError
from recon.progress import log
from recon.resources import launched_rank
from recon.storage import plain
from recon.training.tracking import Tracker
from recon.training.wandb_tracker import WandbTracker


class LightningTracker(Tracker):
    """Hands everything on to one of Lightning's loggers."""

    def __init__(self, options: JobOptions, folder: Path | None, group: str | None) -> None:
        super().__init__()
        if not find_spec(name := options.logger.name):
            raise ReconError(f"logger={name} needs the package {name}. Install it, or the extra `loggers`.")
        self.options, self.folder, self.group = options, folder, group

    def make_logger(self) -> Any:
        raise NotImplementedError

    @cached_property
    def logger(self) -> Any:
        """Made at first use, so that a request that is refused leaves nothing behind."""
        logger = self.make_logger()
        logger.log_hyperparams(dict(flatten(self.options.model_dump(mode="json"))))
        return logger

    def configure(self, options: JobOptions) -> None:
        self.options = options

    def log(self, step: int, values: Mapping[str, float]) -> None:
        super().log(step, values)
        self.logger.log_metrics({name: float(value) for name, value in values.items()}, step)

    def finish(self, failed: bool) -> None:
        if "logger" in vars(self):
            self.logger.finalize("failed" if failed else "success")


class TensorBoardTracker(LightningTracker):
    def make_logger(self) -> Any:
        from lightning.pytorch.loggers import TensorBoardLogger

        logger = TensorBoardLogger(self.folder or ".", "tensorboard", default_hp_metric=False)
        log.info("To watch the run: tensorboard --logdir %s", logger.root_dir)
        return logger

    def picture(self, name: str, step: int, pixels: np.ndarray) -> None:
        self.logger.experiment.add_image(name, pixels, step, dataformats="HWC"[: pixels.ndim])

    def table(self, name: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        lines = (" | ".join(map(str, row)) for row in (header, ["---"] * len(header), *rows))
        self.logger.experiment.add_text(name, "\n".join(f"| {line} |" for line in lines))


class MLflowTracker(LightningTracker):
    def make_logger(self) -> Any:
        os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
        from lightning.pytorch.loggers import MLFlowLogger

        keys = self.options.logger
        uri = keys.tracking_uri or os.environ.get("MLFLOW_TRACKING_URI") or "sqlite:///mlflow.db"
        tags = {"sweep": self.group} if self.group else None
        logger = MLFlowLogger(keys.project or "recon", self.folder and str(self.folder), uri, tags)  # type: ignore[arg-type]
        try:
            log.info("MLflow has it as run %s.", logger.run_id)
        except Exception as error:  # Each kind of store raises its own.
            raise ReconError(f"MLflow cannot start a run: {error}. Check logger.tracking_uri.") from error
        return logger

    def picture(self, name: str, step: int, pixels: np.ndarray) -> None:
        self.logger.experiment.log_image(self.logger.run_id, pixels, f"{name}_{step}.png")

    def table(self, name: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        content = plain({"columns": header, "data": rows})
        self.logger.experiment.log_dict(self.logger.run_id, content, f"{name}.json")

    def model(self, path: Path) -> None:
        self.logger.experiment.log_artifact(self.logger.run_id, str(path))


TRACKERS = {"wandb": WandbTracker, "tensorboard": TensorBoardTracker, "mlflow": MLflowTracker}


@contextmanager
def tracking(options: JobOptions, folder: Path | None = None, group: str | None = None) -> Iterator[Tracker]:
    """The tracker of one job, finished on the way out so that the jobs of a sweep stay apart."""
    kind: Any = None if launched_rank() else TRACKERS.get(options.logger.name)
    tracker, failed = kind(options, folder, group) if kind else Tracker(), True
    try:
        yield tracker
        failed = False
    finally:
        tracker.finish(failed)
