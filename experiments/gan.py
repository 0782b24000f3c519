"""The DCGAN beside its paper (Mosser, Dubrule and Blunt, 2018), and SliceGAN."""

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas
from harness import OUTPUTS, PHASES, image_path, kept, main, publish
from judging import Trial, classified, noted, trial

import recon
from recon import descriptors, transport
from recon.evaluation.measures.speeds import kolmogorov_smirnov
from recon.evaluation.subvolumes import windows

SIDE, SAMPLES, WINDOWS = 128, 32, 27
# The Minkowski functionals, and what the paper found for each.
FUNCTIONALS = {
    "fraction": ("porosity†", "agrees"),
    "surface_density": ("surface†", "agrees"),
    "mean_curvature_density": ("mean curvature", "agrees"),
    "euler_density": ("Euler characteristic", "20 % off"),
}


def fitted(name: str, seed: int) -> Trial:
    return trial(name, f"method=dcgan seed={seed}", f"n={SAMPLES} shape={SIDE} seed={seed}")


def masks_of(name: str, found: Trial | None) -> list[np.ndarray]:
    """The pores of a fit's samples or, with none, of evenly spread real windows, which overlap by half."""
    real = None if found else windows(recon.read(image_path(name)), (SIDE,) * 3, WINDOWS)
    return [image.mask(PHASES[name]) for image in real or map(recon.read, found.samples)]


def solved(name: str, found: Trial | None, figure: str, axis: str) -> list[Any]:
    """For each image: its fraction and conductivity, or its permeability and histogram of speeds."""

    def solve(mask: np.ndarray) -> dict[str, Any]:
        if figure == "diffusion":
            return {"fraction": mask.mean(), "conductivity": transport.diffuse(mask, axis).conductivity}
        flow = transport.flow(mask, axis, fields=True)
        density = transport.speed_histogram(flow.velocity)["density"].tolist() if flow.percolates else None
        return {"permeability": flow.permeability or 0, "density": density}

    folder: Path = found.folder if found else OUTPUTS / f"real-{name}-windows"
    masks = masks_of(name, found)
    return [noted(folder / f"{figure}-{axis}-{k}.json", lambda m=m: solve(m)) for k, m in enumerate(masks)]


def column(rows: list[Any], key: str) -> np.ndarray:
    return np.array([row[key] for row in rows])


def against(ours: np.ndarray, real: np.ndarray) -> str:
    """The error of the mean in percent, and two standard errors of the samples' mean."""
    ratios = 100 * ours / real.mean()
    return f"{ratios.mean() - 100:+.0f} (±{2 * ratios.std(ddof=1) / len(ratios) ** 0.5:.0f})"


def seeds() -> None:
    def tortuosity(rows: list[Any]) -> float:
        return column(rows, "fraction").mean() / column(rows, "conductivity").mean()

    rows = []
    for name in ("berea", "ketton"):
        for seed in range(3):
            found = fitted(name, seed)
            ours, real = (
                [tortuosity(solved(name, f, "diffusion", axis)) for axis in "zyx"] for f in (found, None)
            )
            flows = (column(solved(name, f, "flow", "z"), "permeability") for f in (found, None))
            errors = ", ".join(f"{100 * (a / b - 1):+.0f}" for a, b in zip(ours, real, strict=True))
            curves = found.errors("fraction", "s2", "lineal_path")
            rows.append([f"{name}, seed {seed}", *curves, errors, against(*flows), found.score["copy_score"]])
    header = ["fraction†", "S2†", "L†", "tortuosity z, y, x†", "permeability z", "copy score"]
    publish("gan_seeds", [f"{SAMPLES} samples of {SIDE}³", *header], rows)


