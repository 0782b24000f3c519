"""The lineal-path function and the chord lengths, both from run lengths."""

from typing import Any

from recon.descriptors import lags
from recon.descriptors.lags import Curves
from recon.image.masks import as_mask
from recon.kernels.cuda import namespace, on_its_gpu
from recon.kernels.descriptors.runs import run_lengths


@on_its_gpu
def lineal_path(mask: Any, max_lag: int | None = None, periodic: bool = False) -> Curves:
    """The lineal-path function: L(d) is the chance that d + 1 voxels in a row are all in the phase.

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
    >>> lineal_path([[1, 1, 1, 0], [1, 0, 1, 1]], max_lag=1)["x"]
    array([0.75, 0.5 ])
    """
    mask = as_mask(mask)
    max_lag, xp = lags.checked_lag(max_lag, mask.shape), namespace(mask)
    return {
        name: count_segments(mask, axis, max_lag, periodic)
        / xp.asarray(lags.positions(mask.shape, lags.along(step, max_lag), periodic))
        for axis, (name, step) in enumerate(lags.axes(mask.ndim).items())
    }


def count_segments(mask: Any, axis: int, max_lag: int, periodic: bool) -> Any:
    return segments_of_runs(run_lengths(mask, axis, periodic), max_lag, periodic)


def segments_of_runs(counts: Any, max_lag: int, periodic: bool) -> Any:
    """A run of n voxels holds n − d segments of lag d. A closed loop holds n of every lag."""
    whole, cut = counts
    runs, loops = (whole, cut[-1] * (len(cut) - 1)) if periodic else (whole + cut, 0)
    return runs[::-1].cumsum().cumsum()[::-1][1 : max_lag + 2] + loops


@on_its_gpu
def chords(mask: Any, periodic: bool = False) -> Curves:
    """The chord-length distribution: the share of the phase's runs along an axis that are d voxels long.

    Chords that the border cuts are left out. An axis that has no other gives zeros.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    periodic : bool
        Whether opposite faces join.

    Returns
    -------
    dict of str to ndarray, (side + 1,)
        By axis.

    Examples
    --------
    >>> chords([[0, 1, 1, 0], [0, 1, 0, 0]])["x"]
    array([0. , 0.5, 0.5, 0. , 0. ])
    """
    mask = as_mask(mask)
    counts = [run_lengths(mask, axis, periodic)[0] for axis in range(mask.ndim)]
    names = lags.axes(mask.ndim)
    return {name: n / max(int(n.sum()), 1) for name, n in zip(names, counts, strict=True)}
