"""The surface correlation functions Fss and Fsv, as Jiao, Stillinger and Torquato sample them."""

from typing import Any

from recon.descriptors import lags
from recon.descriptors.lags import Curves
from recon.descriptors.two_point import correlate
from recon.image.masks import as_mask
from recon.kernels.cuda import namespace


def surface_voxels(mask: Any, periodic: bool = False) -> Any:
    """Voxels of the phase that share a face with another phase. The border is no surface."""
    padded = namespace(mask).pad(mask, 1, "wrap" if periodic else "edge")
    inside = mask.copy()
    for axis in range(mask.ndim):
        for neighbours in (slice(None, -2), slice(2, None)):
            window = [slice(1, -1)] * mask.ndim
            window[axis] = neighbours
            inside &= padded[tuple(window)]
    return mask & ~inside


def fss(mask: Any, max_lag: int | None = None, periodic: bool = False) -> Curves:
    """The chance that two voxels d apart along an axis are both surface voxels."""
    surface = surface_voxels(as_mask(mask), periodic)
    return correlate(surface, surface, lags.axes(surface.ndim), max_lag, periodic)


def fsv(mask: Any, max_lag: int | None = None, periodic: bool = False) -> Curves:
    """The chance that one voxel is at the surface and one d away is inside the same phase.

    Both senses of each axis are averaged.
    """
    mask = as_mask(mask)
    surface, axes = surface_voxels(mask, periodic), lags.axes(mask.ndim)
    inside = mask & ~surface
    forth = correlate(surface, inside, axes, max_lag, periodic)
    back = correlate(inside, surface, axes, max_lag, periodic)
    return {name: (forth[name] + back[name]) / 2 for name in axes}
