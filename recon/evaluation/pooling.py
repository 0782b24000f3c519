"""One result from those of several windows of an image, or of several images."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from recon.reporting.page import shown

ABSCISSAE = ("radius", "diameter", "side", "porosity")
RESISTANCES = ("tortuosity", "formation_factor")

Interval: TypeAlias = tuple[float, float] | None


def pooled(entries: Sequence[Any], key: str = "") -> Any:
    """The mean of nested numbers and curves. A histogram that ends early goes on as zero."""
    known = [entry for entry in entries if entry is not None]
    if not known or isinstance(known[0], str | tuple):
        return known[0] if known else None
    if isinstance(known[0], dict):
        names = dict.fromkeys(name for entry in known for name in entry)
        return {name: pooled([entry.get(name) for entry in known], name) for name in names}
    if np.ndim(known[0]) == 0:
        return float(np.max(known) if key.endswith("residual") else np.mean(known))
    if key in ABSCISSAE:
        return max(known, key=len)
    arrays, longest = [np.array(entry, float) for entry in known], max(map(len, known))
    padded = [np.pad(array, [(0, longest - len(array))] + [(0, 0)] * (array.ndim - 1)) for array in arrays]
    return np.ma.masked_invalid(padded).mean(axis=0).filled(np.nan)


def pooled_transport(results: Sequence[dict[str, dict[str, Any]]]) -> dict[str, dict[str, Any]]:
    """Resistances are averaged as conductances, so that a window that is blocked counts too."""
    means = pooled(results)
    for name, row in means.items():
        for axis in row:
            values = [result[name][axis] for result in results]
            if name in RESISTANCES:
                row[axis] = harmonic_mean(values)
            elif name == "percolates":
                row[axis] = any(values)
            elif name.endswith("residual"):
                row[axis] = max(values)
    return dict(means)


def harmonic_mean(values: Sequence[float | None]) -> float | None:
    """None stands for infinity."""
    conductance = sum(1 / value for value in values if value)
    return len(values) / conductance if conductance else None


def interval_of_mean(values: Sequence[float | None]) -> Interval:
    """Student's, at 95 %, of what cannot be negative. None is left out."""
    known = np.array([value for value in values if value is not None], float)
    if not np.isfinite(known).all() or len(set(known)) < 2:
        return None
    half = special.stdtrit(len(known) - 1, 0.975) * known.std(ddof=1) / len(known) ** 0.5
    return max(known.mean() - half, 0), known.mean() + half


def transport_intervals(results: Sequence[dict[str, dict[str, Any]]]) -> dict[str, dict[str, Interval]]:
    """Of the properties in `pooled_transport`."""

    def interval(name: str, values: list[float | None]) -> Interval:
        if name not in RESISTANCES:
            return interval_of_mean(values)
        ends = interval_of_mean([1 / value if value else 0 for value in values])
        return (1 / ends[1], 1 / ends[0] if ends[0] else np.inf) if ends and ends[1] else None

    return {
        name: {axis: interval(name, [result[name][axis] for result in results]) for axis in row}
        for name, row in results[0].items()
        if name != "percolates" and not name.endswith(("residual", "unresolved"))
    }


def with_interval(value: Any, interval: Interval) -> Any:
    """For a table."""
    return f"{shown(value)} (estimate: {shown(interval[0])} to {shown(interval[1])})" if interval else value
