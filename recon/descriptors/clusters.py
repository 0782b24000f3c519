"""Connectedness: the two-point cluster function C2, and the largest cluster's share."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recon.descriptors import lags
from recon.descriptors.lags import Curves
from recon.image.masks import as_mask
from recon.kernels.cuda import namespace, on_its_gpu
from recon.kernels.descriptors.labelling import label
from recon.kernels.descriptors.runs import same_label_pairs


@on_its_gpu
def label_clusters(mask: Any, periodic: bool = False, connectivity: str = "faces") -> NDArray[np.int32]:
    """Number the connected clusters of the phase.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    periodic : bool
        Whether opposite faces join.
    connectivity : {"faces", "corners"}
        Clusters join across faces, or across edges and corners too.

    Returns
    -------
    ndarray of int, of the mask's shape
        Each voxel's cluster from 1 on, and 0 outside the phase.

    Examples
    --------
    >>> label_clusters([[1, 0, 1], [1, 0, 0]]).tolist()
    [[1, 0, 2], [1, 0, 0]]
    """
    return label(as_mask(mask), periodic, connectivity)[0]


@on_its_gpu
def c2(mask: Any, max_lag: int | None = None, periodic: bool = False, connectivity: str = "faces") -> Curves:
    """The two-point cluster function: C2(d) is the chance that two voxels d apart are in the same cluster.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    max_lag : int, optional
        In voxels. By default half the shortest side, at most 128.
    periodic : bool
        Whether opposite faces join.
    connectivity : {"faces", "corners"}
        Clusters join across faces, or across edges and corners too.

    Returns
    -------
    dict of str to ndarray, (max_lag + 1,)
        By axis.

    Examples
    --------
    >>> c2([[1, 0, 1]] * 3, max_lag=2)["x"].round(2)
    array([0.67, 0.  , 0.  ])
    """
    return c2_of_labels(label_clusters(mask, periodic, connectivity), max_lag, periodic)


def c2_of_labels(labels: Any, max_lag: int | None, periodic: bool) -> Curves:
    max_lag, xp = lags.checked_lag(max_lag, labels.shape), namespace(labels)
    return {
        name: same_label_pairs(labels, axis, max_lag, periodic)
        / xp.asarray(lags.positions(labels.shape, lags.along(step, max_lag), periodic))
        for axis, (name, step) in enumerate(lags.axes(labels.ndim).items())
    }


@on_its_gpu
def connected_fraction(mask: Any, periodic: bool = False, connectivity: str = "faces") -> float | None:
    """The share of the phase that is in its largest cluster.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    periodic : bool
        Whether opposite faces join.
    connectivity : {"faces", "corners"}
        Clusters join across faces, or across edges and corners too.

    Returns
    -------
    float or None
        None if the mask is empty.

    Examples
    --------
    >>> connected_fraction([[1, 1, 1, 0, 1], [0, 0, 0, 0, 0]])
    0.75
    """
    return largest_share(cluster_sizes(label_clusters(mask, periodic, connectivity)))


def cluster_sizes(labels: Any) -> Any:
    xp, flat = namespace(labels), labels.ravel()
    bins, step = int(flat.max()) + 1, 1 << 22  # In pieces, since bincount widens its input.
    pieces = (flat[at : at + step] for at in range(0, flat.size, step))
    return functools.reduce(xp.add, (xp.bincount(piece, minlength=bins) for piece in pieces))[1:]


def largest_share(sizes: Any) -> float | None:
    return float(sizes.max() / sizes.sum()) if len(sizes) else None