def ketton() -> None:
    def row(label: str, ours: np.ndarray, real: np.ndarray, paper: str) -> list[str]:
        return [label, against(ours, real), f"{ours.std(ddof=1) / real.std(ddof=1):.2f}", paper]

    sides = (fitted("ketton", 0), None)
    masks = [masks_of("ketton", side) for side in sides]
    ours, real = (
        np.array([np.mean([*descriptors.s2(m, 48).values()], axis=0) for m in each]) for each in masks
    )
    within = np.mean(np.abs(ours.mean(0) - real.mean(0)) <= real.std(0))
    spread = np.mean(ours.std(0, ddof=1) / real.std(0, ddof=1))
    rows = [
        ["S2†, lags to 48", f"{100 * within:.0f} % of lags within one real SD", f"{spread:.2f}", "agrees"]
    ]
    functionals = [[descriptors.minkowski(mask) for mask in each] for each in masks]
    for key, (label, paper) in FUNCTIONALS.items():
        rows.append(row(label, *(column(each, key) for each in functionals), paper))
    speeds = [], []
    for axis in "zyx":
        flows = [solved("ketton", side, "flow", axis) for side in sides]
        rows.append(row(f"permeability {axis}", *(column(each, "permeability") for each in flows), "agrees"))
        for side, each in zip(speeds, flows, strict=True):
            side += [{axis: flow} for flow in each if flow["density"]]
    distances = ", ".join(f"{distance:.2f}" for distance in kolmogorov_smirnov(speeds)["by_axis"].values())
    rows.append(["speeds z, y, x: Kolmogorov-Smirnov distance", distances, "", "0.07, 0.09, 0.09"])
    publish(
        "gan_ketton", ["Ketton, seed 0", "error of the mean (%)", "spread over the real", "the paper"], rows
    )


def others() -> None:
    found = trial("sandstone-2d", "method=slicegan", "n=4 shape=[64,64,64]")
    rows = [["`slicegan`, sandstone-2d, four samples of 64³", *found.errors("fraction", "s2", "lineal_path")]]
    folder, _ = kept("run", image_path("sand-grey"), "method=dcgan", "n=4")
    metrics = json.loads((folder / "metrics.json").read_text())
    errors = [f"{metrics['errors'][name]:.1f}" for name in ("fraction", "s2", "lineal_path")]
    rows.append(["`dcgan`, sand-grey, four samples, by `recon compare`", *errors])
    publish("gan", ["", "fraction†", "S2†", "L†"], rows)


def paper() -> None:
    """The first fifth of the paper's training, in 2D, with the noise falling as it does in the whole."""
    words = "experiment=dcgan_paper trainer.precision=bf16-mixed"
    found = trial("sandstone-2d", f"{words} method.steps=3000 method.noise_share=9.09", "n=16 shape=256")
    step = (
        kept("fit", image_path("sandstone-2d"), *words.split(), "method.steps=30")[1]["seconds"]["train"] / 30
    )
    log = pandas.read_csv(found.model.with_name("log.csv")).pivot_table("value", "step", "name").dropna()
    errors = log[[f"gan/{name}_error" for name in ("s2", "lineal_path")]]
    rows = [
        [f"{at:,} steps", f"{at * step / 60:.0f}", "set", *(f"{error:.1f}" for error in row), "", ""]
        for at, *row in errors.itertuples()
        if at == 250 or at % 500 == 0
    ]
    default = trial("sandstone-2d", "method=dcgan", "n=16 shape=256")
    for label, each, seconds, mark in (
        ("the last, 16 samples", found, 3000 * step, ""),
        ("`method=dcgan`, 16 samples", default, default.fit_seconds, "†"),
    ):
        cells = (error + mark for error in each.errors("fraction", "s2", "lineal_path"))
        rows.append([label, f"{seconds / 60:.0f}", *cells, *classified(each)])
    publish("gan_paper", ["sandstone-2d", "minutes", "fraction", "S2", "L", "walls", "shapes"], rows)


def limits() -> None:
    real, known = np.asarray(recon.read(image_path("berea"), crop=64)), np.ones((64,) * 3, np.uint8)
    for axis in range(3):
        np.moveaxis(known, axis, 0)[32] = np.moveaxis(real, axis, 0)[32]
    with tempfile.TemporaryDirectory() as folder:
        path = recon.write(f"{folder}/planes.tif", known)
        model = fitted("berea", 0).model
        recon_log = kept("sample", model, "n=1", known=path)[0] / "log.csv"
    words = ["experiment=dcgan_paper", "method.steps=1", "method.batch=2", "trainer.precision=32-true"]
    paper = kept("fit", image_path("sand-grey"), *words)[0] / "model.safetensors"
    large = kept("sample", paper, "n=1", "shape=450")[1]
    rows = [
        [
            "three planes of Berea in 64³: known voxels honoured before any overwrite",
            f"{100 * float(recon_log.read_text().split(',')[-1]):.1f} %",
        ],
        [
            "one sample of 450³ from the paper's network",
            f"{large['gib']:.1f} GiB, {large['seconds']['sample']:.0f} s",
        ],
    ]
    publish("gan_limits", ["", "measured"], rows)


if __name__ == "__main__":
    main(seeds, ketton, others, paper, limits)
