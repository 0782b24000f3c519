"""Tables of generated images: a model between its conditions, and the memory that many images take."""

from pathlib import Path

import numpy as np
from harness import OUTPUTS, kept, main, publish, run_once
from scipy import spatial

import recon
from recon.storage import write_csv

RADII, SIDE, COPIES = 5 * 2 ** np.linspace(0, 1, 5), 256, 6


def discs(radius: float, rng: np.random.Generator) -> np.ndarray:
    """Overlapping ones. The larger they are, the more they cover: from 30 to 40 %."""
    box, share = SIDE + 2 * radius, 0.2 + 0.02 * radius
    centres = box * rng.random((round(-np.log(1 - share) * box**2 / (np.pi * radius**2)), 2)) - radius
    distances = spatial.KDTree(centres).query(np.argwhere(np.ones((SIDE, SIDE))))[0]
    return (distances < np.quantile(distances, share)).reshape(SIDE, SIDE).view(np.uint8)


def table_of(name: str, copies: int) -> Path:
    folder, rng = OUTPUTS / "tables", np.random.default_rng(0)
    rows = [
        (f"{name}/{k}_{copy}.png", round(radius, 2), "test" if k == 2 else "train")
        for k, radius in enumerate(RADII)
        for copy in range(copies)
    ]
    for path, radius, _ in rows if not (folder / f"{name}.csv").exists() else ():
        recon.write(folder / path, discs(radius, rng))
    write_csv(folder / f"{name}.csv", ["path", "radius", "split"], rows)
    return folder / f"{name}.csv"


def series() -> None:
    def figures(masks: list) -> np.ndarray:
        """The mean chord and the fraction."""
        walls = np.mean([np.diff(mask, axis=axis).mean() for mask in masks for axis in (0, 1)])
        return np.array([2 * np.mean(masks) / walls, np.mean(masks)])

    model = recon.load_model(kept("fit", table_of("series", COPIES), "phase=1")[0] / "model.safetensors")
    rng, rows = np.random.default_rng(1), []
    for k, radius in enumerate(RADII.round(2)):
        real, samples = (
            [discs(radius, rng) for _ in range(24)],
            model.sample(16, condition={"radius": radius}),
        )
        truth = figures([image > 0 for image in real])
        errors = 100 * (figures([sample.mask(1) for sample in samples]) / truth - 1)
        shapes = recon.compare(real, samples, phase=1).verdict["shapes"]["samples"]
        label = f"{radius:g}" + ", held out" * (k == 2)
        rows.append([label, f"{truth[0]:.1f}", *(f"{error:+.1f}" for error in errors), f"{shapes:.0f}"])
    header = ["radius", "mean chord", "its error (%)", "error of the fraction (%)", "shapes"]
    publish("conditions", header, rows, measured=False)


def memory() -> None:
    tables = [table_of(f"many_{count}", count // 4) for count in (100, 1000)]  # One in five is held out.
    rows = [
        [f"`{words}`", *(f"{run_once('fit', table, 'phase=1', *words.split()).gib:.2f}" for table in tables)]
        for words in ("method=flow method.steps=20", "method=pyramid method.steps=20", "method=grf")
    ]
    publish("dataset_memory", ["peak GiB of a fit", "100 images of 256²", "1,000"], rows, measured=False)


if __name__ == "__main__":
    main(series, memory)
