"""The end of a sweep: one table of its jobs."""

import json
import shutil
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from recon.cli.arguments import Arguments
from recon.cli.folder import MANIFEST, Folder
from recon.config import flatten
from recon.storage import write_csv, write_json

RECORD = "job.json"
FILES = ("summary.csv", "summary.html", MANIFEST)


@contextmanager
def records_folder(out: Path, arguments: Arguments) -> Iterator[Path]:
    """Where Hydra and the jobs leave their notes. A cluster's nodes must be able to reach it."""
    is_remote = any("submitit" in word or "slurm" in word for word in arguments.overrides)
    if "-m" in arguments.switches or "--multirun" in arguments.switches:
        folder = Folder(out)
        folder.check(arguments.says("overwrite") or arguments.says("resume"))
        folder.check_names(FILES)
    if is_remote:
        (out / ".launcher").mkdir(parents=True, exist_ok=True)
    records = Path(tempfile.mkdtemp(dir=out.absolute() / ".launcher" if is_remote else None))
    try:
        yield records
    finally:
        if not is_remote:  # A cluster's job logs are worth keeping.
            shutil.rmtree(records)


def summarise(jobs: list[dict[str, Any]], command: str) -> int:
    """Write and print the table. Gives the exit status: 2 for mistakes alone, 1 for any crash."""
    from recon.evaluation import porosity_laws
    from recon.reporting.page import Section, Table, write_report

    jobs.sort(key=lambda job: job["job"])
    out = Path(jobs[0]["out"])
    keys = dict.fromkeys(key for job in jobs for key in job["keys"])
    swept = [key for key in keys if len({job["keys"].get(key) for job in jobs}) > 1]
    rows = [
        {"job": job["job"], **{key: job["keys"].get(key, "").strip("'") for key in swept}}
        | {"status": "failed" if "error" in job else "ok", "score": job.get("score")}
        | ({"error": job["error"]} if "error" in job else _columns(out / str(job["job"])))
        for job in jobs
    ]
    header = sorted(dict.fromkeys(name for row in rows for name in row), key=lambda name: name == "error")
    table = Table(header, [[row.get(name) for name in header] for row in rows])
    failed = [job for job in jobs if "error" in job]
    summary = f"{len(jobs) - len(failed)} of {len(jobs)} jobs finished. Errors are in percent."
    laws = {label: porosity_laws.fit_laws(metrics) for label, metrics in _series(rows, swept, out).items()}
    curves = [
        porosity_laws.section(f"Against the fraction{', ' * bool(label)}{label}", own)
        for label, own in laws.items()
        if own
    ]
    fitted = [law.to_dict() | {"jobs": label} for label, own in laws.items() for law in own]
    write_json(
        out / MANIFEST, {"format": 1, "command": command, "jobs": len(jobs), "laws": fitted, "files": FILES}
    )
    write_csv(out / FILES[0], *table)
    write_report(out / FILES[1], "Sweep", summary, [*curves, Section("Jobs", table=table)], command)

    brief = header[: len(swept) + 3]
    print(f"\n{Table(brief, [[row[name] for name in brief] for row in rows])}")
    for curve in curves:
        print(f"\n{curve.title}\n{curve.table}")
    if scored := [job for job in jobs if "score" in job]:
        print(f"Job {min(scored, key=lambda job: job['score'])['job']} has the least score.")
    print(f"Summary: {out / FILES[1]}")
    if failed:
        print(f"recon: {len(failed)} of {len(jobs)} jobs failed. The summary says why.", file=sys.stderr)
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


def _content(file: Path) -> dict[str, Any]:
    with suppress(OSError):
        return dict(json.loads(file.read_text("utf-8")))
    return {}


def _columns(folder: Path) -> dict[str, Any]:
    metrics, solved = _content(folder / "metrics.json"), _content(folder / "transport.json")
    columns = {f"{name}_error": error for name, error in metrics.get("errors", {}).items()}
    columns |= {
        name.replace(".", "_"): value
        for name, value in flatten(metrics.get("transport", {}))
        if name.endswith((".error", ".samples")) and name.count(".") == 2
    }
    if "targets" in metrics:
        columns["reached"] = all(target["reached"] for target in metrics["targets"].values())
    columns |= {name: metrics[name] for name in ("psnr", "ssim") if name in metrics}
    wanted: dict[str, Any] = {
        name: solved[name] for name in ("tortuosity", "conductivity", "permeability") if name in solved
    }
    columns |= {name.replace(".", "_"): value for name, value in flatten(wanted)}
    seconds = _content(folder / MANIFEST).get("seconds", {})
    return columns | {
        f"{stage}_seconds": seconds[stage] for stage in ("fit", "sample", "total") if stage in seconds
    }
