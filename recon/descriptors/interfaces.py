"""Where phases meet: the area between two of them, and the line along which three do."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from recon.descriptors.minkowski import functionals_within
from recon.errors import ReconError
from recon.image.masks import VoxelSize, as_mask, spacing_of
from recon.image.microstructure import axis_names
from recon.kernels.cuda import on_its_gpu, to_host
from recon.kernels.descriptors.labelling import label, label_between_faces, spanning

# Taubin's smoothing (1995): a step towards the neighbours and a slightly longer one back, so that the
# staircase goes and loops do not shrink.
SMOOTHING_STEPS, SMOOTHING_ROUNDS = (0.5, -0.51), 40


class TriplePhaseBoundary(NamedTuple):
    length: float | None
    density: float
    active_density: dict[str, float] | None


@on_its_gpu
def interface_area(
    first: Any, second: Any, periodic: bool = False, voxel_size: VoxelSize = None, inside: Any = None
) -> dict[str, float]:
    """The area in which two phases touch, as that of smooth bodies, by Crofton's formula.

    Parameters
    ----------
    first, second : array, (y, x) or (z, y, x)
        Non-zero in each phase.
    periodic : bool
        Whether opposite faces join.
    voxel_size : float or sequence of float, optional
        In µm: one number, or one for each axis. Without it, lengths are in voxels.
    inside : array of bool, optional
        Where the specimen is.

    Returns
    -------
    dict of str to float
        `area` in µm², and its `density` in µm² per µm³. In 2D, a length and a length per area.

    Examples
    --------
    >>> ball = np.linalg.norm(np.indices((25, 25, 25)) - 12, axis=0) < 10
    >>> round(interface_area(ball, ~ball)["area"] / (4 * np.pi * 10**2), 1)
    1.0
    """
    a, b = _separate_masks([first, second], inside)
    found = [functionals_within(mask, inside, periodic, voxel_size, "faces") for mask in (a, b, a | b)]
    # Their common surface is in that of each, and not in that of both together.
    area, density = (
        max(round((found[0][key] + found[1][key] - found[2][key]) / 2, 12), 0.0)
        for key in ("surface_area", "surface_density")
    )
    return {"area": area, "density": density}


@on_its_gpu
def triple_phase_boundary(
    masks: Sequence[Any], periodic: bool = False, voxel_size: VoxelSize = None, inside: Any = None
) -> TriplePhaseBoundary:
    """The line along which three phases meet.

    It follows the voxels' edges around which each phase touches both others, and is measured once its
    staircase has been smoothed.

    Parameters
    ----------
    masks : three arrays, (y, x) or (z, y, x)
        Non-zero in each phase.
    periodic : bool
        Whether opposite faces join.
    voxel_size : float or sequence of float, optional
        In µm: one number, or one for each axis. Without it, lengths are in voxels.
    inside : array of bool, optional
        Where the specimen is.

    Returns
    -------
    length : float or None
        In µm. None in 2D.
    density : float
        In µm per µm³. In 2D it is twice the triple points per area, which holds if the material is isotropic.
    active_density : dict of str to float, or None
        By axis: of the part at which all three phases belong to clusters that join the two faces. None in 2D.

    Examples
    --------
    >>> wedges = np.broadcast_to([[0, 1], [2, 2]], (5, 2, 2))
    >>> found = triple_phase_boundary([wedges == phase for phase in range(3)])
    >>> found.length, found.active_density
    (5.0, {'z': 0.25, 'y': 0.0, 'x': 0.0})
    """
    if len(masks) != 3:
        raise ReconError(f"A triple-phase boundary needs three phases, and {len(masks)} were given.")
    phases = _separate_masks(masks, inside)
    bits = phases[0].view(np.uint8) | phases[1].view(np.uint8) << 1 | phases[2].view(np.uint8) << 2
    spacing = spacing_of(voxel_size, bits.ndim)
    volume = float(spacing.prod()) * (bits.size if inside is None else np.count_nonzero(inside))
    if bits.ndim == 2:
        return TriplePhaseBoundary(None, 2 * len(_edges_along(0, bits[None], periodic)) / volume, None)

    along = [_edges_along(axis, bits, periodic) for axis in range(3)]
    starts, axes = np.concatenate(along), np.repeat(range(3), [len(edges) for edges in along])
    lengths = np.linalg.norm(_smoothed_steps(starts, axes, bits.shape, periodic) * spacing, axis=1)
    active = _in_crossing_clusters(starts, axes, phases, periodic)
    by_axis = {
        name: float(lengths[is_active].sum()) / volume
        for name, is_active in zip(axis_names(3), active, strict=True)
    }
    return TriplePhaseBoundary(float(lengths.sum()), float(lengths.sum()) / volume, by_axis)


def _separate_masks(images: Sequence[Any], inside: Any) -> list[np.ndarray]:
    masks = [to_host(as_mask(image)) for image in images]
    if any(a.shape != b.shape or (a & b).any() for a, b in itertools.combinations(masks, 2)):
        raise ReconError("The masks of the phases must have one shape, and cannot overlap.")
    return masks if inside is None else [mask & inside for mask in masks]


def _edges_along(axis: int, bits: np.ndarray, periodic: bool) -> np.ndarray:
    """The first corners (edges, 3) of the edges on the boundary. Corner p is the first one of voxel p."""
    across = np.arange(3) != axis
    if periodic:
        bits = np.pad(bits, [(int(is_across), 0) for is_across in across], "wrap")
    turned = np.moveaxis(bits, axis, 0)
    a, b, c, d = turned[:, :-1, :-1], turned[:, :-1, 1:], turned[:, 1:, 1:], turned[:, 1:, :-1]
    # If one phase lies on a diagonal, it keeps the other two apart.
    is_triple = (a | b | c | d == 7) & (a != c) & (b != d)
    return np.argwhere(np.moveaxis(is_triple, 0, axis)) + across * (not periodic)


def _smoothed_steps(
    starts: np.ndarray, axes: np.ndarray, shape: tuple[int, ...], periodic: bool
) -> np.ndarray:
    """The vector (edges, 3) of each edge after smoothing. The ends of an open line stay."""
    steps, sides = np.eye(3, dtype=int)[axes], np.add(shape, not periodic)
    ends = np.ravel_multi_index(tuple(np.concatenate([starts, starts + steps]).T), sides, mode="wrap")
    corners, numbers = np.unique(ends, return_inverse=True)
    edges, degrees = np.arange(len(steps)), np.bincount(numbers, minlength=len(corners))
    incidence = sparse.csr_array(
        (np.repeat([-1.0, 1.0], len(steps)), (np.tile(edges, 2), numbers)), (len(steps), len(corners))
    )
    mobility, smooth = ((degrees > 1) / degrees)[:, None], steps.astype(float)
    for share in SMOOTHING_STEPS * SMOOTHING_ROUNDS:
        smooth -= share * (incidence @ (mobility * (incidence.T @ smooth)))
    return smooth


def _in_crossing_clusters(
    starts: np.ndarray, axes: np.ndarray, phases: Sequence[np.ndarray], periodic: bool
) -> np.ndarray:
    """(3, edges): for each axis, whether the four voxels about an edge are all in clusters that cross."""
    unit, active = np.eye(3, dtype=int), np.ones((3, len(starts)), bool)
    around = [starts - i * unit[axes - 1] - j * unit[axes - 2] for i, j in np.ndindex(2, 2)]
    for mask in phases:
        whole = None if periodic else label(mask)
        for axis in range(3):
            labels, count = whole or label_between_faces(mask, axis)
            is_cut_off = ~spanning(labels, count, axis)
            is_cut_off[0] = False
            for voxels in around:
                active[axis] &= ~is_cut_off[labels[tuple(voxels.T)]]
    return active
