"""The Minkowski functionals, from the histogram of 2×2(×2) patterns.

Surface and curvature use Crofton's formulas over the lattice's 13 directions (4 in 2D), after
Ohser and Mücklich. So they tend to those of the smooth body, not of its staircase of voxels. They are right
in the mean over orientations, and 7 % low for a wall along the axes. So flat walls there count as they are.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import SphericalVoronoi

from recon.descriptors.lags import Curves
from recon.descriptors.two_point import fraction
from recon.image.masks import VoxelSize, as_mask, spacing_of
from recon.kernels.cuda import namespace, on_device, on_its_gpu, to_host
from recon.kernels.descriptors.configurations import configurations
from recon.kernels.descriptors.flat_walls import BEYOND, MARGIN, flat_walls
from recon.kernels.descriptors.labelling import joins_corners

DENSITIES = ("fraction", "surface_density", "mean_curvature_density", "euler_density")


@on_its_gpu
def minkowski(
    mask: Any, periodic: bool = False, voxel_size: VoxelSize = None, connectivity: str = "faces"
) -> dict[str, float]:
    """The four Minkowski functionals, and each of them per volume.

    The image's border is no surface. The Euler characteristic is that of the phase as the border cuts it.
    In 2D the first three are the area, the perimeter and 2π times the Euler characteristic.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    periodic : bool
        Whether opposite faces join.
    voxel_size : float or sequence of float, optional
        In µm: one number, or one for each axis. Without it, lengths are in voxels.
    connectivity : {"faces", "corners"}
        Clusters join across faces, or across edges and corners too.

    Returns
    -------
    dict of str to float
        `volume` (µm³), `surface_area` (µm²), `mean_curvature` (its surface integral, µm) and `euler`.
        Per volume: `fraction`, `surface_density`, `mean_curvature_density` and `euler_density`.

    Examples
    --------
    >>> found = minkowski(np.pad(np.ones((2, 2, 2)), 1), voxel_size=2)
    >>> found["volume"], found["euler"]
    (64.0, 1)
    """
    return functionals_within(as_mask(mask), None, periodic, voxel_size, connectivity)


def functionals_within(
    mask: Any, inside: np.ndarray | None, periodic: bool, voxel_size: VoxelSize, connectivity: str
) -> dict[str, float]:
    """`minkowski`, where the edge of `inside` is a border too. `mask` is false outside."""
    inner, border = _patterns(mask, periodic)
    voxels = mask.size if inside is None else int(np.count_nonzero(inside))
    if inside is not None:
        cut = patterns_on_edge(to_host(mask), inside, periodic)
        inner, border = inner - cut, border + cut
    labels = (
        to_host(mask).view(np.int8) if inside is None else np.where(inside, to_host(mask), np.int8(BEYOND))
    )
    walls = flat_areas(with_margin(labels, periodic), voxel_size)[:, 1]
    return functionals_of(
        inner, border, walls, fraction(mask) * (mask.size / voxels), voxels, voxel_size, connectivity
    )


def with_margin(labels: np.ndarray, periodic: bool) -> np.ndarray:
    return np.pad(labels, MARGIN, "wrap") if periodic else np.pad(labels, MARGIN, constant_values=BEYOND)


def flat_areas(labels: np.ndarray, voxel_size: VoxelSize) -> np.ndarray:
    """(2, labels): the area of flat walls along the axes, and Crofton's for it. After `with_margin`."""
    spacing = spacing_of(voxel_size, labels.ndim)
    return flat_walls(labels, spacing, _crofton_weights(tuple(spacing))[0])


def functionals_of(
    inner: np.ndarray,
    border: np.ndarray,
    walls: np.ndarray,
    phi: float,
    voxels: int,
    voxel_size: VoxelSize,
    connectivity: str,
) -> dict[str, float]:
    """From the histograms of the patterns inside the image and on its border, and the `flat_areas`."""
    ndim = 3 if len(inner) == 256 else 2
    spacing = spacing_of(voxel_size, ndim)
    euler = round(float((inner + border) @ pattern_euler_weights(ndim, joins_corners(connectivity))))
    surface, curvature = (float(inner @ weights) for weights in _crofton_weights(tuple(spacing)))
    voxel = float(spacing.prod())
    volume, seen = voxels * voxel, max(int(inner.sum()), 1) * voxel
    flat, curved = float(walls[0]), max(surface - float(walls[1]), 0)
    return {
        "volume": phi * volume,
        "surface_area": flat + curved,
        "mean_curvature": curvature,
        "euler": euler,
        **dict(
            zip(
                DENSITIES, (phi, flat / volume + curved / seen, curvature / seen, euler / volume), strict=True
            )
        ),
    }


