"""What the experiments share: the images, timing, running recon, and writing tables into the docs."""

import io
import json
import os
import platform
import re
import shlex
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, spatial

import recon
from recon.resources import cores

ROOT = Path(__file__).parents[1]
OUTPUTS = ROOT / "outputs" / "experiments"
RELEASE = "dd9b1d4"
PHASES = {
    "berea": 0, "ketton": 0, "separator": 0, "nmc": 0, "cast-iron": 87, "sandstone-2d": 1,
    "carbonate-2d": 1, "copolymer-2d": 1, "composite-2d": 1, "sofc-2d": 0, "strebelle-2d": 1,
    "silica-2d": 255, "concrete-2d": 1, "tight-berea": 0, "voronoi": 1, "bilayer": 0,
    "foam": 255, "fibres": 255,
}  # fmt: skip


def folder_of(variable: str, usual: str) -> Path:
    return Path(os.environ.get(variable, OUTPUTS / usual)).absolute()


def image_path(name: str) -> Path:
    path = (
        OUTPUTS / "images" / f"{name}.tif"
        if name in DERIVED
        else folder_of("RECON_DATA", "images") / f"{name}.tif"
    )
    if not path.exists():
        if name not in DERIVED:
            sys.exit(f"There is no {path}. Fetch it with: python experiments/images.py {name}")
        recon.write(path, DERIVED[name]().astype(np.uint8))
    return path


def last_release() -> Path:
    """A folder from which it can be imported."""
    if not (folder := OUTPUTS / f"release-{RELEASE}").exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "recon", "conf"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        (folder / "conf").rename(folder / "recon" / "conf")
    return folder


def tight_berea() -> np.ndarray:
    """Berea with its pores shrunk to 10 %."""
    smooth = ndimage.gaussian_filter(pores("berea").astype(np.float32), 1.0)
    return smooth <= np.quantile(smooth, 0.9)


def voronoi() -> np.ndarray:
    """The boundaries of 300 grains in 768² pixels, 2.5 pixels wide."""
    seeds = 768 * np.random.default_rng(0).random((300, 2))
    distances, nearest = spatial.KDTree(seeds).query(np.indices((768, 768)).reshape(2, -1).T, 3)
    apart = np.linalg.norm(seeds[nearest[:, 1:]] - seeds[nearest[:, :1]], axis=2)
    to_boundary = (distances[:, 1:] ** 2 - distances[:, :1] ** 2) / (2 * apart)
    return to_boundary.min(axis=1).reshape(768, 768) < 1.25


DERIVED = {"tight-berea": tight_berea, "voronoi": voronoi}


def pores(name: str, crop: int | None = None) -> Any:
    return recon.read(image_path(name), crop=crop).mask(PHASES[name])


def warm(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The least time of a few calls after a first, and the result."""
    result, times = work(), []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times), result


class Cost(NamedTuple):
    seconds: float
    gib: float


def cost_of(*command: Any, expected_status: int = 0) -> Cost:
    """The wall time and the peak memory of a whole process."""
    start = time.perf_counter()
    # Through a small parent, since a child's peak starts from the size of the process that forked it.
    measure = (
        "import resource, subprocess, sys;"
        "status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode;"
        "print(status, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    report = subprocess.check_output([sys.executable, "-S", "-c", measure, *map(str, command)])
    status, peak = map(int, report.split())
    if status != expected_status:
        raise RuntimeError(f"{shlex.join(map(str, command))} exited with {status}")
    return Cost(time.perf_counter() - start, peak / 2**20)


def run(*words: Any, expected_status: int = 0) -> Cost:
    return cost_of(sys.executable, "-m", "recon", *words, expected_status=expected_status)


def run_once(*words: Any) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        return run(*words, f"out={folder}")


def kept(*words: Any, **files: Path) -> tuple[Path, dict[str, Any]]:
    """A command's folder and record. Tables share runs, so delete outputs/experiments to measure afresh."""
    names = [
        w.parent.name if Path(w).name == "model.safetensors" else Path(w).stem if isinstance(w, Path) else w
        for w in words
    ]
    folder = OUTPUTS / re.sub(r"[^\w.=,-]+", "_", "-".join(names))
    if not (folder / "cost.json").exists():
        cost = run(
            *words, *(f"{key}={path}" for key, path in files.items()), f"out={folder}", "overwrite=true"
        )
        (folder / "cost.json").write_text(json.dumps(cost._asdict()))
    record = json.loads((folder / "run.json").read_text())
    return folder, record | {"gib": json.loads((folder / "cost.json").read_text())["gib"]}


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    facts = dict(re.findall(r"(?m)^(.+?)\s*: (.+)", info.read_text())) if info.exists() else {}
    name = facts.get("model name", platform.processor())
    # A virtual machine may give only the brand, which spans a fourfold range of speeds.
    if "cpu MHz" in facts and not re.search(r"\d", name):
        name += f" (family {facts['cpu family']}, {float(facts['cpu MHz']) / 1000:.1f} GHz)"
    return f"{cores()} core{'s' * (cores() > 1)} of {name}"


def publish(name: str, header: Sequence[str], rows: Sequence[Sequence[Any]], measured: bool = True) -> None:
    """Print a table, and put it between its two markers in the docs."""
    cells = [
        [
            f"{c:.3g}"
            if isinstance(c, float) and abs(c) < 999
            else f"{c:,.0f}"
            if isinstance(c, float)
            else str(c)
            for c in row
        ]
        for row in rows
    ]
    table = "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *cells))
    table += f"\n<sub>Measured on {hardware()}.</sub>\n" * measured
    print(table, flush=True)
    OUTPUTS.mkdir(parents=True, exist_ok=True)
    (OUTPUTS / f"{name}.md").write_text(table)
    for page in (ROOT / "docs").rglob("*.md"):
        before, start, rest = page.read_text().partition(f"<!-- table: {name} -->\n")
        if start:
            page.write_text(before + start + table + rest[rest.index("<!-- end -->") :])


def published_rows(name: str) -> list[list[str]]:
    """Those that the docs have now. A table whose rows take long is measured a row at a time."""
    pages = "".join(page.read_text() for page in (ROOT / "docs").rglob("*.md"))
    table = pages.partition(f"<!-- table: {name} -->\n")[2].partition("<!-- end -->")[0]
    return [line[2:-2].split(" | ") for line in table.splitlines() if line.startswith("| ")][2:]


def main(*tables: Callable[[], None]) -> None:
    """Run the tables named on the command line, or all of them."""
    by_name = {table.__name__: table for table in tables}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
