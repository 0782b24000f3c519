"""Samples of Berea that are drawn tile by tile: their cost, their seams, and Dask's workers."""

import filecmp
import json
import math
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import image_path, kept, main, publish, run, run_once

import recon
from recon.image.formats.omezarr import TILE


def model() -> Path:
    return kept("fit", image_path("berea"), "method=pyramid")[0] / "model.safetensors"


def drawn(side: int, kind: str) -> tuple[Path, dict]:
    folder, record = kept("sample", model(), f"shape={side}", "n=1", f"format={kind}")
    return folder / f"samples/sample_000.{kind}", record


def tiles() -> None:
    run_once("sample", model(), "shape=300", "n=1", "format=zarr")  # Compiles the kernels.
    rows = []
    for side, kind in ((1024, "tif"), (1024, "zarr"), (1536, "zarr")):
        record = drawn(side, kind)[1]
        seconds, how = record["seconds"]["total"], "in tiles" if kind == "zarr" else "in memory"
        rows.append([f"one sample of {side}³, {how}", seconds, side**3 / seconds / 1e6, record["gib"]])
    cost = run_once("describe", drawn(1024, "zarr")[0])
    rows.append(["`recon describe` of the 1024³ store", cost.seconds, 1024**3 / cost.seconds / 1e6, cost.gib])
    publish("tiles", ["whole process", "seconds", "million voxels a second", "GiB"], rows)


def changes_at_faces(image: recon.Microstructure, axis: int) -> float:
    """By what share the planes at which tiles meet have more phase changes than the mean plane."""
    layers = np.moveaxis(np.asarray(image), axis, 0)
    changes = np.array([np.count_nonzero(layers[at] != layers[at - 1]) for at in range(1, len(layers))])
    return changes[TILE[3] - 1 :: TILE[3]].mean() / changes.mean() - 1


def faces() -> None:
    """The two samples have the same seed, and so the same top level."""
    tiled, whole = (recon.read(drawn(1024, kind)[0], lazy=False) for kind in ("zarr", "tif"))
    rows = []
    for axis, name in enumerate("zyx"):
        ours, theirs = (changes_at_faces(image, axis) for image in (tiled, whole))
        rows.append(
            [
                f"phase changes across the faces along {name}, against all planes",
                f"{ours:+.1%}",
                f"{theirs:+.1%}",
            ]
        )
    errors = recon.compare(drawn(1024, "tif")[0], drawn(1024, "zarr")[0], properties=[]).errors
    names = {
        "fraction": "fraction",
        "s2": "S2",
        "c2": "C2",
        "lineal_path": "lineal path",
        "surface": "surface",
    }
    rows += [
        [f"{label}, against the sample in memory", f"{errors[name]:.1f}%", ""]
        for name, label in names.items()
    ]
    across = (slice(320, 704),) * 3  # It holds the corner at which eight tiles meet.
    ours, theirs = (recon.transport.tortuosity(image[across].mask(0)) for image in (tiled, whole))
    gaps = ", ".join(f"{ours[axis] / theirs[axis] - 1:+.1%}" for axis in "zyx")
    rows.append(["tortuosity of the middle 384³ along z, y and x, likewise", gaps, ""])
    publish("faces", ["1024³", "in tiles", "the same planes in memory"], rows, measured=False)


def workers() -> None:
    from distributed import Client

    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"tcp://127.0.0.1:{server.getsockname()[1]}"

    def start(*words: str) -> subprocess.Popen:
        options = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        return subprocess.Popen([sys.executable, "-m", "dask", *words, *options], stderr=subprocess.DEVNULL)

    (wanted, record), processes = drawn(768, "zarr"), [start("scheduler", "--host", address)]
    rows, alone = [["none: both cores, in one process", record["seconds"]["total"], "", ""]], math.nan
    try:
        for count in (1, 2):
            processes.append(start("worker", address, "--host", "127.0.0.1", "--nthreads", "1"))
            with Client(address, timeout=60) as client, tempfile.TemporaryDirectory() as out:
                client.wait_for_workers(count)
                words = [
                    "sample",
                    model(),
                    "n=1",
                    "format=zarr",
                    f"cluster={address}",
                    f"out={out}",
                    "overwrite=true",
                ]
                run(*words, "shape=[300,150,150]")  # New workers load their kernels.
                run(*words, "shape=768")
                seconds = json.loads(Path(out, "run.json").read_text())["seconds"]["total"]
                store = Path(out, "samples", wanted.name)
                files = [file.relative_to(wanted) for file in wanted.rglob("*") if file.is_file()]
                is_same = all(filecmp.cmp(wanted / file, store / file, shallow=False) for file in files)
            alone = seconds if count == 1 else alone
            rows.append([count, seconds, f"{alone / seconds:.2f}×", "yes" if is_same else "no"])
    finally:
        for process in reversed(processes):
            process.terminate()
            process.wait()
    publish("workers", ["workers, for one sample of 768³", "seconds", "speed", "the same bytes"], rows)


if __name__ == "__main__":
    main(tiles, faces, workers)
