"""What a GPU is asked to do, counted without one, and its speed where there is one.

`counts` runs the CUDA sources' host build in CuPy's place, and training on torch's `meta` device.
`speed` needs a GPU.
"""

import sys
import time

import numpy as np
import pytest
from harness import ROOT, image_path, kept, main, pores, publish, warm
from peers import peer

import recon
from recon import transport
from recon.kernels.descriptors.distances import transform_on_device
from recon.methods.core.sample_spec import SampleSpec
from recon.modules import PyramidLevelModule, PyramidLevels
from recon.resources import usable_gpus

sys.path.append(str(ROOT))
from tests import host_cuda, meta_device

SIDE = 192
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
    if not usable_gpus(1):
        sys.exit("This table needs a GPU.")
    mask, image = pores("berea", 256), recon.read(image_path("berea"), crop=256)
    pyramid, annealer = model_of("pyramid"), model_of("anneal")
    works = {
        "`pyramid`: a fit": lambda device: recon.fit(image, device=device),
        "`pyramid`: one 256³": lambda device: pyramid.sample(1, 256, device=device),
        "`anneal`: one 128³": lambda device: annealer.sample(1, 128, device=device),
        "`describe`": lambda device: recon.describe(image, device=device),
        "tortuosity along z": lambda device: transport.tortuosity(mask, "z", device=device),
        "permeability along z": lambda device: transport.permeability(mask, "z", device=device),
    }
    rows = [
        [name, *(warm(lambda work=work, device=device: work(device), 1)[0] for device in ("cuda", "cpu"))]
        for name, work in works.items()
    ]
    (seconds, theirs), ours = peer("taufactor", TAUFACTOR, mask=mask), transport.tortuosity(mask, "z")["z"]
    rows.append([f"TauFactor's tortuosity ({theirs:.3f}, and ours {ours:.3f})", seconds, ""])
    publish("gpu_speed", ["Berea, 256³", "GPU (s)", "CPU (s)"], rows)


if __name__ == "__main__":
    main(counts, speed)
