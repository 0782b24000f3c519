"""Speed beside other tools, in one run on the same cores."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import tifffile
from harness import ROOT, cost_of, image_path, last_release, main, pores, publish, run, run_once, warm
from peers import peer
from skimage.measure import euler_number

import recon
from recon import descriptors as d
from recon import transport
from recon.methods.core.sample_spec import SampleSpec

PATIENCE = 90.0  # Seconds that poromics is given. It needs several minutes.


def descriptors() -> None:
    mask = pores("berea", 256)
    theirs = peer(
        "porespy",
        """
        import porespy as ps
        jobs = {
            "radial S2": ps.metrics.two_point_correlation,
            "lineal path": lambda m: [
                ps.metrics.lineal_path_distribution(ps.filters.distance_transform_lin(m, a, "forward"))
                for a in range(3)
            ],
            "chord lengths": lambda m: [
                ps.metrics.chord_length_distribution(ps.filters.apply_chords(m, axis=a)) for a in range(3)
            ],
            "local thickness": ps.filters.local_thickness,
        }
        result = {}
        for name, job in jobs.items():
            job(mask[:48, :48, :48].copy())
            result[name] = timed(lambda: job(mask))[0]
        """,
        mask=mask,
    )
    ours = {
        "radial S2": d.s2_radial,
        "lineal path": d.lineal_path,
        "chord lengths": d.chords,
        "local thickness": d.local_thickness,
    }
    rows = [
        [name, warm(lambda job=job: job(mask))[0], "PoreSpy 3.2", theirs[name]] for name, job in ours.items()
    ]
    rows.append(
        [
            "four Minkowski functionals",
            warm(lambda: d.minkowski(mask))[0],
            "scikit-image's Euler number",
            warm(lambda: euler_number(mask, 1))[0],
        ]
    )
    rows = [[*row, f"{row[3] / row[1]:.1f}×"] for row in rows]
    path = str(image_path("berea"))
    code = f"import recon; recon.descriptors.s2_radial(recon.read({path!r}, crop=256).mask(0))"
    rows[0][0] += f" ({cost_of(sys.executable, '-c', code).gib:.2f} GiB for the process)"
    run_once("describe", "example:electrode")
    rows.append(
        [
            "`recon describe`, all 400³, whole process",
            run_once("describe", image_path("berea")).seconds,
            "",
            "",
            "",
        ]
    )
    publish("descriptors", ["job", "recon (s)", "peer", "peer (s)", "ratio"], rows)


TAUFACTOR = """
    import taufactor
    def solve(m):
        solver = taufactor.Solver(m.astype(np.uint8), device="cpu")
        solver.solve(verbose=False)
        return float(np.ravel(solver.tau)[0])
    solve(mask[:48, :48, :48])
    result = timed(lambda: solve(mask))
"""
OPENIMPALA = """
    # The wheel has no MPI daemon.
    os.environ.update(OMPI_MCA_ess_singleton_isolated="1", OMPI_MCA_btl="self")
    import openimpala
    keys = dict(phase=1, direction="z", solver="bicgstab", preconditioner="pfmg", max_grid_size=len(mask))
    with openimpala.Session():
        result = timed(lambda: openimpala.tortuosity(mask.astype(np.int32), **keys).tortuosity)
