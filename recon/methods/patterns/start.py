"""From fields to the labels that the sweeps start from."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage, stats

from recon.methods.core.sample_spec import FREE

SAMPLED_VOXELS = 1 << 20  # Levels and correlations are estimated from about so many voxels.
KRIGING_REACH = 2.5  # In correlation lags. Known voxels change nothing further away.


def cut_fields(
    field_of: Callable[[int], np.ndarray],
    order: Sequence[int],
    fractions: np.ndarray,
    known: np.ndarray | None,
    inside: tuple[slice, ...],
) -> np.ndarray:
    """Each phase takes the lowest part of its field from what the earlier ones left. The last needs none.

    The fractions are about those wanted in the block `inside`.
    """
    labels: np.ndarray = np.zeros(0, np.uint8)
    for done, phase in enumerate(order[:-1]):
        field = field_of(phase)
        labels = labels if done else np.full(field.shape, order[-1], np.uint8)
        is_left, share = labels == order[-1], fractions[phase] / fractions[list(order[done:])].sum()
        if known is not None:
            _condition(field, known == phase, np.isin(known, order[done + 1 :]), share)
        values = _thinned(field[inside])[_thinned(is_left[inside])]
        is_left &= field < (np.quantile(values, share) if values.size else -np.inf)
        labels[is_left] = phase
    return labels if known is None else np.where(known == FREE, labels, known)


def _thinned(array: np.ndarray) -> np.ndarray:
    step = max(1, int((array.size / SAMPLED_VOXELS) ** (1 / 3)))
    return array[::step, ::step, ::step]


def _condition(field: np.ndarray, is_in: np.ndarray, is_out: np.ndarray, share: float) -> None:
    """Bend `field` in place until it is low where `is_in` and high where `is_out`, and stays smooth.

    Each voxel takes on the change at the nearest known voxel, times the field's correlation over that
    distance. For one known plane this is kriging with a separable covariance.
    """
    is_known = is_in | is_out
    if not is_known.any():
        return
    lags, values = np.array([_correlation_lag(field, axis) for axis in range(3)]), _thinned(field)
    change = np.zeros_like(field)
    # The field's values there are unknown. They are taken to rank as the distances from the interface do.
    box = ndimage.find_objects(is_known.view(np.uint8))[0]
    for same, other, end in ((is_in, is_out, 0), (is_out, is_in, 1)):
        if same.any():
            depths = (
                ndimage.distance_transform_edt(~other[box], 1 / lags)[same[box]]
                if other.any()
                else field[same] * (2 * end - 1)
            )
            ranks = (stats.rankdata(depths) - 0.5) / len(depths)
            change[same] = (
                np.quantile(values, share + (end - share) * ranks.clip(0.01, 0.99).round(2)) - field[same]
            )
    widths = [
        (width, width) for width in np.minimum(KRIGING_REACH * lags, np.array(field.shape) - 1).astype(int)
    ]
    middle = tuple(slice(width, width + side) for (width, _), side in zip(widths, field.shape, strict=True))
    apart, nearest = ndimage.distance_transform_edt(
        np.pad(~is_known, widths, "wrap"), 1 / lags, return_indices=True
    )
    sources = tuple(
        (index[middle] - width) % side
        for index, (width, _), side in zip(nearest, widths, field.shape, strict=True)
    )
    field += change[sources] * 0.5 ** (apart[middle] ** 2)


def _correlation_lag(field: np.ndarray, axis: int) -> int:
    """Where the correlation along `axis` has fallen to a half."""
    lines = np.moveaxis(field, axis, -1)[::4, ::4]
    lines = lines - lines.mean()
    side, variance = lines.shape[-1], np.mean(lines**2)
    return next(
        (lag for lag in range(1, side // 2) if np.mean(lines * np.roll(lines, lag, -1)) < variance / 2),
        max(side // 2, 1),
    )
