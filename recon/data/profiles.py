"""Fractions that change from place to place: `profile=`.

A profile is an array (*sides, phases). Each side is the sample's, or 1 along an axis where nothing changes.
"""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import ndimage

from recon import config
from recon.data.material import Material
from recon.data.training_set import TrainingSet
from recon.errors import ReconError, by
from recon.image import as_image
from recon.image.microstructure import axis_names
from recon.transport.domain import checked_axes

SMOOTHING = 1 / 100  # Of the image's side: the width of the filter over its own profile.


def asked_profile(
    given: Any, shape: tuple[int, ...], material: Material, is_chosen: np.ndarray
) -> np.ndarray:
    """From `{axis: fractions}`, a file or an array. These give the share of the `is_chosen` phases."""
    if isinstance(given, Mapping):
        if len(given) != 1:
            raise ReconError(
                "A profile lists fractions along one axis. For more, give a file with a field of them."
            )
        (axis,) = checked_axes(list(given), len(shape))
        place, nodes = axis_names(len(shape)).index(axis), given[axis]
        line = np.interp((np.arange(shape[place]) + 0.5) / shape[place], np.linspace(0, 1, len(nodes)), nodes)
        shares = line.reshape([-1 if k == place else 1 for k in range(len(shape))])
    else:
        shares = resized(_field(given, len(shape)), shape)
    if not 0 < shares.mean() < 1:
        raise ReconError("That profile leaves only one phase. Give fractions between 0 and 1.")
    return material.fractions_with(is_chosen, shares[..., None]).astype(np.float32)


def image_profile(data: TrainingSet) -> np.ndarray:
    """The first image's fractions, layer by layer along the axis on which they change most."""
    image = data.images[0] if data.overview is None else data.overview
    phases, found = data.material.phases, []
    for axis in range(image.ndim):
        counts = np.array(
            [np.bincount(layer.ravel(), minlength=phases)[:phases] for layer in image.swapaxes(0, axis)]
        )
        counts = ndimage.gaussian_filter1d(counts.astype(float), SMOOTHING * len(counts), 0)
        shares = (counts + 1e-9 * data.material.fractions) / (counts.sum(axis=1, keepdims=True) + 1e-9)
        found.append(shares.reshape([*(-1 if k == axis else 1 for k in range(image.ndim)), phases]))
    return max(found, key=lambda shares: shares.reshape(-1, phases).var(axis=0).sum()).astype(np.float32)


def resized(field: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Stretched from face to face over `shape`, along each of its first axes on which it changes."""
    zoom = [side / cells if cells > 1 else 1 for side, cells in zip(shape, field.shape, strict=False)]
    return np.asarray(
        ndimage.zoom(field, zoom + [1] * (field.ndim - len(shape)), order=1, mode="nearest", grid_mode=True)
    )


def mean_of(profile: np.ndarray) -> np.ndarray:
    """The fractions of the whole sample."""
    mean = profile.reshape(-1, profile.shape[-1]).mean(axis=0, dtype=float)
    return np.asarray(mean / mean.sum())


def smoothed(shares: np.ndarray, profile: np.ndarray, width: float) -> np.ndarray:
    """`shares` (*sides, phases) averaged where `profile` is constant, and filtered where it changes."""
    constant = tuple(axis for axis, side in enumerate(profile.shape[:-1]) if side == 1)
    means = shares.mean(axis=constant, keepdims=True, dtype=np.float32)
    return np.asarray(ndimage.gaussian_filter(means, [width * (side > 1) for side in means.shape[:-1]] + [0]))


def _field(given: Any, ndim: int) -> np.ndarray:
    if isinstance(given, str | os.PathLike):
        if not os.path.exists(os.path.expanduser(given)):
            raise ReconError(
                f"profile={given} is no file. Give keep, a file, or a list in quotes, such as "
                f"'profile={{z:[0.3,0.1]}}'."
            )
        given = as_image(given, config.compose({"read.outside": "none"}).read)
    field = np.asarray(given, np.float32)
    if field.ndim != ndim:
        raise ReconError(
            f"The profile has {by(field.shape)} values, and the samples have {ndim} sides. Give it as many."
        )
    if not 0 <= field.min() <= field.max() <= 1:
        raise ReconError(
            f"A profile holds fractions from 0 to 1, and this one goes from {field.min():g} to "
            f"{field.max():g}."
        )
    return field