def surface_area(mask: Any, periodic: bool = False, voxel_size: VoxelSize = None) -> float:
    """The area of the phase's surface as a smooth body, by Crofton's formula. In 2D, its perimeter.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    periodic : bool
        Whether opposite faces join.
    voxel_size : float or sequence of float, optional
        In µm: one number, or one for each axis. Without it, lengths are in voxels.

    Returns
    -------
    float
        In µm², or µm in 2D.

    Examples
    --------
    >>> ball = np.linalg.norm(np.indices((25, 25, 25)) - 12, axis=0) < 10
    >>> round(surface_area(ball) / (4 * np.pi * 10**2), 1)
    1.0
    """
    return minkowski(mask, periodic, voxel_size)["surface_area"]


def euler_number(mask: Any, periodic: bool = False, connectivity: str = "faces") -> int:
    """The Euler characteristic χ = clusters − tunnels + cavities. In 2D, clusters − holes.

    Parameters
    ----------
    mask : array, (y, x) or (z, y, x)
        Non-zero in the phase.
    periodic : bool
        Whether opposite faces join.
    connectivity : {"faces", "corners"}
        Clusters join across faces, or across edges and corners too.

    Returns
    -------
    int

    Examples
    --------
    >>> euler_number([[1, 1, 1], [1, 0, 1], [1, 1, 1]])
    0
    """
    return int(minkowski(mask, periodic, connectivity=connectivity)["euler"])


@on_its_gpu
def minkowski_curves(
    grey: Any,
    thresholds: Sequence[float] | np.ndarray | None = None,
    periodic: bool = False,
    voxel_size: VoxelSize = None,
) -> Curves:
    """The Minkowski functionals per volume of `grey <= threshold`, against the threshold.

    Parameters
    ----------
    grey : array, (y, x) or (z, y, x)
    thresholds : sequence of float, optional
        By default 32, evenly spread over the image's range.
    periodic : bool
        Whether opposite faces join.
    voxel_size : float or sequence of float, optional
        In µm: one number, or one for each axis. Without it, lengths are in voxels.

    Returns
    -------
    dict of str to ndarray, (thresholds,)
        `threshold`, and the four densities of `minkowski`.

    Examples
    --------
    >>> minkowski_curves([[0, 1], [2, 3]], thresholds=[0, 2])["fraction"]
    array([0.25, 0.75])
    """
    grey = grey if on_device(grey) else np.asarray(grey)
    levels = np.linspace(float(grey.min()), float(grey.max()), 32) if thresholds is None else thresholds
    rows = [minkowski(grey <= level, periodic, voxel_size) for level in levels]
    curves = {name: np.array([row[name] for row in rows]) for name in DENSITIES}
    return {"threshold": np.asarray(levels), **curves}


def pattern_counts(mask: Any) -> np.ndarray:
    """The histogram of the cells that lie wholly in `mask`."""
    xp = namespace(mask)
    volume = mask if mask.ndim == 3 else xp.stack([mask, xp.zeros_like(mask)])
    return to_host(configurations(volume))[: 2**2**mask.ndim]


def _patterns(mask: Any, periodic: bool) -> tuple[np.ndarray, np.ndarray]:
    """Histograms of the cells inside the image, and of those that its border cuts."""
    xp = namespace(mask)
    inner = pattern_counts(xp.pad(mask, (0, 1), "wrap") if periodic else mask)
    border = np.zeros_like(inner)
    for axis in range(0 if periodic else mask.ndim):
        for end, outside in ((slice(1), (1, 0)), (slice(-1, None), (0, 1))):
            widths = [(0, 0)] * axis + [outside] + [(1, 1)] * (mask.ndim - axis - 1)
            border += pattern_counts(xp.pad(mask[(*(slice(None),) * axis, end)], widths))
    return inner, border