"""


def diffusion() -> None:
    rows = []
    for side in (128, 256):
        mask = pores("berea", side)
        found = {
            "recon": warm(lambda mask=mask: transport.tortuosity(mask, "z")["z"]),
            "recon, to 10⁻⁹": warm(lambda m=mask: transport.diffuse(m, "z", tolerance=1e-9).tortuosity, 1),
            "TauFactor 1.2.1": peer("taufactor", TAUFACTOR, mask=mask),
        }
        if side == 128:
            found["OpenImpala 4.4.9, to 10⁻⁹"] = peer("openimpala", OPENIMPALA, mask=mask)
        for name, (seconds, tau) in found.items():
            rows.append([f"{side}³", name, f"{tau:.4f}", seconds, f"{seconds / found['recon'][0]:.1f}×"])
    whole = run_once("transport", image_path("berea"))
    rows.append(["400³, three axes", f"recon, whole process ({whole.gib:.1f} GiB)", "", whole.seconds, ""])
    publish("diffusion", ["Berea, along z", "solver", "τ", "seconds", "ratio"], rows)


def flow() -> None:
    mask = pores("berea", 96)
    transport.flow(mask[:32, :32, :32], "z", "lbm")
    seconds, stokes = warm(lambda: transport.flow(mask, "z"))
    rows = [["recon, Stokes", stokes.permeability, seconds]]
    walled = np.pad(mask, ((0, 0), (1, 1), (1, 1)))
    for name, image, solver in (
        ("lattice Boltzmann", mask, "lbm"),
        ("Stokes, with solid side walls", walled, "stokes"),
        ("Stokes, 192³", pores("berea", 192), "stokes"),
    ):
        start = time.perf_counter()
        found = transport.flow(image, "z", solver).permeability * (
            walled.size / mask.size if image is walled else 1
        )
        rows.append([f"recon, {name}", found, time.perf_counter() - start])
    code = """
        import poromics, threading
        def solve(image):
            return float(poromics.permeability_lbm(image, axis=0, voxel_size=1.0, verbose=False).k)
        def give_up():
            with open("result.json", "w") as file:
                json.dump([float(patience), None], file)
            os._exit(0)
        threading.Timer(float(patience), give_up).start()
        with open("result.json", "w") as file:
            json.dump(timed(lambda: solve(mask)), file)
        os._exit(0)
    """
    their_seconds, theirs = peer("poromics", code, mask=mask, patience=np.array(PATIENCE))
    ratio = f"{'' if theirs else 'over '}{their_seconds / seconds:.0f}× our Stokes"
    rows.append([f"poromics 0.0.8 ({ratio})", theirs or "stopped before it converged", their_seconds])
    publish("flow", ["Berea 96³ along z", "permeability (voxel²)", "seconds"], rows)


def annealing() -> None:
    rows = []
    for name, shape, keys in (
        ("berea", (128,) * 3, {"directions": "axes"}),
        ("sandstone-2d", (200, 200), {"directions": "axes"}),
    ):
        model = recon.fit(image_path(name), "anneal", **keys)
        model.sample(1, 8)
        request, start = SampleSpec(shape), time.perf_counter()
        model.draw(request, 0)
        seconds, (trials, energy) = (
            time.perf_counter() - start,
            request.tracker.history["energy/sample_000"][-1],
        )
        rows.append([f"{name}, {'×'.join(map(str, shape))}", trials / seconds, f"{energy:.1e}", seconds])
    code = """
        import mcrpy
        from mcrpy.optimizers.SimulatedAnnealing import SimulatedAnnealing
        times, step = [], SimulatedAnnealing.step
        SimulatedAnnealing.step = lambda self: times.append(timed(lambda: step(self))[0])
        kinds = dict(descriptor_types=["FFTCorrelations", "VolumeFractions"])
        kinds |= dict(use_multiphase=False, use_multigrid_descriptor=False)
        image = mcrpy.Microstructure(mask.astype(np.int8), use_multiphase=False)
        wanted = mcrpy.characterize(image, mcrpy.CharacterizationSettings(**kinds))
        kinds |= dict(optimizer_type="SimulatedAnnealing", max_iter=200, descriptor_weights=[1.0, 1.0])
        settings = mcrpy.ReconstructionSettings(convergence_data_steps=999, **kinds)
        mcrpy.reconstruct(wanted, (200, 200), settings=settings)
        result = 1 / float(np.median(times))
    """
    theirs = peer("mcrpy", code, mask=pores("sandstone-2d", 200))
    rows.append([f"MCRpy 0.2.0, 200×200, on S2 by FFT ({rows[1][1] / theirs:,.0f}× slower)", theirs, "", ""])
    publish(
        "annealing",
        ["S2 and L along the axes, 32 lags, one core", "swaps a second", "final E", "seconds"],
        rows,
    )


def reading() -> None:
    data, rows = np.asarray(recon.read(image_path("berea"))), []
    with tempfile.TemporaryDirectory() as folder:
        plain, raw = Path(folder, "plain.tif"), Path(folder, "cube.raw")
        tifffile.imwrite(plain, data, imagej=True)
        data.tofile(raw)
        bare = {
            "zlib TIFF": (image_path("berea"), tifffile.imread),
            "plain TIFF": (plain, tifffile.imread),
            "raw": (raw, lambda path: np.fromfile(path, np.uint8)),
        }
        for name, (path, library) in bare.items():
            ours, theirs = (warm(lambda f=f, path=path: f(path), 7)[0] for f in (recon.read, library))
            rows.append([name, 1000 * ours, 1000 * theirs, f"{ours / theirs:.2f}×"])
    publish("reading", ["400³", "`recon.read` (ms)", "bare library call (ms)", "ratio"], rows)


def commands() -> None:
    refusal = run("run", image_path("berea"), "shape=100000", expected_status=2)
    rows = [
        ["`recon --help`", run("--help").seconds],
        ["a mistyped key", run("run", "example:sandstone", "shpe=3", expected_status=2).seconds],
        ["a missing file", run("run", "nothing.tif", expected_status=2).seconds],
        [f"`shape=100000` refused, in {1024 * refusal.gib:.0f} MiB", refusal.seconds],
        ["`recon run example:sandstone`", run_once("run", "example:sandstone").seconds],
    ]
    publish("commands", ["whole process", "seconds"], rows)


def against_release() -> None:
    fit = "import recon, sys; recon.{}(recon.read(sys.argv[1], crop=96), method={})"
    jobs = {
        "`recon --help`": (40, "-m", "recon", "--help"),
        "`pyramid`": (3, "-c", fit.format("fit", "'pyramid', steps=150, calibration_rounds=2")),
        "`ssae`": (3, "-c", fit.format("fit", "'ssae', steps=1000, calibration_rounds=0")),
        "`dcgan`": (3, "-c", fit.format("fit", "'dcgan', steps=60")),
        "`lssr`": (3, "-c", fit.format("fit_upscaler", "'lssr', steps=150, pairs=5000")),
    }
    rows = []
    for name, (repeats, *words) in jobs.items():
        seconds: dict[Path, list[float]] = {ROOT: [], last_release(): []}
        for checkout in repeats * list(seconds):
            with mock.patch.dict(os.environ, PYTHONPATH=str(checkout)):
                seconds[checkout].append(cost_of(sys.executable, "-P", *words, image_path("berea")).seconds)
        now, then = map(min, seconds.values())
        rows.append([name, now, then, f"{now / then:.2f}"])
    publish(
        "against_release", ["whole process; short fits of Berea 96³", "seconds", "dd9b1d4", "ratio"], rows
    )


def sweeps() -> None:
    words, rows = ["run", image_path("sandstone-2d"), "-m", "method=anneal", "n=1"], []
    run_once(*words)  # Compiles the kernels.
    for jobs in (4, 8):
        seeds = f"seed=range({jobs})"
        with mock.patch.dict(os.environ, OMP_NUM_THREADS="1"):
            serial = run_once(*words, seeds).seconds
        parallel = run_once(*words, seeds, "hydra/launcher=joblib").seconds
        rows.append(
            [f"`anneal` on sandstone-2d, {jobs} seeds", serial, parallel, f"{serial / parallel:.2f}×"]
        )
    publish("sweeps", ["single-threaded jobs", "one by one (s)", "joblib (s)", "ratio"], rows)


def busy() -> None:
    import lightning.pytorch  # noqa: F401  # As in a program that has imported torch first.

    image, rows = recon.read(image_path("berea"), crop=96), []
    for method, keys in (
        ("pyramid", {"steps": 100, "calibration_rounds": 2}),
        ("ssae", {"steps": 400, "calibration_rounds": 0}),
        ("dcgan", {"steps": 25}),
    ):
        seconds = []
        for count in range(3):
            loops = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(count)]
            try:
                seconds.append(warm(lambda m=method, keys=keys: recon.fit(image, m, **keys), 1)[0])
            finally:
                for loop in loops:
                    loop.kill()
                    loop.wait()
        rows.append([f"`{method}`", seconds[0], *(f"{each / seconds[0]:.1f}×" for each in seconds[1:])])
    publish("busy", ["a short fit of Berea 96³", "idle (s)", "beside one busy loop", "beside two"], rows)


if __name__ == "__main__":
    main(descriptors, diffusion, flow, annealing, reading, commands, sweeps, busy, against_release)
