"""Fitting, sampling and scoring with `recon.compare`."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from harness import OUTPUTS, PHASES, image_path, kept

import recon
from recon import transport
from recon.evaluation.subvolumes import halves, windows

ERRORS = ["fraction", "S2", "C2", "L"]
SOLVED = 8  # Samples, and as many real windows, behind a figure of transport.


def noted(note: Path, work: Callable[[], Any]) -> Any:
    """The result of `work`, kept in the file `note`."""
    if not note.exists():
        note.parent.mkdir(parents=True, exist_ok=True)
        note.write_text(json.dumps(work()))
    return json.loads(note.read_text())


def scores(reference: Path, samples: Sequence[Path], phase: int) -> dict[str, Any]:
    """Errors in percent, the copy score, and pairs of the samples' count and the real one."""
    found = recon.compare(
        reference, samples, phase=phase, descriptors="c2", properties=[], read={"outside": "none"}
    )
    content = found.to_dict()
    counts = content["topology"]
    pairs = {name: [counts[name]["samples"], counts[name]["reference"]] for name in ("euler", "specks")}
    return (
        {f"{name}_error": error for name, error in found.errors.items()}
        | pairs
        | {name: round(content[name] or 0, 2) for name in ("copy_score", "copy_floor")}
        | {name: found.verdict[name]["samples"] for name in ("walls", "shapes")}
        | {"scatter": found.verdict["fraction"]["spread_ratio"]}
    )


@dataclass(frozen=True)
class Trial:
    """The samples under `folder`, as images of one phase of `reference`."""

    reference: Path
    phase: int
    folder: Path
    model: Path | None = None
    fit_seconds: float = np.nan
    sample_seconds: float = np.nan  # For one sample.
    gib: float = np.nan

    @property
    def samples(self) -> list[Path]:
        return sorted(self.folder.glob("samples/*.tif"))

    @property
    def speed(self) -> float:
        """In million voxels a second."""
        return float(np.prod(recon.read(self.samples[0]).shape)) / self.sample_seconds / 1e6

    @property
    def score(self) -> dict[str, Any]:
        return noted(
            self.folder / f"scores-{self.phase}.json",
            lambda: scores(self.reference, self.samples, self.phase),
        )

    def errors(self, *names: str) -> list[str]:
        return median_errors([self], *names)


def median(trials: Sequence[Trial], figure: str) -> Any:
    return np.median([found.score[figure] for found in trials], axis=0)


def median_errors(trials: Sequence[Trial], *names: str) -> list[str]:
    names = names or ("fraction", "s2", "c2", "lineal_path")
    return [f"{median(trials, f'{name}_error'):.1f}" for name in names]


def classified(found: Trial) -> list[str]:
    """The classifiers' scores for walls and for shapes."""
    return [f"{found.score[name]:.0f}" for name in ("walls", "shapes")]


def topology(trials: Sequence[Trial]) -> list[str]:
    """The Euler characteristic and the specks, each beside the real one, and the copy score."""
    pairs = ["{:.0f} / {:.0f}".format(*median(trials, figure)) for figure in ("euler", "specks")]
    return [*pairs, f"{median(trials, 'copy_score'):.2f}"]


def trial(image: str, fit: str, sample: str) -> Trial:
    """`fit` and `sample` are the words of those commands."""
    fitted, fit_record = kept("fit", image_path(image), *fit.split())
    model = fitted / "model.safetensors"
    folder, record = kept("sample", model, *sample.split())
    found = Trial(image_path(image), PHASES[image], folder, model, fit_record["seconds"]["fit"])
    return replace(found, sample_seconds=record["seconds"]["sample"] / len(found.samples), gib=record["gib"])


def real_floor(name: str, side: int | None, count: int = 16, seed: int = 0) -> Trial:
    """Random crops of the real image as its samples or, with no `side`, one half as the other's."""
    image, folder = recon.read(image_path(name)), OUTPUTS / f"real-{name}-{side}-{count}-{seed}"
    if side is None:
        first, *pieces = halves(image)
        reference = recon.write(folder / "reference.tif", first)
    else:
        corners = np.random.default_rng(seed).integers(
            np.array(image.shape) - side + 1, size=(count, image.ndim)
        )
        reference, pieces = image_path(name), [image[tuple(map(slice, at, at + side))] for at in corners]
    for k, piece in enumerate(pieces):
        if not (path := folder / f"samples/{k:03}.tif").exists():
            recon.write(path, piece)
    return Trial(reference, PHASES[name], folder)


def transport_of(
    found: Trial, figure: str, axes: str, count: int = SOLVED, most_windows: int = SOLVED
) -> tuple[np.ndarray, np.ndarray]:
    """The mean `figure` along each axis: of the first samples, and of real windows of their size.

    Tortuosity is the mean fraction over the mean diffusivity, so that a blocked sample counts.
    """

    def mean(images: list[recon.Microstructure]) -> list[float]:
        masks = [image.mask(found.phase) for image in images]
        if figure == "permeability":
            return np.mean(
                [[*transport.permeability(mask, axes, device="auto").values()] for mask in masks], axis=0
            ).tolist()
        factors = [[*transport.formation_factor(mask, axes, device="auto").values()] for mask in masks]
        diffusivity = np.mean([[1 / f if f else 0 for f in row] for row in factors], axis=0)
        return (np.mean([mask.mean() for mask in masks]) / diffusivity).tolist()

    samples, name = [recon.read(path) for path in found.samples[:count]], f"{figure}-{axes}-{found.phase}"
    real = windows(recon.read(found.reference), samples[0].shape, most_windows)
    ours = noted(found.folder / f"{name}-{count}.json", lambda: mean(samples))
    theirs = noted(
        OUTPUTS / f"real-{found.reference.stem}-{real[0].shape[0]}-{name}-{len(real)}.json",
        lambda: mean(real),
    )
    return np.array(ours), np.array(theirs)


def transport_errors(found: Trial, figure: str, axes: str = "zyx", count: int = SOLVED) -> str:
    """In percent, by axis."""
    ours, theirs = transport_of(found, figure, axes, count)
    return ", ".join(
        f"{error:+.0f}" if np.isfinite(error) else "no path" for error in 100 * (ours / theirs - 1)
    )
