"""Connected clusters of a mask."""

from typing import Any

import numpy as np
from scipy import ndimage, sparse

from recon.errors import unknown
from recon.kernels.cuda import namespace, scipy_for, to_host

CONNECTIVITIES = ("faces", "corners")


def joins_corners(connectivity: str) -> bool:
    if connectivity not in CONNECTIVITIES:
        raise unknown("connectivity", connectivity, CONNECTIVITIES)
    return connectivity == "corners"


def label(mask: Any, periodic: bool = False, connectivity: str = "faces") -> tuple[Any, int]:
    """int32 labels from 1, with 0 outside the mask, and how many there are."""
    xp = namespace(mask)
    rank = mask.ndim if joins_corners(connectivity) else 1
    structure = ndimage.generate_binary_structure(mask.ndim, rank)
    padded = xp.pad(mask, (0, 1), "wrap") if periodic else mask
    labels, count = scipy_for(mask, "ndimage").label(padded, structure, output=np.int32)
    if not periodic:
        return labels, int(count)
    # The extra layers repeat the first ones, so the labels there name the same clusters.
    ends = [
        np.concatenate([to_host(labels.take(end, axis)).ravel() for axis in range(mask.ndim)])
        for end in (0, -1)
    ]
    links = sparse.coo_array((np.ones(len(ends[0]), bool), ends), (int(count) + 1,) * 2)
    count, merged = sparse.csgraph.connected_components(links, directed=False)
    return xp.asarray(merged, np.int32)[labels[(slice(-1),) * mask.ndim]], count - 1


def label_between_faces(mask: np.ndarray, axis: int) -> tuple[np.ndarray, int]:
    """As a periodic `label`, but an empty layer keeps the two faces of `axis` apart."""
    labels, count = label(np.pad(mask, [(int(k == axis), 0) for k in range(mask.ndim)]), periodic=True)
    return labels[(*(slice(None),) * axis, slice(1, None))], count


def spanning(labels: np.ndarray, count: int, axis: int) -> np.ndarray:
    """For each label, whether its cluster touches both faces of `axis`."""
    touches = namespace(labels).zeros((2, count + 1), bool)
    for row, end in zip(touches, (0, -1), strict=True):
        row[labels[(*(slice(None),) * axis, end)]] = True
    touches[:, 0] = False
    return touches[0] & touches[1]
