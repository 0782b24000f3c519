"""Descriptors of a specimen that does not fill its image. `mask` is false wherever `inside` is.

A probability counts only the pairs or segments that lie wholly inside. So it is the mask's own over that of
the inside, and the specimen's edge is to it what the image's border is otherwise.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage

from recon.descriptors import lags
from recon.descriptors.lags import Curves
from recon.descriptors.lineal import chords
from recon.descriptors.pore_size import distribution, squared_distances
from recon.descriptors.surfaces import surface_voxels
from recon.descriptors.two_point import correlate
from recon.image.masks import VoxelSize, spacing_of


def ratio(found: Any, possible: Any) -> Any:
    """Of two curves, or of two dicts of them. It is NaN at a lag that the inside is too small for."""
    if isinstance(found, dict):
        return {name: ratio(curve, possible[name]) for name, curve in found.items()}
    return np.divide(found, possible, out=np.full(len(found), np.nan), where=possible > 0)


def probability(descriptor: Callable[..., Any], mask: np.ndarray, inside: np.ndarray, *options: Any) -> Any:
    return ratio(descriptor(mask, *options), descriptor(inside, *options))


def whole_chords(mask: np.ndarray, inside: np.ndarray, periodic: bool) -> Curves:
    """Chords that end at the outside are left out."""
    found = {}
    for axis, (name, step) in enumerate(lags.axes(mask.ndim).items()):
        line = np.zeros((3,) * mask.ndim, bool)
        line[(*(1 - step)[:axis], slice(None), *(1 - step)[axis + 1 :])] = True
        runs, count = ndimage.label(mask | ~inside, line)
        is_cut = np.zeros(count + 1, bool)
        is_cut[runs[~inside]] = True
        found[name] = chords(mask & ~is_cut[runs], periodic)[name]
    return found


def pore_size(mask: np.ndarray, inside: np.ndarray, periodic: bool, voxel_size: VoxelSize) -> Any:
    """The outside is no wall."""
    if not mask.any() or not (inside & ~mask).any():
        return None
    spacing = spacing_of(voxel_size, mask.ndim)
    squared, inner = squared_distances(mask | ~inside, spacing, periodic)
    return distribution(np.sqrt(squared[inner][mask]) - spacing.min() / 2, spacing.min(), "radius")


def surface_correlation(
    mask: np.ndarray, inside: np.ndarray, max_lag: int, periodic: bool, with_volume: bool
) -> Curves:
    """Fss, or Fsv `with_volume`."""
    surface, axes = surface_voxels(mask | ~inside, periodic) & mask, lags.axes(mask.ndim)
    other = mask & ~surface if with_volume else surface
    forth, back = (correlate(*pair, axes, max_lag, periodic) for pair in ((surface, other), (other, surface)))
    both = {name: (forth[name] + back[name]) / 2 for name in axes}
    return ratio(both, correlate(inside, inside, axes, max_lag, periodic))
