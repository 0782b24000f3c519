"""Packing by relaxation: in a periodic box, objects that overlap push each other apart."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.spatial import cKDTree

from recon.kernels.objects.contacts import overlaps

JAMMED = 0.64  # The fraction of random spheres that touch.
STEPS, SKIN, GAIN = 81, 0.5, 0.4
SEARCHES = (0, 3, 10, 25, 50)  # The steps at which neighbours are listed. They change ever less.
STIFFNESS = 7  # A fibre's beads move with about so many neighbours on it.
MOST_OVERLAP = 0.02  # The mean depth of the overlaps that a packing may keep, over the objects' width.


def relax(
    centres: np.ndarray,
    radii: np.ndarray,
    period: np.ndarray,
    axes: np.ndarray | None = None,
    aspect: float = 1.0,
    fibres: np.ndarray | None = None,
) -> float:
    """Move the spheroids in place, and give the overlap that is left. `fibres` numbers beads' chains."""
    axes, width = np.zeros_like(centres) if axes is None else axes, 2 * min(aspect, 1) * aspect ** (-1 / 3)
    reach = 2 * radii.max() * max(aspect, 1) * aspect ** (-1 / 3) + SKIN
    for step in range(STEPS):
        if step in SEARCHES:
            tree = cKDTree(centres % period % period, balanced_tree=False, boxsize=period)
            pairs = tree.query_pairs(reach, output_type="ndarray")
            if fibres is not None:
                is_near = np.abs(pairs[:, 0] - pairs[:, 1]) < STIFFNESS
                pairs = pairs[~is_near | (fibres[pairs[:, 0]] != fibres[pairs[:, 1]])]
        found = overlaps(centres, radii, axes, float(aspect), period, pairs)
        pushes = found[:, :3]
        if fibres is not None:
            smooth = uniform_filter1d(uniform_filter1d(found[:, :4], STIFFNESS, 0), STIFFNESS, 0)
            pushes = 1.5 * smooth[:, :3] / np.maximum(smooth[:, 3:], 0.3)
        centres += GAIN * pushes
    return float(found[:, 4].sum() / max(found[:, 3].sum(), len(centres)) / width)


def densest(overlap_at: Callable[[float], float]) -> float:
    """The highest fraction that relaxes, by bisection."""
    low, high = 0.0, 0.96
    for _ in range(7):
        middle = (low + high) / 2
        low, high = (middle, high) if overlap_at(middle) < MOST_OVERLAP else (low, middle)
    return round(low, 2)
