"""`method=flow` on real materials. Each argument, such as `ketton` or `ketton:best`, measures one row."""

import sys

import numpy as np
from harness import PHASES, publish, published_rows
from judging import Trial, classified, transport_of, trial

from recon.methods.flow.settings import BUDGETS
from recon.resources import resolve_device

VOLUMES = ("ketton", "berea", "nmc", "separator", "foam", "fibres")
SLICES = ("concrete-2d", "silica-2d", "strebelle-2d", "sofc-2d")
ROCKS = ("ketton", "berea")  # Their permeability is solved too.
SOLVED, WINDOWS = 16, 27  # So many windows cover all of a 400³. Its corners alone are no fair sample.
FIGURES = ["walls", "shapes", "fraction†", "its scatter / real", "S2", "Euler† / real", "copy score / chance"]


def drawn(name: str, fit: str) -> Trial:
    return trial(
        name, f"{fit} phase={PHASES[name]}", "n=30 shape=256" if name in SLICES else "n=16 shape=144"
    )


def figures_of(found: Trial) -> list[str]:
    score, (fraction, s2) = found.score, found.errors("fraction", "s2")
    euler, copies = "{:.0f} / {:.0f}".format(*score["euler"]), "{copy_score} / {copy_floor}".format(**score)
    return [*classified(found), fraction, f"{score['scatter']:.1f}", s2, euler, copies]


def error_of(found: Trial, figure: str, axes: str) -> str:
    """In percent, of the mean over `axes`."""
    ours, theirs = transport_of(found, figure, axes, SOLVED, WINDOWS)
    return f"{100 * (np.mean(ours) / np.mean(theirs) - 1):+.0f}"


def measure(name: str, quality: str = "standard") -> None:
    kind = resolve_device("auto").partition(":")[0]
    found, budget = drawn(name, f"method=flow method.quality={quality}"), BUDGETS[kind][quality]
    work = np.mean([factors.width**2 * factors.batch * factors.steps for factors in budget])
    row = [name, f"{kind}, `{quality}`", f"{work:g}", *figures_of(found)]
    if name in SLICES:
        table, header = "flow_2d", ["30 samples of 256²", "fit", "work", *FIGURES, "`pyramid`: walls, shapes"]
        row.append(", ".join(classified(drawn(name, "method=pyramid"))))
    else:
        table, header = (
            "flow_3d",
            ["16 samples of 144³", "fit", "work", *FIGURES, "tortuosity", "permeability z"],
        )
        row.append(error_of(found, "tortuosity", "zyx"))
        row.append(error_of(found, "permeability", "z") if name in ROCKS else "")
    rows = [row, *(other for other in published_rows(table) if other[:2] != row[:2])]
    rows.sort(key=lambda each: ((VOLUMES + SLICES).index(each[0]), float(each[2])))
    publish(table, header, rows, measured=False)


if __name__ == "__main__":
    for argument in sys.argv[1:] or VOLUMES + SLICES:
        measure(*argument.split(":"))
