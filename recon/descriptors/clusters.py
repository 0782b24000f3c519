"""Connectedness: the two-point cluster function C2, and the largest cluster's share."""

import functools
from typing import Any

from recon.descriptors import lags
from recon.descriptors.lags import Curves
from recon.image.masks import as_mask
from recon.kernels.cuda import namespace
from recon.kernels.labelling import label
from recon.kernels.runs import same_label_pairs


def label_clusters(mask: Any, periodic: bool = False, connectivity: str = "faces") -> Any:
    """Each voxel's cluster, numbered from 1. They join across `faces`, or `corners` too."""
    return label(as_mask(mask), periodic, connectivity)[0]


def c2(mask: Any, max_lag: int | None = None, periodic: bool = False, connectivity: str = "faces") -> Curves:
    """The chance that two voxels d apart along an axis are in the same cluster."""
    return c2_of_labels(label_clusters(mask, periodic, connectivity), max_lag, periodic)


def c2_of_labels(labels: Any, max_lag: int | None, periodic: bool) -> Curves:
    max_lag, xp = lags.checked_lag(max_lag, labels.shape), namespace(labels)
    return {
        name: same_label_pairs(labels, axis, max_lag, periodic)
        / xp.asarray(lags.positions(labels.shape, lags.along(step, max_lag), periodic))
        for axis, (name, step) in enumerate(lags.axes(labels.ndim).items())
    }


def connected_fraction(mask: Any, periodic: bool = False, connectivity: str = "faces") -> float | None:
    """The share of the phase that is in its largest cluster. None if there is no phase."""
    return largest_share(cluster_sizes(label_clusters(mask, periodic, connectivity)))


def cluster_sizes(labels: Any) -> Any:
    xp, flat = namespace(labels), labels.ravel()
    bins, step = int(flat.max()) + 1, 1 << 22  # In pieces, since bincount widens its input.
    pieces = (flat[at : at + step] for at in range(0, flat.size, step))
    return functools.reduce(xp.add, (xp.bincount(piece, minlength=bins) for piece in pieces))[1:]


def largest_share(sizes: Any) -> float | None:
    return float(sizes.max() / sizes.sum()) if len(sizes) else None
