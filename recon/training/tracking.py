"""Where methods send their losses, curves and pictures."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from recon.config.options import JobOptions

Record = tuple[int, dict[str, float]]  # A step, and the metrics that were logged at it.


class Tracker:
    """Keeps every logged number, for the report and for log.csv. Dashboards extend it."""

    def __init__(self) -> None:
        self.history: dict[str, list[tuple[int, float]]] = defaultdict(list)

    def configure(self, options: JobOptions) -> None:
        """The config, once the image has decided which method runs."""

    def log(self, step: int, values: Mapping[str, float]) -> None:
        """Names are `stage/metric`, and each stage counts its own steps."""
        for name, value in values.items():
            self.history[name].append((step, float(value)))

    def picture(self, name: str, step: int, pixels: np.ndarray) -> None:
        """Grey or RGB bytes. This and the next two are for dashboards: the report has them already."""

    def table(self, name: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        """Final metrics or curves."""

    def model(self, path: Path) -> None:
        """The saved model."""

    def finish(self, failed: bool) -> None:
        """The job has ended."""
