"""The surface correlation functions Fss and Fsv, as Jiao, Stillinger and Torquato sample them."""

from typing import Any

from recon.descriptors import lags
from recon.descriptors.lags import Curves
from recon.descriptors.two_point import correlate
from recon.image.masks import as_mask
from recon.kernels.cuda import namespace, on_its_gpu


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


@on_its_gpu
def fss(mask: Any, max_lag: int | None = None, periodic: bool = False) -> Curves:
    """The surface-surface function: Fss(d) is the chance that two voxels d apart are both surface voxels.

    A surface voxel is one of the phase that shares a face with another phase.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    max_lag : int, optional
        In voxels. By default half the shortest side, at most 128.
    periodic : bool
        Whether opposite faces join.

    Returns
    -------
    dict of str to ndarray, (max_lag + 1,)
        By axis.

    Examples
    --------
    >>> fss([[0, 1, 1, 1]] * 2)["x"]
    array([0.25, 0.  ])
    """
    surface = surface_voxels(as_mask(mask), periodic)
    return correlate(surface, surface, lags.axes(surface.ndim), max_lag, periodic)


@on_its_gpu
def fsv(mask: Any, max_lag: int | None = None, periodic: bool = False) -> Curves:
    """The surface-volume function: the chance of a surface voxel and, d away, an interior voxel of the phase.

    Both senses of each axis are averaged.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    max_lag : int, optional
        In voxels. By default half the shortest side, at most 128.
    periodic : bool
        Whether opposite faces join.

    Returns
    -------
    dict of str to ndarray, (max_lag + 1,)
        By axis.

    Examples
    --------
    >>> fsv([[0, 1, 1]] * 2)["x"]
    array([0.  , 0.25])
    """
    mask = as_mask(mask)
    surface, axes = surface_voxels(mask, periodic), lags.axes(mask.ndim)
    inside = mask & ~surface
    forth = correlate(surface, inside, axes, max_lag, periodic)
    back = correlate(inside, surface, axes, max_lag, periodic)
    return {name: (forth[name] + back[name]) / 2 for name in axes}
