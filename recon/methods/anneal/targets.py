"""The targets as whole counts: measuring them afresh, and how many places each count is out of."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import pdist

from recon.data.training_set import ISOTROPIC
from recon.descriptors import lags as lattice
from recon.descriptors.lineal import count_segments
from recon.descriptors.pore_size import squared_distances
from recon.descriptors.radial import half_map
from recon.descriptors.surfaces import surface_voxels
from recon.descriptors.two_point import count_pairs
from recon.kernels.annealing import state
from recon.kernels.descriptors.labelling import label
from recon.kernels.descriptors.runs import run_lengths, same_label_pairs

LAYER_STIFFNESS = 2  # A voxel too many in some layers costs as much as so many pairs too many at one lag.
FEW_VOXELS = 400  # The distances among so many are found sooner one by one than by Fourier transforms.


@dataclass(frozen=True)
class Frame:
    """The grid on which things are counted."""

    shape: tuple[int, ...]
    lags: int
    periodic: bool = False
    has_diagonals: bool = False
    pore_radius: int = 1

    @property
    def axes(self) -> lattice.Directions:
        """From x to z, as the kernels number them."""
        return dict(reversed(lattice.axes(len(self.shape)).items()))

    @property
    def directions(self) -> lattice.Directions:
        across = lattice.diagonals(len(self.shape)) if self.has_diagonals else {}
        return self.axes | {name: step for name, step in across.items() if np.count_nonzero(step) == 2}

    def shifts(self, directions: lattice.Directions) -> np.ndarray:
        """(directions, lags, ndim), from lag 1."""
        return np.array([lattice.along(step, self.lags)[1:] for step in directions.values()])

    def positions(self, shifts: np.ndarray) -> np.ndarray:
        return lattice.positions(self.shape, shifts, self.periodic)

    def offsets(self, radius: float) -> np.ndarray:
        """Every displacement shorter than `radius` but zero, nearest first."""
        reach = int(np.ceil(radius)) - 1
        cells = np.argwhere(np.ones((2 * reach + 1,) * len(self.shape))) - reach
        squared = (cells**2).sum(axis=1)
        return cells[np.argsort(squared, kind="stable")[1 : np.count_nonzero(squared < radius**2)]]


class Counts(NamedTuple):
    """Row k is for `names[k]`. `found / places` is the descriptor."""

    names: list[str]
    found: np.ndarray
    places: np.ndarray


def _pairs(first: np.ndarray, second: np.ndarray, frame: Frame, directions: lattice.Directions) -> Counts:
    shifts = frame.shifts(directions)
    found = count_pairs(first, second, shifts.reshape(-1, first.ndim), frame.periodic)
    return Counts(list(directions), found.reshape(len(shifts), -1), frame.positions(shifts))


def _along_axes(count: Callable[[int], np.ndarray], frame: Frame) -> Counts:
    found = [count(int(step.argmax()))[1 : frame.lags + 1] for step in frame.axes.values()]
    return Counts(list(frame.axes), np.array(found), frame.positions(frame.shifts(frame.axes)))


def _s2(mask: np.ndarray, frame: Frame) -> Counts:
    return _pairs(mask, mask, frame, frame.directions)


def _half_disc(frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """One of each two opposite displacements within the lags, and its rounded distance less one."""
    cells = frame.offsets(frame.lags + 0.5)
    cells = cells[cells[np.arange(len(cells)), (cells != 0).argmax(axis=1)] > 0]
    return cells, np.linalg.norm(cells, axis=1).round().astype(int) - 1


def _within_each(masks: Iterable[np.ndarray], frame: Frame) -> Counts:
    """The pairs of voxels that lie in one of `masks`, by distance. A mask may be cut to its bounding box."""
    (cells, shells), found = _half_disc(frame), np.zeros(frame.lags)
    for mask in masks:
        wraps = frame.periodic and mask.shape == frame.shape
        if not wraps and np.count_nonzero(mask) <= FEW_VOXELS:
            distances = pdist(np.argwhere(mask)).round().astype(int)
            found += np.bincount(distances, minlength=frame.lags + 1)[1 : frame.lags + 1]
        else:
            padded = np.pad(mask, [(0, max(frame.lags + 1 - side, 0)) for side in mask.shape])
            pairs = half_map(padded, [frame.lags] * mask.ndim, wraps)
            found += np.bincount(shells, pairs[cells[:, 0], *(cells[:, 1:] + frame.lags).T])
    places = np.bincount(shells, frame.positions(cells))
    return Counts([ISOTROPIC], found.astype(np.int64)[None], places.astype(np.int64)[None])


def _s2_radial(mask: np.ndarray, frame: Frame) -> Counts:
    return _within_each([mask], frame)


def _fss_radial(mask: np.ndarray, frame: Frame) -> Counts:
    return _within_each([surface_voxels(mask, frame.periodic)], frame)


def _fsv_radial(mask: np.ndarray, frame: Frame) -> Counts:
    """All the phase's pairs, less those on the surface and those in the interior."""
    surface = surface_voxels(mask, frame.periodic)
    whole, alike = _within_each([mask], frame), _within_each([surface, mask & ~surface], frame)
    return Counts(whole.names, whole.found - alike.found, 2 * whole.places)


