"""One result from those of several windows of an image, or of several images, with its interval."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from recon.reporting.page import shown

ABSCISSAE = ("radius", "diameter", "side", "porosity")
RESISTANCES = ("tortuosity", "formation_factor", "macmullin_number")
PERMEABILITIES = ("permeability", "permeability_m2", "permeability_md")
SHARES = ("fraction", "connected_fraction", "porosity", "active_fraction", "residual_saturation")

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


def power_of(quantity: str) -> float:
    """That in which a quantity is nearly normal. Resistances and the permeability have long tails."""
    if quantity in RESISTANCES:
        return -1
    return 1 / 3 if quantity in PERMEABILITIES else 1


def powered(values: Sequence[float | None], power: float) -> np.ndarray:
    """None is left out, unless it is an infinite resistance."""
    if power < 0:
        return np.array([value**power if value else 0.0 for value in values])
    return np.array([value for value in values if value is not None], float) ** power


def half_width(values: np.ndarray, share: float) -> float:
    """Of Student's 95 % interval, for a volume of which each of `values` is from a `share`."""
    return float(special.stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) * share**0.5)


def interval(value: float | None, windows: Sequence[float | None], share: float, quantity: str) -> Interval:
    """Around `value`, from the `windows` that are each a `share` of its volume. None if they do not vary."""
    values = powered(windows, power := power_of(quantity))
    if value is None or not np.isfinite([value, *values]).all() or len(set(values)) < 2:
        return None
    ends = value**power + np.array([-1, 1]) * half_width(values, share)
    ends = ends.clip(0 if min(value, *values) >= 0 else None, 1 if quantity in SHARES else np.inf)
    with np.errstate(divide="ignore"):
        low, high = sorted(ends ** (1 / power))
    return float(low), float(high)


def transport_intervals(results: Sequence[dict[str, dict[str, Any]]]) -> dict[str, dict[str, Interval]]:
    """Of the properties in `pooled_transport`."""
    return {
        name: {
            axis: interval(mean, [result[name][axis] for result in results], 1 / len(results), name)
            for axis, mean in row.items()
        }
        for name, row in pooled_transport(results).items()
        if name != "percolates" and not name.endswith(("residual", "unresolved"))
    }


def with_interval(value: Any, interval: Interval) -> Any:
    """For a table."""
    return f"{shown(value)} (estimate: {shown(interval[0])} to {shown(interval[1])})" if interval else value
