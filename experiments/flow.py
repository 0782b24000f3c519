"""`method=flow` on real materials: its fidelity, and what that costs."""

import numpy as np
from harness import PHASES, main, publish
from judging import Trial, classified, transport_of, trial

VOLUMES, SLICES = ("ketton", "berea", "nmc"), ("concrete-2d", "silica-2d", "strebelle-2d", "sofc-2d")
SOLVED = 16


def drawn(name: str, fit: str = "method=flow") -> Trial:
    return trial(
        name, f"{fit} phase={PHASES[name]}", "n=30 shape=256" if name in SLICES else "n=16 shape=144"
    )


def error_of(found: Trial, figure: str, axes: str) -> str:
    """In percent, of the mean over `axes`."""
    ours, theirs = transport_of(found, figure, axes, SOLVED)
    return f"{100 * (np.mean(ours) / np.mean(theirs) - 1):+.0f}"


def volumes() -> None:
    rows = []
    for name in VOLUMES:
        found = drawn(name)
        score, flow = found.score, error_of(found, "permeability", "z") if name != "nmc" else ""
        rows.append(
            [
                name,
                *classified(found),
                *found.errors("fraction", "s2"),
                "{:.0f} / {:.0f}".format(*score["euler"]),
            ]
        )
        rows[-1] += [
            error_of(found, "tortuosity", "zyx"),
            flow,
            f"{score['copy_score']} / {score['copy_floor']}",
        ]
        rows[-1] += [found.fit_seconds, found.speed]
    figures = ["fraction†", "S2", "Euler† / real", "tortuosity", "permeability z", "copy score / chance"]
    publish("flow", ["16 samples of 144³", "walls", "shapes", *figures, "fit (s)", "million voxels/s"], rows)


def slices() -> None:
    rows = []
    for name in SLICES:
        found, pyramid = drawn(name), drawn(name, "method=pyramid")
        pairs = (
            f"{ours} / {theirs}" for ours, theirs in zip(classified(found), classified(pyramid), strict=True)
        )
        copies = f"{found.score['copy_score']} / {found.score['copy_floor']}"
        rows.append([name, *pairs, *found.errors("fraction", "s2"), copies, found.fit_seconds])
    figures = [
        "walls / `pyramid`'s",
        "shapes / `pyramid`'s",
        "fraction†",
        "S2",
        "copy score / chance",
        "fit (s)",
    ]
    publish("flow_2d", ["30 samples of 256²", *figures], rows)


def qualities() -> None:
    fits = {
        "`flow`, `draft`": "method=flow method.quality=draft",
        "`flow`": "method=flow",
        "`pyramid`": "method=pyramid",
    }
    rows = []
    for label, fit in fits.items():
        found = drawn("ketton", fit)
        rows.append([label, found.fit_seconds, *classified(found), *found.errors("s2")])
    publish("flow_qualities", ["Ketton, 16 samples of 144³", "fit (s)", "walls", "shapes", "S2"], rows)


if __name__ == "__main__":
    main(volumes, slices, qualities)
