"""Single pores or grains: touching ones are split by a watershed of the distance transform."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recon.descriptors.minkowski import direction_weights, flat_areas, with_margin
from recon.descriptors.pore_size import squared_distances
from recon.image.masks import VoxelSize, as_mask, spacing_of
from recon.image.microstructure import axis_names
from recon.kernels.cuda import on_its_gpu, to_host
from recon.kernels.descriptors.flooding import bodies


@on_its_gpu
def label_particles(
    mask: Any, periodic: bool = False, voxel_size: VoxelSize = None, inside: Any = None
) -> NDArray[np.integer]:
    """Number the pores or grains of a phase, cutting them apart at their necks.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    periodic : bool
        Whether opposite faces join.
    voxel_size : float or sequence of float, optional
        In µm: one number, or one for each axis.
    inside : array of bool, optional
        Where the specimen is. Its edge is no wall, as the image's border is none.

    Returns
    -------
    ndarray of int, of the mask's shape
        From 1 on, the thickest first, and 0 outside the phase.

    Examples
    --------
    >>> y, x = np.indices((15, 26))
    >>> int(label_particles((np.hypot(y - 7, x - 7) < 6) | (np.hypot(y - 7, x - 18) < 6)).max())
    2
    """
    mask = to_host(as_mask(mask))
    mask, unwalled = (mask, mask) if inside is None else (mask & inside, mask | ~inside)
    if unwalled.all():
        return mask.astype(np.int32)
    spacing, wraps = spacing_of(voxel_size, mask.ndim), [periodic] * mask.ndim
    continued, inner = squared_distances(unwalled, spacing / spacing.max(), periodic)
    return bodies(continued[inner] * mask, wraps)


@on_its_gpu
def particles(
    mask: Any, periodic: bool = False, voxel_size: VoxelSize = None, inside: Any = None
) -> dict[str, NDArray[Any]]:
    """Measure each pore or grain that `label_particles` finds.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    periodic : bool
        Whether opposite faces join.
    voxel_size : float or sequence of float, optional
        In µm: one number, or one for each axis. Without it, lengths are in voxels.
    inside : array of bool, optional
        Where the specimen is.

    Returns
    -------
    dict of str to ndarray, (particles,)
        `label`; the centroid's `z`, `y` and `x` from the image's corner (µm); `volume` (µm³); `surface`
        (µm²), with the cuts; `equivalent_diameter` (µm), of the ball of that volume; `sphericity`, that
        ball's surface over its own; `neighbours`, how many others share a face with it; and
        `touches_border`, if the image or the specimen ends in it. In 2D, read area, perimeter and disc.

    Examples
    --------
    >>> ball = np.linalg.norm(np.indices((25, 25, 25)) - 12, axis=0) < 10
    >>> found = particles(ball)
    >>> found["equivalent_diameter"].round().tolist(), found["sphericity"].round(1).tolist()
    ([20.0], [1.0])
    """
    return measure_particles(
        label_particles(mask, periodic, voxel_size, inside), periodic, voxel_size, inside
    )


def measure_particles(
    labels: np.ndarray, periodic: bool, voxel_size: VoxelSize, inside: Any
) -> dict[str, NDArray[Any]]:
    ndim, spacing, bins = labels.ndim, spacing_of(voxel_size, labels.ndim), int(labels.max()) + 1
    places = np.nonzero(labels)
    owners = labels[places]
    counts = np.bincount(owners, minlength=bins)

    # The outside is -1, as is what lies beyond the faces.
    marked = labels if inside is None else np.where(inside, labels, -1)
    padded = np.pad(marked, 1, "wrap") if periodic else np.pad(marked, 1, constant_values=-1)
    addresses = np.ravel_multi_index(tuple(place + 1 for place in places), padded.shape)
    strides = np.array(padded.strides) // padded.itemsize
    steps = np.array([step for step in itertools.product((-1, 0, 1), repeat=ndim) if any(step)])
    surface, is_cut, pairs = np.zeros(bins), np.zeros(bins, bool), []
    for step, weight in zip(steps, direction_weights(steps * spacing), strict=True):
        beside = padded.take(addresses + step @ strides)
        differs = beside != owners
        here, there = owners[differs], beside[differs]
        surface += 2 * weight * np.bincount(here, minlength=bins)  # The two senses share a weight.
        if np.abs(step).sum() == 1:
            is_cut[here[there < 0]] = True
            pairs.append(np.unique(here[there > 0].astype(np.int64) * bins + there[there > 0]))
    surface *= (2 if ndim == 3 else math.pi / 2) * spacing.prod()
    flat, estimated = flat_areas(
        with_margin(marked if periodic else np.pad(marked.clip(0), 1), periodic), voxel_size
    )
    surface += (flat - estimated)[:bins]

    volume = counts[1:] * spacing.prod()
    diameter = (6 * volume / math.pi) ** (1 / 3) if ndim == 3 else (4 * volume / math.pi) ** 0.5
    centroids = {
        name: _centroids(owners, place, side, periodic, counts) * size
        for name, place, side, size in zip(axis_names(ndim), places, labels.shape, spacing, strict=True)
    }
    return {
        "label": np.arange(1, bins),
        **centroids,
        "volume": volume,
        "surface": surface[1:],
        "equivalent_diameter": diameter,
        "sphericity": math.pi * diameter ** (ndim - 1) / np.where(surface[1:], surface[1:], np.nan),
        "neighbours": np.bincount(np.unique(np.concatenate(pairs)) // bins, minlength=bins)[1:],
        "touches_border": is_cut[1:],
    }


def _centroids(labels: np.ndarray, places: np.ndarray, side: int, periodic: bool, counts: np.ndarray) -> Any:
    """In voxels. On a torus, a particle's voxels are taken on the side that is nearest to one of them."""
    if periodic:
        anchors = np.zeros(len(counts), int)
        anchors[labels] = places
        places = anchors[labels] + (places - anchors[labels] + side // 2) % side - side // 2
    return (np.bincount(labels, places, len(counts))[1:] / counts[1:] + 0.5) % side