def patterns_on_edge(mask: np.ndarray, inside: np.ndarray, periodic: bool = False) -> np.ndarray:
    """The histogram of the patterns in the cells that have a corner outside."""
    if periodic:
        mask, inside = np.pad(mask, (0, 1), "wrap"), np.pad(inside, (0, 1), "wrap")
    corners = list(itertools.product((slice(-1), slice(1, None)), repeat=mask.ndim))
    is_cut = ~functools.reduce(np.logical_and, (inside[corner] for corner in corners))
    patterns = sum(mask[corner][is_cut].view(np.uint8) << bit for bit, corner in enumerate(corners))
    return np.bincount(patterns, minlength=2 ** len(corners))


def _corners(ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """A cell's corners (corners, ndim), and which are set in each pattern (patterns, corners)."""
    corners = np.array(list(itertools.product((0, 1), repeat=ndim)))
    return corners, np.arange(2 ** len(corners))[:, None] >> np.arange(len(corners)) & 1


@functools.cache
def pattern_euler_weights(ndim: int, corners_join: bool) -> np.ndarray:
    """The alternating sum over a cell's vertices, edges and faces, each shared with other cells."""
    corners, is_set = _corners(ndim)
    weights = np.zeros(len(is_set))
    for face in itertools.product((0, 1, 2), repeat=ndim):  # 2 leaves a coordinate free.
        free = face.count(2)
        members = is_set[:, ((corners == face) | (np.array(face) == 2)).all(axis=1)]
        present = members.any(axis=1) if corners_join else members.all(axis=1)
        weights += present * (-1) ** (ndim - free if corners_join else free) / 2 ** (ndim - free)
    return weights


@functools.cache
def _crofton_weights(spacing: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """What each pattern adds to the surface area and to the integral of mean curvature."""
    ndim, voxel = len(spacing), math.prod(spacing)
    corners, is_set = _corners(ndim)
    points = corners * spacing
    pairs = list(itertools.combinations(range(len(corners)), 2))
    steps = np.array([points[b] - points[a] for a, b in pairs])
    crossings = np.array([is_set[:, a] != is_set[:, b] for a, b in pairs])
    surface = (2 if ndim == 3 else np.pi / 2) * voxel * direction_weights(steps) @ crossings
    if ndim == 2:
        return surface, 2 * np.pi * (pattern_euler_weights(2, True) + pattern_euler_weights(2, False)) / 2

    areas, turns = [], []
    for normal in itertools.product((-1, 0, 1), repeat=3):
        heights = corners @ normal
        for height in np.unique(heights) if normal > (0, 0, 0) else ():
            polygon = np.flatnonzero(heights == height)
            if len(polygon) >= 3:
                a, b, c = points[polygon[:3]]
                areas.append(np.cross(b - a, c - a) * (len(polygon) - 2) / 2)
                filled = is_set[:, polygon].sum(axis=1)
                # A convex corner adds to the section's Euler characteristic; a concave one takes.
                sign = 1 * (filled == 1) - (filled == len(polygon) - 1)
                turns.append(sign / (4 if len(polygon) == 4 else 6))
    return surface, 2 * np.pi * voxel * direction_weights(np.array(areas)) @ np.array(turns)


def direction_weights(vectors: np.ndarray) -> np.ndarray:
    """Each vector's share of all directions, split among those parallel to it, over its length."""
    lengths = np.linalg.norm(vectors, axis=1)
    units = vectors / lengths[:, None]
    parallel = np.abs(units @ units.T) > 1 - 1e-9
    first = parallel.argmax(axis=1)
    kinds = np.unique(first)
    if vectors.shape[1] == 3:
        cells = SphericalVoronoi(np.vstack([units[kinds], -units[kinds]]))
        shares = cells.calculate_areas()[: len(kinds)] / (2 * np.pi)
    else:
        angles = np.arctan2(*units[kinds].T)
        apart = (angles[:, None] - angles) % np.pi + np.pi * np.eye(len(kinds))
        shares = (apart.min(axis=0) + apart.min(axis=1)) / (2 * np.pi)
    return np.asarray(shares[np.searchsorted(kinds, first)] / parallel.sum(axis=1) / lengths)
