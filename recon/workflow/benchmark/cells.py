"""One method on one material with one seed. It is an ordinary job, in a folder of its own."""

import json
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from recon.config.options import Task
from recon.errors import ReconError
from recon.evaluation.comparisons.comparison import FILES
from recon.evaluation.subvolumes import planes, tiles
from recon.image import Microstructure, blocks, read
from recon.image.resampling import block_means
from recon.methods.core.sample_spec import DEFAULT_COUNT
from recon.methods.fit_spec import DEFAULT_FACTOR
from recon.output.record import RECORD
from recon.progress import log
from recon.workflow import compare, run, upscale
from recon.workflow.benchmark.materials import Halves
from recon.workflow.job import Command, Job, NothingLeft

SAMPLE_VOXELS = {2: 512**2, 3: 128**3}
ENLARGEMENT = "upscale"  # The folder of the job that comes before the comparison.


class Outcome(NamedTuple):
    status: str = "ok"  # Or `refused` with a cause that the user can mend, or `failed`.
    error: str = ""


@dataclass(frozen=True)
class Cell:
    task: Task | None  # None sets pieces of the half that is learnt in the place of samples.
    material: Halves
    method: str
    seed: int
    folder: Path
    line: str
    keys: Mapping[str, Any]  # For every job.
    training: Mapping[str, Any]  # For those that learn.
    comparing: Mapping[str, Any]
    n: int | None
    shape: tuple[int, ...] | None
    factor: int | None

    def __call__(self) -> Outcome:
        """One that fails must not lose the others."""
        log.info(
            "\n%s, %s",
            self.material.name,
            f"{self.task}: {self.method}, seed {self.seed}" if self.task else "its own half",
        )
        tasks = {
            None: self._real,
            "generation": self._generation,
            "slices": self._slices,
            "upscaling": self._upscaling,
        }
        try:
            tasks[self.task](*self.material.read())
        except ReconError as error:
            log.info("%s", error)
            return Outcome("refused", str(error))
        except Exception as error:
            log.info("%s", traceback.format_exc())
            return Outcome("failed", repr(error))
        return Outcome()

    def records(self) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
        """Its metrics.json, the run.json beside that, and the run.json of its fit."""
        fit = self.folder / ENLARGEMENT if self.task == "upscaling" else self.folder
        metrics, judged, made = (
            json.loads(file.read_text("utf-8"))
            for file in (self.folder / FILES[0], self.folder / RECORD, fit / RECORD)
        )
        return metrics, judged, made

    def first_sample(self) -> Microstructure:
        name = f"{ENLARGEMENT}/upscaled.tif" if self.task == "upscaling" else "samples/sample_000.tif"
        return read(self.folder / name, outside="none")

    def _real(self, learnt: Microstructure, judge: Microstructure) -> None:
        pieces = tiles(learnt, self._shape(judge.shape), self.n or DEFAULT_COUNT)
        self._job("compare", [judge, *pieces], compare.work, self._comparing)

    def _generation(self, learnt: Microstructure, judge: Microstructure) -> None:
        self._run([learnt], judge, shape=self._shape(judge.shape))

    def _slices(self, learnt: Microstructure, judge: Microstructure) -> None:
        if learnt.ndim == 2:
            self._run([learnt], judge, shape=self._shape((min(judge.shape),) * 3))
        else:
            middles = [
                planes(learnt, normal)[side // 2] for normal, side in zip("zyx", learnt.shape, strict=True)
            ]
            self._run(middles, judge, shape=self._shape(judge.shape), normals=[*"zyx"])

    def _upscaling(self, learnt: Microstructure, judge: Microstructure) -> None:
        factor = self.factor or DEFAULT_FACTOR
        judge = judge[tuple(slice(side // factor * factor) for side in judge.shape)]
        size = judge.voxel_size and [factor * side for side in judge.voxel_size]
        scan = Microstructure(block_means(np.asarray(judge, np.float32), factor), size, "the coarse scan")
        keys = {**self.training, "seed": self.seed, "factor": factor, "phase": self.material.phase}
        self._job("upscale", [scan.changed(is_read=True), learnt], upscale.work, keys, ENLARGEMENT)
        self._job("compare", [judge, self.first_sample()], compare.work, self._comparing)

    def _run(self, learnt: list[Microstructure], judge: Microstructure, **keys: Any) -> None:
        keys |= {**self.training, **self._comparing, "n": self.n, "seed": self.seed}
        self._job("run", learnt, partial(run.work, held_out=[judge]), keys)

    @property
    def _comparing(self) -> dict[str, Any]:
        return {**self.comparing, "phase": self.material.phase}

    def _shape(self, most: tuple[int, ...]) -> tuple[int, ...]:
        if self.shape is None:
            return blocks.bounded(most, SAMPLE_VOXELS[len(most)])
        return self.shape * len(most) if len(self.shape) == 1 else self.shape

    def _job(
        self,
        verb: str,
        sources: list[Microstructure],
        work: Callable[[Job[Any]], object],
        keys: Mapping[str, Any],
        within: str = "",
    ) -> None:
        command = Command(self.line, self.folder / within, shows_result=False)
        with suppress(NothingLeft):
            Job[Any](verb, sources, {**self.keys, **keys}, command).run(work)
