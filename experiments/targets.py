"""Samples to order: targets and profiles, checked by solves and counts of this script's own."""

import csv

import numpy as np
from harness import image_path, main, publish
from judging import Trial, trial

import recon
from recon import descriptors, transport

SHAPE = "shape=128"
PYRAMID = "method=pyramid phase=0"


def masks(found: Trial) -> list[np.ndarray]:
    return [recon.read(path).mask(found.phase) for path in found.samples]


def own(name: str, figure: str) -> float:
    """Along z, of the image's corner of 256³."""
    image = recon.read(image_path(name))[:256, :256, :256]
    return float(f"{getattr(transport, figure)(image.mask(0), 'z')['z']:.3g}")


def targets() -> None:
    permeability = own("berea", "permeability")
    cases = [
        ("berea", PYRAMID, "tortuosity", 3.8, "n=8 fraction=exact"),
        ("berea", PYRAMID, "tortuosity", 7.0, "n=8 fraction=exact"),
        ("berea", PYRAMID, "permeability", permeability / 2, "n=4 fraction=free"),
        ("berea", PYRAMID, "permeability", permeability * 2, "n=4 fraction=free"),
        ("nmc", PYRAMID, "tortuosity", round(0.85 * own("nmc", "tortuosity"), 2), "n=2 fraction=exact"),
        ("sandstone-2d", "method=patterns", "tortuosity", 4.0, "n=2 fraction=exact"),
    ]
    rows = []
    for name, fit, figure, value, words in cases:
        shape = "shape=[128,128,128]" if name.endswith("2d") else SHAPE
        found = trial(name, fit, f"{words} {shape} axes=z target.{figure}={value:g}")
        drawn, real = masks(found), recon.read(found.reference).mask(found.phase)
        miss = max(abs(getattr(transport, figure)(mask, "z")["z"] / value - 1) for mask in drawn)
        with open(found.folder / "log.csv") as file:
            solves = 2 + max(int(row["step"]) for row in csv.DictReader(file) if "target_miss" in row["name"])
        surface = np.mean([descriptors.minkowski(mask)["surface_density"] for mask in drawn])
        change = f"{100 * (surface / descriptors.minkowski(real)['surface_density'] - 1):+.1f}" * (
            real.ndim == 3
        )
        label = f"{name}, `{fit.split()[0]}`, {figure} {value:g}, `{words}`"
        rows.append(
            [
                label,
                f"{100 * miss:.1f}",
                solves,
                f"{np.mean(drawn):.3f}",
                *found.errors("s2", "lineal_path"),
                change,
            ]
        )
    publish(
        "targets", ["along z, 128³", "worst miss (%)", "most solves", "fraction", "S2", "L", "surface"], rows
    )


def profiles() -> None:
    def parts(mask: np.ndarray, count: int) -> np.ndarray:
        """The fractions of equal parts along z. A layer that two of them share counts for both."""
        return mask.mean(axis=(1, 2)).repeat(count).reshape(count, -1).mean(axis=1)

    def chord(masks: list[np.ndarray]) -> float:
        """The mean one, as the phase's volume over its ends."""
        ends = sum(np.diff(mask, axis=axis).mean() for mask in masks for axis in range(3))
        return 6 * sum(mask.mean() for mask in masks) / ends

    line = 0.26 - 0.12 * (np.arange(8) + 0.5) / 8
    gaps = np.array(
        [
            parts(mask, 8) - line
            for mask in masks(trial("berea", PYRAMID, f"n=8 {SHAPE} profile={{z:[0.26,0.14]}}"))
        ]
    )
    rows = [
        [
            "Berea, from 0.26 to 0.14: fraction in each eighth",
            f"{np.abs(gaps.mean(0)).max():.3f}",
            f"{np.abs(gaps).max():.3f}",
        ]
    ]
    found = trial("bilayer", PYRAMID, f"n=8 {SHAPE} profile=keep")
    real, drawn = (
        np.asarray(recon.read(found.reference)),
        [np.asarray(recon.read(path)) for path in found.samples],
    )
    gaps = np.array([[parts(sample == p, 6) - parts(real == p, 6) for p in range(3)] for sample in drawn])
    rows.append(
        [
            "bilayer, `keep`: each phase in each sixth",
            f"{np.abs(gaps.mean(0)).max():.3f}",
            f"{np.abs(gaps).max():.3f}",
        ]
    )
    for layer, third, particles in (("first", 0, 1), ("last", 2, 2)):
        for phase in (0, particles):
            ours, theirs = (
                [np.array_split(image == phase, 3)[third] for image in side] for side in (drawn, [real])
            )
            each = [100 * (chord([mask]) / chord(theirs) - 1) for mask in ours]
            mean = 100 * (chord(ours) / chord(theirs) - 1)
            rows.append(
                [
                    f"bilayer, {layer} third: mean chord of phase {phase} (%)",
                    f"{mean:+.1f}",
                    f"{max(each, key=abs):+.1f}",
                ]
            )
    publish("profiles", ["8 samples of 128³", "miss of their mean", "of the worst sample"], rows)


if __name__ == "__main__":
    main(targets, profiles)
