"""A benchmark's cells as the jobs of a Hydra sweep, so that any launcher can run them."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from omegaconf import DictConfig

from recon.cli import console, sweep
from recon.cli.streams import forgiving_streams
from recon.storage import write_json
from recon.workflow.benchmark.cells import Cell, Outcome


@dataclass(frozen=True)
class CellTask:
    """What Hydra calls for each value of `cell`, possibly in another process."""

    cells: Sequence[Cell]
    records: Path

    @property
    def sweep(self) -> list[str]:
        return [f"+cell=range({len(self.cells)})", "hydra.mode=MULTIRUN", "--multirun"]

    @forgiving_streams()
    def __call__(self, cfg: DictConfig) -> float:
        with console.speaking():
            write_json(self._record(cfg.cell), self.cells[cfg.cell]())
        return 0.0

    def outcomes(self) -> list[Outcome]:
        return [Outcome(*json.loads(self._record(k).read_text("utf-8"))) for k in range(len(self.cells))]

    def _record(self, number: int) -> Path:
        return self.records / str(number) / sweep.RECORD
