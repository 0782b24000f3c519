"""The default method beside other pieces of the same material."""

from dataclasses import replace

import numpy as np
from harness import PHASES, image_path, kept, main, pores, publish
from judging import ERRORS, Trial, median, median_errors, real_floor, topology, transport_of, trial

import recon

SEEDS = (0, 1, 2)
VOLUMES = ("berea", "ketton", "separator", "nmc")
LARGE = ("berea", "separator")  # In the others, any two crops of 192³ overlap too much to show chance.
SLICES = ("sandstone-2d", "carbonate-2d", "copolymer-2d", "composite-2d", "sofc-2d", "strebelle-2d")
CURVES = ("fraction", "s2", "c2", "lineal_path", "surface")
METHOD = "method=pyramid"


def ensembles(name: str, words: str) -> list[Trial]:
    """Of one fit, with each seed."""
    return [trial(name, METHOD, f"{words} seed={seed}") for seed in SEEDS]


def volumes() -> None:
    rows = []
    for name in VOLUMES:
        trials = ensembles(name, "n=16 shape=192")
        for phase in (0, 1, 2) if name == "nmc" else (PHASES[name],):
            own = [replace(found, phase=phase) for found in trials]
            cost = [own[0].fit_seconds, np.median([found.speed for found in own])]
            *counts, copies = topology(own)
            copies += f" / {replace(real_floor(name, None), phase=phase).score['copy_score']:.2f}"
            rows.append([f"{name}, phase {phase}", *median_errors(own, *CURVES), *counts, copies, *cost])
        if name in LARGE:
            crops = [real_floor(name, 192, seed=seed) for seed in SEEDS]
            rows.append([f"*{name}, real crops*", *median_errors(crops, *CURVES), *topology(crops), "", ""])
    header = [
        *ERRORS,
        "surface",
        "Euler / real",
        "specks / real",
        "copy score / real halves",
        "fit (s)",
        "million voxels/s",
    ]
    publish("pyramid", ["16 samples of 192³", *header], rows)


def beside(ours: np.ndarray, theirs: np.ndarray) -> list[str]:
    """Two figures by axis, and the error in percent."""
    errors = ", ".join(f"{error:+.0f}" for error in 100 * (ours / theirs - 1))
    return [*(", ".join(f"{value:.2f}" for value in side) for side in (ours, theirs)), errors]


def conduction() -> None:
    rows = []
    for name in VOLUMES:
        found = trial(name, METHOD, "n=16 shape=192 seed=0")
        tortuosity = transport_of(found, "tortuosity", "zyx", 16)
        small = found if name == "berea" else trial(name, METHOD, "n=8 shape=96")
        (ours,), (theirs,) = transport_of(small, "permeability", "z")
        permeability = f"{ours:.3g} / {theirs:.3g} ({100 * (ours / theirs - 1):+.0f} %)"
        rows.append([name, *beside(*tortuosity), permeability])
        if name == "separator":  # A few holes in its sheets set its tortuosity, so chance is large.
            crops = [transport_of(real_floor(name, 192, seed=s), "tortuosity", "zyx", 16) for s in SEEDS]
            rows.append([f"*{name}, real crops*", *beside(*np.median(crops, axis=0)), ""])
    header = ["pores", "tortuosity z, y, x", "of real windows", "error (%)", "permeability z / real (voxel²)"]
    publish("pyramid_transport", header, rows)


def slices() -> None:
    rows = []
    for name in SLICES:
        trials = ensembles(name, "n=30 shape=256")
        copies = f"{median(trials, 'copy_score')} / {real_floor(name, None).score['copy_score']}"
        rows.append([name, *median_errors(trials), copies, trials[0].fit_seconds])
    publish("pyramid_2d", ["30 samples of 256²", *ERRORS, "copy score / real halves", "fit (s)"], rows)


def options() -> None:
    exact = trial("berea", METHOD, "n=16 shape=192 fraction=exact")
    lower = trial("berea", METHOD, "n=2 shape=192 fraction=0.15")
    small = trial("berea", METHOD, "n=48 shape=96")
    large = kept("sample", exact.model, "n=1", "shape=512")[1]
    real, rng = pores("berea"), np.random.default_rng(0)
    corners = rng.integers(np.array(real.shape) - 95, size=(400, 3))
    spread = np.std([real[tuple(map(slice, at, at + 96))].mean() for at in corners])

    def fractions(found: Trial) -> list[float]:
        return [recon.read(path).mask(found.phase).mean() for path in found.samples]

    rows = [
        ["`fraction=exact`: errors of fraction, S2, C2, L (%)", ", ".join(exact.errors())],
        ["`fraction=0.15`: the samples' fractions", ", ".join(f"{value:.5f}" for value in fractions(lower))],
        [
            "standard deviation of the fraction at 96³ / real",
            f"{np.std(fractions(small)):.4f} / {spread:.4f}",
        ],
        ["one sample of 512³", f"{large['seconds']['sample']:.0f} s, {large['gib']:.1f} GiB"],
    ]
    publish("pyramid_options", [image_path("berea").stem, "measured"], rows)


def qualities() -> None:
    rows = []
    for quality, word in (
        ("draft", " method.quality=draft"),
        ("standard", ""),
        ("best", " method.quality=best"),
    ):
        found = trial("carbonate-2d", METHOD + word, "n=30 shape=256 seed=0")
        rows.append([f"`{quality}`", *found.errors(*CURVES), *topology([found])[:2], found.fit_seconds])
    header = ["carbonate-2d", *ERRORS, "surface", "Euler / real", "specks / real", "fit (s)"]
    publish("pyramid_qualities", header, rows)


if __name__ == "__main__":
    main(volumes, conduction, slices, options, qualities)
