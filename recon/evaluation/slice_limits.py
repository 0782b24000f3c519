"""What slices cannot tell of a volume: doubts about the slices, and the methods' errors on known volumes."""

import json
from collections.abc import Sequence
from importlib import resources

import numpy as np

from recon.errors import warn
from recon.evaluation.representativity import NORMAL_95, fraction_errors, p_value_of_fractions
from recon.image import Microstructure
from recon.reporting.page import Section, Table

WIDEST_INTERVAL = (
    0.15  # Of the fraction, relatively. Tortuosity is about as uncertain, and permeability more.
)
SIGNIFICANCE = 0.01
MOST_ANISOTROPY = 1.25  # The ratio of the mean chords along a slice's two axes.
MOST_SLICES = 16  # Of a long series, so many are looked at.
BENCHMARK = "slice_benchmark.json"  # Written by experiments/slices.py.


def doubts(slices: Sequence[Microstructure], phase: float, normals: Sequence[str] | None) -> list[str]:
    """Reasons not to trust a volume that is made from these segmented slices."""
    masks = [image.largest_box().where(phase) for image in slices[:: -(-len(slices) // MOST_SLICES)]]
    fractions, errors = np.array([mask.mean() for mask in masks]), fraction_errors(masks)
    if not errors.all():
        return []
    found, listed = [], ", ".join(f"{fraction:.3f}" for fraction in fractions)
    mean = np.average(fractions, weights=errors**-2.0)
    interval = NORMAL_95 / np.sqrt(np.sum(errors**-2.0) * len(slices) / len(masks))
    if (excess := interval / (WIDEST_INTERVAL * min(mean, 1 - mean))) > 1:
        found.append(
            f"The slices hold too few features: their fractions of phase {phase:g} ({listed}) put the "
            f"material's at {mean:.3f} ± {interval:.3f} (95 %), and its transport is less certain still. "
            f"Give at least {np.ceil(excess**2):.0f} times the area, or set a measured one with fraction=."
        )
    if len(masks) > 1 and p_value_of_fractions(fractions, errors) < SIGNIFICANCE:
        found.append(
            f"The slices' fractions disagree by more than chance ({listed}). "
            "They may be of different layers, or segmented differently: check read.threshold. The samples "
            "get their mean unless you give fraction=."
        )
    if len(set(normals or ())) < 2 and (ratio := _anisotropy(masks)) > MOST_ANISOTROPY:
        found.append(
            f"Chords are {ratio:.1f} times as long along one axis of the slices as along the other, and one "
            "orientation cannot tell what the third axis is like. Give a slice of another orientation with "
            "normals=. For a section across layers that lie along its rows, give it twice with normals=[y,x]."
        )
    return found


def _anisotropy(masks: Sequence[np.ndarray]) -> float:
    changes = [sum(np.count_nonzero(np.diff(mask, axis=axis)) for mask in masks) + 1 for axis in (0, 1)]
    return max(changes) / min(changes)


def warn_of(found: Sequence[str]) -> None:
    for doubt in found:
        warn(doubt)


def section(method: str | None) -> Section:
    """For the report: how far `method` was off where the volume is known."""
    benchmark = json.loads(resources.files("recon.evaluation").joinpath(BENCHMARK).read_text("utf-8"))
    rows = [row for row in benchmark["rows"] if row[0] == method]
    note = (
        "Slices do not show how pores connect in depth. Volumes whose slices agree on every curve below can "
        "differ many times over in tortuosity, so these curves are no evidence for the transport."
    )
    if method in benchmark["fitted"]:
        note += f" method={method} is fitted to {benchmark['fitted'][method]}."
    if rows:
        note += (
            f" The table has how far method={method} was off in the manual's benchmark, on materials whose "
            "volume is known. The manual gives the settings. Your volumes may be further off."
        )
    table = Table(benchmark["header"][1:], [row[1:] for row in rows]) if rows else None
    return Section("What slices cannot tell", f"{note} truth= judges against a real volume.", table)
