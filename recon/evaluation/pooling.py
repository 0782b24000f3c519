"""One result from those of several windows of an image."""

from collections.abc import Sequence
from typing import Any

import numpy as np

ABSCISSAE = ("radius", "diameter", "side", "porosity")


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
    padded = [np.pad(own, [(0, longest - len(own))] + [(0, 0)] * (own.ndim - 1)) for own in arrays]
    return np.ma.masked_invalid(padded).mean(axis=0).filled(np.nan)


def pooled_transport(results: Sequence[dict[str, dict[str, Any]]]) -> dict[str, dict[str, Any]]:
    """Resistances are averaged as conductances, so that a window that is blocked counts too."""
    means = pooled(results)
    for name, row in means.items():
        for axis in row:
            values = [own[name][axis] for own in results]
            if name in ("tortuosity", "formation_factor"):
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