def _c2_radial(mask: np.ndarray, frame: Frame) -> Counts:
    labels = label(mask, frame.periodic)[0]

    def clusters() -> Iterator[np.ndarray]:
        for number, box in enumerate(ndimage.find_objects(labels), 1):
            may_wrap = frame.periodic and (np.add(labels[box].shape, frame.lags) > mask.shape).any()
            yield (labels if may_wrap else labels[box]) == number

    return _within_each(clusters(), frame)


def _lineal_path(mask: np.ndarray, frame: Frame) -> Counts:
    return _along_axes(lambda axis: count_segments(mask, axis, frame.lags, frame.periodic), frame)


def _chords(mask: np.ndarray, frame: Frame) -> Counts:
    """Chords per voxel. The longest length is unseen by the kernel, and left at zero."""
    counts = _along_axes(lambda axis: run_lengths(mask, axis, frame.periodic)[0], frame)
    counts.found[:, -1] = 0
    return counts


def _fss(mask: np.ndarray, frame: Frame) -> Counts:
    surface = surface_voxels(mask, frame.periodic)
    return _pairs(surface, surface, frame, frame.axes)


def _fsv(mask: np.ndarray, frame: Frame) -> Counts:
    surface = surface_voxels(mask, frame.periodic)
    sides = surface, mask & ~surface
    forth, back = _pairs(*sides, frame, frame.axes), _pairs(*sides[::-1], frame, frame.axes)
    return Counts(forth.names, forth.found + back.found, 2 * forth.places)


def _c2(mask: np.ndarray, frame: Frame) -> Counts:
    labels = label(mask, frame.periodic)[0]
    return _along_axes(lambda axis: same_label_pairs(labels, axis, frame.lags, frame.periodic), frame)


def _layers(mask: np.ndarray, frame: Frame) -> Counts:
    """The voxels at 0, 1, 2 to 3, 4 to 7, … layers from the two faces across each axis.

    A voxel near an open face is in fewer pairs, so moving the phase inwards would raise every curve.
    """
    found = np.zeros((mask.ndim, frame.lags), np.int64)
    for row, axis in enumerate(reversed(range(mask.ndim))):
        for at, layer in enumerate(np.moveaxis(mask, axis, 0)):
            if (depth := min(at, mask.shape[axis] - 1 - at)) < frame.lags:
                found[row, depth.bit_length()] += np.count_nonzero(layer)
    return Counts(list(frame.axes), found, np.full(found.shape, mask.size // LAYER_STIFFNESS + 1))


def capped_distances(mask: np.ndarray, frame: Frame) -> np.ndarray:
    """Squared distances to another phase. What is out of reach gets one more than the farthest."""
    beyond = (frame.offsets(frame.pore_radius + 1)[-1] ** 2).sum() + 1
    if mask.all():
        return np.full(mask.shape, beyond, np.int32)
    squared, inner = squared_distances(mask, np.ones(mask.ndim), frame.periodic)
    return np.minimum(squared[inner], beyond).round().astype(np.int32)


def _pore_size(mask: np.ndarray, frame: Frame) -> Counts:
    squared, farthest = (
        capped_distances(mask, frame)[mask],
        (frame.offsets(frame.pore_radius + 1)[-1] ** 2).sum(),
    )
    found = np.bincount(np.sqrt(squared[squared <= farthest]).astype(int), minlength=frame.pore_radius + 1)[
        None, 1:
    ]
    return Counts([ISOTROPIC], found, np.full(found.shape, mask.size))


class Target(NamedTuple):
    slot: int  # Its row of `State.starts`.
    measure: Callable[[np.ndarray, Frame], Counts]
    only_in_its_rank: str = ""  # Why a slice's curve is not the volume's, if it is not.
    on_gpu: bool = False


_SURFACE = "a voxel that is inside in a slice may be at a surface in the volume"
_CLUSTERS = "clusters that are apart in a slice join up in the volume"
TARGETS = {
    "s2": Target(state.S2, _s2, on_gpu=True),
    "lineal_path": Target(state.LINEAL_PATH, _lineal_path, on_gpu=True),
    "chords": Target(state.CHORDS, _chords),
    "fss": Target(state.FSS, _fss, _SURFACE, on_gpu=True),
    "fsv": Target(state.FSV, _fsv, _SURFACE, on_gpu=True),
    "c2": Target(state.C2, _c2, _CLUSTERS),
    "pore_size": Target(state.PORE_SIZE, _pore_size, "the nearest wall may lie outside the slice"),
    "layers": Target(state.LAYERS, _layers, on_gpu=True),
    "s2_radial": Target(state.S2_RADIAL, _s2_radial),
    "fss_radial": Target(state.FSS_RADIAL, _fss_radial, _SURFACE),
    "fsv_radial": Target(state.FSV_RADIAL, _fsv_radial, _SURFACE),
    "c2_radial": Target(state.C2_RADIAL, _c2_radial, _CLUSTERS),
}
