"""The errors by which samples are judged. `compare` and the torchmetrics metrics share them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from recon.descriptors.minkowski import DENSITIES
from recon.evaluation.catalogue import S2_ALONG_AXES, Entries

ERROR_LAGS = 32

# Each metric, and the descriptors that it is taken from.
METRICS: dict[str, tuple[str, ...]] = {
    "fraction": (),
    "s2": (S2_ALONG_AXES,),
    "c2": ("c2",),
    "lineal_path": ("lineal_path",),
    "surface": ("minkowski",),
    "mean_curvature": ("minkowski",),
    "euler": ("minkowski",),
}
HEADLINE = ("fraction", "s2", "c2", "lineal_path", "surface")
SIZE_DEPENDENT = ("c2", "euler")  # The border cuts clusters, so only like sizes compare.


def metric(name: str, entries: Entries, max_lag: int) -> np.ndarray:
    """One number, or one curve for each axis, laid end to end."""
    if name == "fraction":
        return np.array([entries[name]])
    if f"{name}_density" in DENSITIES:
        return np.array([entries["minkowski"][f"{name}_density"]])
    return np.concatenate([c[: max_lag + 1] for axis, c in entries[name].items() if axis != "radial"])


def relative_error(found: Any, wanted: Any) -> Any:
    """The L2 distance in percent of the reference's norm, for arrays or tensors."""
    return 100 * (((found - wanted) ** 2).sum() / (wanted**2).sum()) ** 0.5


def error_between(
    name: str, samples: Sequence[Entries], references: Sequence[Entries], max_lag: int
) -> float | None:
    """The error of the samples' mean metric, with the entries' `weight`s. None if the reference's is 0."""
    found, wanted = (
        np.average([metric(name, e, max_lag) for e in group], 0, [e.get("weight", 1) for e in group])
        for group in (samples, references)
    )
    return float(relative_error(found, wanted)) if wanted.any() else None
