"""The speed of the main jobs on a GPU. It ends within ten minutes."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from subprocess import PIPE

import numpy as np
from harness import OUTPUTS, image_path, main, pores, publish, run, warm
from peers import peer

import recon
from recon import transport
from recon.resources import gpus, usable_gpus

SECONDS, ROW_SECONDS = 540, 240  # The most for `speed`, and for one of its rows.
RUN, FLOW = OUTPUTS / "gpu-run", OUTPUTS / "gpu-flow"
TAUFACTOR = """
    import taufactor
    def solve():
        solver = taufactor.Solver(mask.astype(np.uint8), device="cuda")
        solver.solve(verbose=False)
        return float(np.ravel(solver.tau)[0])
    solve()
    result = timed(solve)
"""


def speed() -> None:
    """Each row is published as it is measured, the most wanted first. What is not done in time is said."""
    if not usable_gpus(1):
        sys.exit("This table needs a GPU.")
    deadline, rows = time.monotonic() + SECONDS, []
    for name, (_, target) in SPEEDS.items():
        command = [sys.executable, __file__, "--row", name]
        limit = min(deadline - time.monotonic(), ROW_SECONDS)
        try:  # In a process of its own, so that it can be stopped, and a crash loses no other row.
            row = subprocess.Popen(command, stdout=PIPE, stderr=PIPE, text=True, start_new_session=True)
            printed, errors = row.communicate(timeout=max(limit, 0))
            lines = (errors if row.returncode else printed).strip().splitlines() or ["no output"]
            found = "failed: " * bool(row.returncode) + lines[-1]
        except subprocess.TimeoutExpired:
            os.killpg(row.pid, signal.SIGKILL)
            found = f"stopped after {max(limit, 0):.0f} s"
        rows.append([name, found, target])
        publish("gpu_speed", [f"Berea, on {gpus()[0]['description']}", "measured", "target on an H100"], rows)


def _command(*words: object, out: Path) -> str:
    return f"{run(*words, f'out={out}', 'overwrite=true').seconds:.1f} s"


def _sampling(folder: Path) -> str:
    model = recon.load_model(folder / "model.safetensors")
    return f"{512**3 / warm(lambda: model.sample(1, 512), 2)[0] / 1e6:,.0f} million voxels a second"


def _seconds(work: Callable[..., object], side: int) -> str:
    return f"{warm(partial(work, pores('berea', side), device='cuda'), 1)[0]:.2f} s"


def _annealed(mask: np.ndarray, device: str) -> object:
    return recon.fit(mask, "anneal", device=device).sample(1, device=device)


def _taufactor() -> str:
    return f"{peer('taufactor', TAUFACTOR, mask=pores('berea'))[0]:.2f} s"


SPEEDS = {
    "`recon run berea.tif method=pyramid n=8 shape=256`, whole": (
        lambda: _command("run", image_path("berea"), "method=pyramid", "n=8", "shape=256", out=RUN),
        "60 s",
    ),
    "`pyramid` sampling of 512³": (partial(_sampling, RUN), "1,000 million"),
    "tortuosity of 400³ along z": (partial(_seconds, partial(transport.tortuosity, axes="z"), 400), "1.5 s"),
    "permeability of 256³ along z": (
        partial(_seconds, partial(transport.permeability, axes="z"), 256),
        "5 s",
    ),
    "`recon fit berea.tif method=flow`, whole": (
        lambda: _command("fit", image_path("berea"), "method=flow", out=FLOW),
        "60 s",
    ),
    "`flow` sampling of 512³": (partial(_sampling, FLOW), "200 million"),
    "`describe` of 256³": (partial(_seconds, recon.describe, 256), ""),
    "`anneal`: a fit and one 128³": (partial(_seconds, _annealed, 128), ""),
    "TauFactor's tortuosity of 400³ along z": (_taufactor, ""),
}


if __name__ == "__main__":
    if sys.argv[1:2] == ["--row"]:
        print(SPEEDS[sys.argv[2]][0]())
    else:
        main(speed)
