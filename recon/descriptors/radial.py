"""S2 at every displacement, by real FFTs in blocks, and its average over directions."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.fft import next_fast_len

from recon.descriptors.lags import Floats, checked_lag
from recon.image.masks import VoxelSize, as_mask, spacing_of
from recon.kernels.cuda import namespace, on_device, on_its_gpu, scipy_for
from recon.resources import in_threads

MAX_SPECTRUM = 1 << 26  # Complex numbers held at once. A larger image goes slab by slab.
BLOCK = 1 << 16  # Those that one thread works on.


@on_its_gpu
def s2_map(mask: Any, max_lag: int | None = None, periodic: bool = False) -> Floats:
    """S2 for every displacement of up to `max_lag` voxels along each axis.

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
    ndarray, with sides of 2 · max_lag + 1
        The displacement of zero is at the centre.

    Examples
    --------
    >>> s2_map([[1, 1], [0, 0]]).tolist()
    [[0.0, 0.0, 0.0], [0.5, 0.5, 0.5], [0.0, 0.0, 0.0]]
    """
    mask = as_mask(mask)
    reach = [checked_lag(max_lag, mask.shape)] * mask.ndim
    xp = namespace(mask)
    totals = functools.reduce(xp.multiply, _overlaps(mask.shape, reach, periodic, xp))
    half = half_map(mask, reach, periodic) / totals
    return xp.concatenate([xp.flip(half[1:]), half])


@on_its_gpu
def s2_radial(
    mask: Any, max_lag: int | None = None, periodic: bool = False, voxel_size: VoxelSize = None
) -> Floats:
    """S2 in all directions: over the pairs whose distance rounds to d times a voxel's shortest side.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    max_lag : int, optional
        In voxels. By default half the shortest side, at most 128.
    periodic : bool
        Whether opposite faces join.
    voxel_size : float or sequence of float, optional
        In µm: one number, or one for each axis. Without it, lengths are in voxels.

    Returns
    -------
    ndarray, (max_lag + 1,)

    Examples
    --------
    >>> s2_radial([[1, 1], [0, 0]]).round(2)
    array([0.5 , 0.17])
    """
    mask = as_mask(mask)
    max_lag, xp = checked_lag(max_lag, mask.shape), namespace(mask)
    spacing = spacing_of(voxel_size, mask.ndim)
    spacing /= spacing.min()
    reach = np.minimum((max_lag + 0.5) // spacing, max_lag).astype(int).tolist()
    counts = half_map(mask, reach, periodic)
    layers, *across = _overlaps(mask.shape, reach, periodic, xp)
    pairs = functools.reduce(xp.multiply, across).ravel()
    squares = [(h * lag) ** 2 for h, lag in zip(spacing, _lags(reach, xp), strict=True)]
    in_plane = xp.ravel(sum(squares[1:]))

    def bin_layer(dz: int) -> Any:
        shells = (xp.sqrt(in_plane + squares[0].ravel()[dz]) + 0.5).astype(np.int64)
        weights = (counts[dz].ravel(), pairs * layers.ravel()[dz])
        sums = [xp.bincount(shells, w, minlength=max_lag + 1)[: max_lag + 1] for w in weights]
        return xp.stack(sums) * (2 if dz else 1)  # The other half of the map mirrors this one.

    found, possible = xp.stack(_each(mask, bin_layer, range(len(counts)))).sum(axis=0)
    return found / possible


def half_map(mask: Any, reach: Sequence[int], periodic: bool) -> Any:
    """Exact pair counts for shifts from 0 along the first axis, and from −reach along the others."""
    xp = namespace(mask)
    sides = zip(mask.shape, reach, strict=True)
    padded = [side if periodic else next_fast_len(side + lag, real=True) for side, lag in sides]
    if math.prod(padded[1:]) * len(mask) // 2 <= MAX_SPECTRUM:
        return _correlate(mask, None, padded, reach)
    slab = max(MAX_SPECTRUM // math.prod(padded[1:]), reach[0], 1)
    total = 0
    for start in range(0, len(mask), slab):
        first = mask[start : start + slab]
        layers = xp.arange(start, start + len(first) + reach[0])
        second = mask[layers % len(mask) if periodic else layers[layers < len(mask)]]
        total += _correlate(first, second, [next_fast_len(len(layers)), *padded[1:]], reach)
    return total


def _correlate(first: Any, second: Any, padded: list[int], reach: Sequence[int]) -> Any:
    """Transforms go layer by layer and then column by column, so padding is never stored."""
    xp, fft = namespace(first), scipy_for(first, "fft")
    across = tuple(range(1, first.ndim))
    plane = (*padded[1:-1], padded[-1] // 2 + 1)
    layers = max(1, BLOCK * (1 << 10 if on_device(first) else 1) // math.prod(plane))
    columns = max(1, layers * math.prod(plane) // padded[0])

    def spectrum_of(image: Any) -> Any:
        spectrum = xp.zeros((max(len(image), reach[0] + 1), *plane), np.complex128)

        def transform(z: int) -> None:
            block = image[z : z + layers].astype(np.float64)
            spectrum[z : z + len(block)] = fft.rfftn(block, padded[1:], across)

        _each(first, transform, range(0, len(image), layers))
        return spectrum.reshape(len(spectrum), -1)

    a, b = spectrum_of(first), None if second is None else spectrum_of(second)

    def multiply(at: int) -> None:
        spectrum = fft.fft(a[:, at : at + columns], padded[0], axis=0)
        if b is None:  # The power is real, which halves the way back.
            back = fft.ihfft(spectrum.real**2 + spectrum.imag**2, axis=0)
            back = back if reach[0] < len(back) else fft.ifft(xp.abs(spectrum) ** 2, axis=0)
        else:
            back = fft.ifft(spectrum.conj() * fft.fft(b[:, at : at + columns], padded[0], axis=0), axis=0)
        a[: reach[0] + 1, at : at + columns] = back[: reach[0] + 1]

    _each(first, multiply, range(0, a.shape[1], columns))
    counts = xp.empty((reach[0] + 1, *(2 * lag + 1 for lag in reach[1:])), np.int64)

    def transform_back(z: int) -> None:
        block = a[z : min(z + layers, len(counts))].reshape(-1, *plane)
        counts[z : z + layers] = xp.rint(fft.irfftn(block, padded[1:], across)[:, *wanted])

    wanted = [lag[0] % side for lag, side in zip(_lags(reach, xp)[1:], padded[1:], strict=True)]
    _each(first, transform_back, range(0, len(counts), layers))
    return counts


def _lags(reach: Sequence[int], xp: Any) -> Any:
    """The shifts of `half_map` along each axis, shaped to broadcast."""
    return xp.ix_(xp.arange(reach[0] + 1), *(xp.arange(-lag, lag + 1) for lag in reach[1:]))


def _overlaps(shape: Sequence[int], reach: Sequence[int], periodic: bool, xp: Any) -> list[Any]:
    shifts = zip(shape, _lags(reach, xp), strict=True)
    return [side - (0.0 if periodic else 1.0) * xp.abs(lag) for side, lag in shifts]


def _each(array: Any, work: Callable[[int], Any], items: range) -> list[Any]:
    return [work(item) for item in items] if on_device(array) else in_threads(work, items)
