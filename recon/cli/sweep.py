"""The end of a sweep: one table of its jobs."""

import csv
import json
import shutil
import sys
import uuid
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from recon.cli.arguments import Arguments
from recon.config import is_among
from recon.output import OutputFolder, Request
from recon.output.record import RECORD as RUN
from recon.output.request import FREE_KEYS
from recon.output.transaction import remove_empty
from recon.storage import write_csv

RECORD, FITS = "job.json", "fits"
FILES = ("summary.csv", "summary.html", "results.csv")
PRINTED_MEASURES = 5
HYDRAS_FILES = ("multirun.yaml", "optimization_results.yaml")


@contextmanager
def opened(
    out: Path, command: str, arguments: Arguments, overwrite: bool, resume: bool
) -> Iterator[OutputFolder]:
    """The folder of the summary. Each job has its own within, and checks its own inputs and settings."""
    given = dict(zip(arguments.keys, (word.partition("=")[2] for word in arguments.overrides), strict=True))
    free = (*FREE_KEYS, "n", "hydra.launcher", "hydra/launcher")
    request = Request(
        f"{command} -m", {key: value for key, value in given.items() if not is_among(key, free)}
    )
    folder = OutputFolder(out, keeps_earlier=True)
    if not (overwrite or resume):
        folder.require_no_result()
    with folder.opened(request, FILES, overwrite, resume):
        yield folder


@contextmanager
def records_folder(out: Path) -> Iterator[Path]:
    """Where Hydra and the jobs leave their notes. Any launcher's nodes can reach `out`."""
    records = out.absolute() / ".launcher" / uuid.uuid4().hex[:8]  # Hydra makes it, if there is a sweep.
    missing = [folder for folder in records.parents if not folder.exists()]
    try:
        yield records
    finally:  # A launcher's own logs are worth keeping.
        shutil.rmtree(records / FITS, ignore_errors=True)
        if all(file.name in (RECORD, *HYDRAS_FILES) for file in records.rglob("*") if file.is_file()):
            shutil.rmtree(records, ignore_errors=True)
        remove_empty(missing)


def summarise(jobs: list[dict[str, Any]], command: str, folder: OutputFolder) -> int:
    """Write and print the table. Gives the exit status: 2 for mistakes alone, 1 for any crash."""
    from recon.evaluation import porosity_laws
    from recon.reporting.page import Section, Table, write_report

    jobs.sort(key=lambda job: job["job"])
    out = Path(jobs[0]["out"])
    keys = dict.fromkeys(key for job in jobs for key in job["keys"])
    swept = [key for key in keys if len({job["keys"].get(key) for job in jobs}) > 1]
    rows = [
        {"job": job["job"], **{key: job["keys"].get(key, "").strip("'") for key in swept}}
        | {"status": "failed" if "error" in job else "ok"}
        | ({"error": job["error"]} if "error" in job else _columns(out / str(job["job"])))
        for job in jobs
    ]
    header = sorted(dict.fromkeys(name for row in rows for name in row), key=lambda name: name == "error")
    table = Table(header, [[row.get(name) for name in header] for row in rows])
    failed = [job for job in jobs if "error" in job]
    summary = f"{len(jobs) - len(failed)} of {len(jobs)} jobs finished." + " Errors are in percent." * (
        "score" in header
    )
    laws = {label: porosity_laws.fit_laws(metrics) for label, metrics in _series(rows, swept, out).items()}
    curves = [
        porosity_laws.section(f"Against the fraction{', ' * bool(label)}{label}", series_laws)
        for label, series_laws in laws.items()
        if series_laws
    ]
    fitted = [law.to_dict() | {"jobs": label} for label, series_laws in laws.items() for law in series_laws]
    if is_written := len(failed) < len(jobs) or not (folder.path / FILES[0]).exists():
        with folder.writing() as stage:
            write_csv(stage / FILES[0], *table)
            if results := [*_results(rows, swept, out)]:
                write_csv(stage / FILES[2], list(results[0]), (list(row.values()) for row in results))
            write_report(stage / FILES[1], "Sweep", summary, [*curves, Section("Jobs", table=table)], command)
        folder.commit(command=command, jobs=len(jobs), laws=fitted)

    measured = [name for name in header[len(swept) + 2 :] if name != "error"]
    print(f"\n{table.cut(len(swept) + 1 + min(len(measured), 1 if 'score' in header else PRINTED_MEASURES))}")
    for curve in curves:
        print(f"\n{curve.title}\n{curve.table}")
    if scored := [row for row in rows if "score" in row]:
        print(f"Job {min(scored, key=lambda row: row['score'])['job']} has the least score.")
    if is_written:
        print(f"Summary: {folder.path / FILES[1]}")
    if failed:
        print(f"recon: {len(failed)} of {len(jobs)} jobs failed.", file=sys.stderr)
    return 0 if not failed else 2 if all(job["is_mistake"] for job in failed) else 1


def _series(rows: list[dict[str, Any]], swept: list[str], out: Path) -> dict[str, list[dict[str, Any]]]:
    """If the fraction is swept: the metrics of the jobs, grouped by their other keys."""
    others = [key for key in swept if key not in ("fraction", "seed", "first", "n")]
    series = defaultdict(list)
    for row in rows if "fraction" in swept else ():
        if "error" not in row:
            label = ", ".join(f"{key}={row[key]}" for key in others)
            series[label].append(_content(out / str(row["job"]) / "metrics.json"))
    return series


def _results(rows: list[dict[str, Any]], swept: list[str], out: Path) -> Iterator[dict[str, Any]]:
    """Those of all jobs. A job's swept keys come before the names of its groups."""
    from recon.reporting.results import subgroup

    labels = [" ".join(f"{key}={row[key]}" for key in swept) for row in rows]
    for row, label in zip(rows, labels, strict=True):
        label = label if label and labels.count(label) == 1 else f"{label} job={row['job']}".strip()
        if "error" not in row and (path := out / str(row["job"]) / FILES[2]).exists():
            with path.open(newline="", encoding="utf-8-sig") as file:
                yield from (each | {"group": subgroup(label, each["group"])} for each in csv.DictReader(file))


def _content(file: Path) -> dict[str, Any]:
    with suppress(OSError):
        return dict(json.loads(file.read_text("utf-8")))
    return {}


def _columns(folder: Path) -> dict[str, Any]:
    metrics, record = _content(folder / "metrics.json"), _content(folder / RUN)
    columns = {"score": metrics["score"]} if metrics.get("score") is not None else {}
    columns |= {f"{name}_error": error for name, error in metrics.get("errors", {}).items()}
    columns |= record.get("measures", {})
    if "targets" in metrics:
        columns["reached"] = all(target["reached"] for target in metrics["targets"].values())
    columns |= {name: metrics[name] for name in ("psnr", "ssim") if name in metrics}
    seconds = record.get("seconds", {})
    return columns | {
        f"{stage}_seconds": seconds[stage] for stage in ("fit", "sample", "total") if stage in seconds
    }
