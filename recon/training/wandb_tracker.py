"""`logger=wandb`: one run for each job, offline unless the user has logged in."""

import netrc
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np

from recon.config.options import JobOptions
from recon.progress import log
from recon.training.tracking import Tracker


class WandbTracker(Tracker):
    def __init__(self, options: JobOptions, folder: Path | None, group: str | None) -> None:
        super().__init__()
        self.options, self.folder, self.group = options, folder, group
        self.stages: set[str] = set()
        self._run: Any = None

    @property
    def run(self) -> Any:
        """Started at first use, so that a request that is refused leaves nothing behind."""
        if self._run is None:
            os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
            import wandb

            logger = self.options.logger
            mode: Any = logger.mode
            if mode == "auto":
                mode = os.environ.get("WANDB_MODE") or ("online" if has_key() else "offline")
            if self.folder:
                self.folder.mkdir(parents=True, exist_ok=True)
            self._run = wandb.init(
                project=logger.project,
                entity=logger.entity,
                group=self.group,
                dir=self.folder,
                mode=mode,
                config=self.options.model_dump(mode="json"),
                reinit="create_new",
                settings=wandb.Settings(silent=True, console="off", x_disable_stats=mode != "online"),
            )
        return self._run

    def configure(self, options: JobOptions) -> None:
        self.options = options

    def log(self, step: int, values: Mapping[str, float]) -> None:
        super().log(step, values)
        self._log_at(step, values)

    def picture(self, name: str, step: int, pixels: np.ndarray) -> None:
        import wandb

        self._log_at(step, {name: wandb.Image(pixels)})

    def table(self, name: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        import wandb

        self.run.log({name: wandb.Table(list(header), [list(row) for row in rows])})

    def model(self, path: Path) -> None:
        self.run.log_artifact(str(path), name=f"model-{self.run.id}", type="model")

    def _log_at(self, step: int, values: Mapping[str, Any]) -> None:
        stage = next(iter(values)).partition("/")[0]
        if stage not in self.stages:
            self.stages.add(stage)
            self.run.define_metric(f"{stage}/*", step_metric=f"{stage}/step")
        self.run.log({**values, f"{stage}/step": step})

    def finish(self, failed: bool) -> None:
        if self._run is not None:
            if self._run.offline:
                folder = Path(self._run.dir).parent
                log.info("wandb logged offline. To upload it: wandb login, then wandb sync %s", folder)
            self._run.finish(exit_code=int(failed))


def has_key() -> bool:
    """Whether the user has logged in. `wandb login` writes ~/.netrc, or ~/_netrc on Windows."""
    named = os.environ.get("NETRC")
    hosts: list[str] = []
    for file in [named] if named else ["~/.netrc", "~/_netrc"]:
        with suppress(OSError, UnicodeError, netrc.NetrcParseError):
            hosts += netrc.netrc(os.path.expanduser(file)).hosts
    server = urlsplit(os.environ.get("WANDB_BASE_URL", "")).netloc
    return bool(os.environ.get("WANDB_API_KEY")) or any("wandb" in host or host == server for host in hosts)
