"""What a GPU is asked to do, counted without one, and its speed where there is one.

`counts` runs the CUDA sources' host build in CuPy's place, and training on torch's `meta` device.
`speed` needs a GPU, and ends within ten minutes.
"""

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
import pytest
from harness import OUTPUTS, ROOT, image_path, kept, main, pores, publish, run, warm
from peers import peer

import recon
from recon import transport
from recon.kernels.descriptors.distances import transform_on_device
from recon.methods.core.sample_spec import SampleSpec
from recon.modules import PyramidLevelModule, PyramidLevels
from recon.resources import gpus, usable_gpus

sys.path.append(str(ROOT))
from tests import host_cuda, meta_device

SIDE = 192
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


def model_of(method: str) -> recon.methods.Model:
    words = ["phase=0"] * (method == "pyramid")
    return recon.load_model(
        kept("fit", image_path("berea"), f"method={method}", *words)[0] / "model.safetensors"
    )


def counts() -> None:
    pyramid, annealer, traffic = model_of("pyramid"), model_of("anneal"), host_cuda.traffic
    on_cpu = warm(lambda: pyramid.sample(1, SIDE, device="cpu"), 1)[0]
    data = next(iter(PyramidLevels(recon.read(image_path("berea"), crop=128))))
    step = meta_device.count_training(PyramidLevelModule(data), data, steps=1)

    host_cuda.THREADS, host_cuda.FLAGS = 1, ["-O3", "-march=native"]
    move, spec = host_cuda.install(pytest.MonkeyPatch()), SampleSpec((SIDE,) * 3, device="cuda")
    pyramid.draw(SampleSpec((16,) * 3, device="cuda"), 0)  # The kernels are built and checked.
    traffic.clear()
    start, held = time.perf_counter(), traffic.held
    pyramid.draw(spec, 0)
    on_host = time.perf_counter() - start - traffic.seconds
    sampling = f"{len(traffic.launches) + traffic.operations}; {traffic.uploads}; {traffic.downloads}"
    rows = [
        [f"one {SIDE}³ of `pyramid`: launches; uploads; blocking downloads", sampling],
        ["its work on the host, over the CPU path's time", f"{100 * on_host / on_cpu:.1f} %"],
        ["its memory on the device", f"{(traffic.peak - held) / SIDE**3:.1f} bytes a voxel"],
        [
            "one training step: launches; uploads; blocking downloads",
            f"{step.launches}; {step.uploads}; {step.downloads}",
        ],
    ]

    traffic.clear()
    host_cuda.MOST_LAUNCHES, start = 2, time.perf_counter()  # The host reads only the top level's result.
    pyramid.draw(spec, 0)
    alone, host_cuda.MOST_LAUNCHES = time.perf_counter() - start - traffic.seconds, np.inf
    rows.insert(2, ["the same, with the kernels below the top left out", f"{100 * alone / on_cpu:.1f} %"])

    traffic.clear()
    short = annealer.settings.model_copy(update={"lags": 8, "trials": 20_000})
    annealer.settings = annealer.settings.model_copy(update={"max_seconds": 1e-9})
    annealer.draw(spec, 0)
    blocks = dict(traffic.launches)
    rows.append(
        [
            f"blocks on one annealed {SIDE}³: measuring trials; judging them",
            f"{blocks['measure']}; {blocks['judge']}",
        ]
    )

    for device, moves in (("cuda", 64), ("cpu", 1)):
        small, annealer.settings = (
            SampleSpec((40,) * 3, device=device),
            short.model_copy(update={"moves": moves}),
        )
        annealer.draw(small, 0)
        trials, energy = min(small.tracker.history["energy/sample_000"], key=lambda point: point[1])
        rows.append(
            [
                f"an annealed 40³ with 8 lags, {device}, `moves={moves}`: least energy; trials",
                f"{energy:.1e}; {trials:,}",
            ]
        )

    slab = move(np.tile(pores("berea")[:10], (1, 3, 3)))
    traffic.clear()
    held = traffic.held
    transform_on_device(slab, np.ones(3), periodic=True)
    rows.append(
        [
            f"the distance transform of {'×'.join(map(str, slab.shape))}",
            f"{(traffic.peak - held) / slab.size:.0f} bytes a voxel",
        ]
    )
    publish("gpu_counts", ["Berea, with no GPU", "counted"], rows)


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
    "`recon run berea.tif n=8 shape=256`, whole": (
        lambda: _command("run", image_path("berea"), "n=8", "shape=256", out=RUN),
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
        main(counts, speed)
