"""Methods × materials × seeds, with a table and a page of the results."""

import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from recon.config.options import BenchmarkOptions, Task
from recon.errors import ReconError
from recon.evaluation.phases import Phases
from recon.image import suite
from recon.image.microstructure import Phase
from recon.image.reading import one_or_several
from recon.plugins import adopt
from recon.progress import log
from recon.reporting import sections
from recon.reporting.page import Section, Table, write_report
from recon.storage import write_csv, write_text
from recon.workflow.arguments import Images, Method, given
from recon.workflow.benchmark.cells import Cell, Outcome
from recon.workflow.benchmark.entrants import Entrant, entrants_of, with_methods
from recon.workflow.benchmark.materials import Halves, file_names, folder_name, materials_of, saved
from recon.workflow.benchmark.results import LEGEND, REAL, Benchmark, row_of
from recon.workflow.job import Job, NothingLeft

FILES = ("benchmark.csv", "benchmark.html", "benchmark.md")
Launcher = Callable[[Sequence[Cell]], Sequence[Outcome]]


def benchmark(
    images: Images | None = None,
    methods: Sequence[Method] | None = None,
    *,
    seeds: int | None = None,
    tasks: Sequence[Task] | None = None,
    phase: Phase | None = None,
    device: str = "auto",
    **keys: object,
) -> Benchmark:
    """Fit methods to one half of each material, and judge their samples by the other half.

    Parameters
    ----------
    images : path, array, Microstructure, or a list of them, optional
        Each is a material, 2D (y, x) or 3D (z, y, x). By default a suite of five generated volumes.
    methods : sequence, optional
        Each is as the `method` of `fit`, or names a paper's preset. By default `grf`, `pyramid` and `flow`.
    seeds : int, optional
        How many fits of each. By default three.
    tasks : sequence of {"generation", "slices", "upscaling"}, optional
        By default each method's usual one.
    phase, device
        As for `fit`.
    **keys
        The further keys of `recon benchmark`. With `out`, the command's files are kept in that folder, and
        `resume=True` adds methods and seeds to those that it has.

    Returns
    -------
    Benchmark

    Examples
    --------
    >>> found = benchmark("example:section", ["grf"], seeds=2, n=1)
    >>> [(row["method"], row["seed"]) for row in found.rows]
    [('grf', 0), ('grf', 1)]
    """
    listed = [methods] if isinstance(methods, str | type | Mapping) else methods
    names = listed and [adopt(each) if isinstance(each, type) else each for each in listed]
    keys |= given(methods=names, seeds=seeds, tasks=tasks, phase=phase, device=device)
    with tempfile.TemporaryDirectory() as scratch:
        sources = [] if images is None else one_or_several(images)
        return Job[BenchmarkOptions]("benchmark", sources, {"out": scratch} | keys).run(work)


def work(job: Job[BenchmarkOptions], launch: Launcher | None = None) -> Benchmark:
    """`launch` runs the cells. By default they run here, one after another."""
    job.options = options = with_methods(job.options, job.method_keys)
    job.tracker.configure(options)
    entrants = entrants_of(options)
    with job.seconds.stage("read"):
        images = materials_of(job.sources, options)
    about = (
        ""
        if job.sources
        else f" These are the generated materials of the suite, in its version {suite.VERSION}."
    )
    with suppress(NothingLeft):  # It may be asked for more than it has. Each cell knows what it has done.
        job.begin(
            [*FILES, *(file for name in images for file in file_names(name))],
            [*map(np.asarray, images.values())],
        )
    phase = 0 if options.phase is None and not job.sources else options.phase
    cells = [cell for halves in saved(images, phase, job.folder) for cell in _cells(job, halves, entrants)]
    log.info("There are %d fits.", sum(cell.task is not None for cell in cells))
    outcomes = launch(cells) if launch else [cell() for cell in cells]
    rows = [*map(row_of, cells, outcomes)]
    result = Benchmark(
        [row for row in rows if row["task"]], {row["material"]: row for row in rows if not row["task"]}
    )
    unfinished = [row for row in result.rows if row["status"] != "ok"]
    if len(unfinished) == len(result.rows):
        raise ReconError(
            f"No fit was finished. The first, of {unfinished[0]['method']}: {unfinished[0]['error']}"
        )
    summary = f"{len(result.rows) - len(unfinished)} of {len(result.rows)} fits finished."
    finished = [
        cell for cell, outcome in zip(cells, outcomes, strict=True) if cell.task and not outcome.error
    ]
    with job.folder.writing() as stage:
        write_csv(stage / FILES[0], *result.table())
        write_report(
            stage / FILES[1],
            "Benchmark",
            f"{summary} {LEGEND}{about}",
            [*_sections(result, finished)],
            job.line,
        )
        write_text(stage / FILES[2], result.markdown())
    job.facts["suite"] = None if job.sources else suite.VERSION
    job.tracker.table("benchmark", *result.table())
    job.show(f"{result}\n\n{summary}", table=FILES[0], report=FILES[1])
    if failed := [row for row in unfinished if row["status"] == "failed"]:
        raise ReconError(
            f"{failed[0]['method']} failed with {failed[0]['error']}. Mend it, and add resume=true."
        )
    return result


def _cells(job: Job[BenchmarkOptions], material: Halves, entrants: Sequence[Entrant]) -> Iterator[Cell]:
    options, home = job.options, Path(job.folder.path).absolute()
    changed = options.model_dump(
        mode="json", include={key.partition(".")[0] for key in job.changed("trainer", "callbacks")}
    )
    common: dict[str, Any] = {
        "material": material,
        "line": job.line,
        "keys": {"device": options.device, "overwrite": options.overwrite, "resume": options.resume},
        "comparing": options.model_dump(include={"properties", "axes", "conductivities", "solver"}),
        **options.model_dump(include={"n", "shape", "factor"}),
    }
    yield Cell(
        None, method=REAL, seed=0, folder=home / "real" / folder_name(material.name), training={}, **common
    )
    for label, keys, tasks in entrants:
        for task in tasks:
            for seed in range(options.seed, options.seed + options.seeds):
                folder = home / task / folder_name(material.name) / folder_name(label) / f"seed_{seed}"
                yield Cell(task, method=label, seed=seed, folder=folder, training=keys | changed, **common)


def _sections(result: Benchmark, finished: Sequence[Cell]) -> Iterator[Section]:
    for (task, name), table in result.summaries().items():
        cells = {
            cell.method: cell for cell in finished[::-1] if (cell.task, cell.material.name) == (task, name)
        }
        material = next(iter(cells.values())).material
        judge = material.read()[1]
        images = {"the half that judges": judge} | {
            row[0]: cells[row[0]].first_sample() for row in table.rows[1:]
        }
        phases = Phases.of([judge], material.phase)
        views = sections.slices("", images, phases.values, phases.shown).rows
        yield Section(f"{name}, {task}", table=table, rows=[views[0], *views[2:3]])
    columns = ["task", "material", "method", "seed", "error"]
    if unfinished := [[row[name] for name in columns] for row in result.rows if row["status"] != "ok"]:
        yield Section("Not finished", table=Table(columns, unfinished))
