"""A bias that widens or narrows throats, by which the tortuosity along each axis is calibrated.

Transport hangs on a few constrictions, which count for little in a likelihood. The bias is local, so a
sample needs no solve.
"""

import numpy as np
from scipy import ndimage


def logit_biases(openings: np.ndarray, shares: np.ndarray, wrap: bool) -> np.ndarray:
    """Each cell's bias towards the phase of which it has `shares`. `openings` has a weight for each axis.

    A cell is in a throat as far as its cross-section of 3×3 cells holds less of the phase than do those one
    or two cells before it and after it.
    """
    total, mode = np.zeros_like(shares), "wrap" if wrap else "nearest"
    for axis, opening in enumerate(openings):
        sections = ndimage.uniform_filter(
            shares, [1 if k == axis else 3 for k in range(shares.ndim)], mode=mode
        )
        before, after = (ndimage.maximum_filter1d(sections, 3, axis, mode=mode, origin=o) for o in (1, -1))
        total += opening * (np.minimum(before, after) - sections)
    return total
