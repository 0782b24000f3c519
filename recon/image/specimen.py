"""Finding a specimen in what surrounds it: padding, air, a holder, a sleeve.

One value, or one grey level within its noise, fills the image's corners or its darkest face. The rest is
matter, and its convex hull may be the specimen. If one level lines the hull in turn, that is a further shell.
The innermost hull that is evenly filled with a material, and whose surroundings could be no pore of that, is
the specimen.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import QhullError

from recon.image.hull import Grid, Hull
from recon.image.kinds import FEW_PHASES, kind_of
from recon.image.microstructure import Microstructure

LOOKED_AT_VOXELS, LEAST_LAYERS = 1 << 22, 16
LEAST_WIDTH, MOST_SHELLS = 16, 6
CORNER, BLUR = 4, 2  # In voxels: the side of a corner whose noise is measured, and the reach of a grey edge.
UNIFORM_RIM = 0.95  # The share of the rim that has one level.
NOISE = 5  # In standard deviations.
LEAST_OUTSIDE, MOST_SPECKS = 0.03, 0.02  # Shares of the image, and of the outside.
FADING = 0.6  # Of the tolerance. Air lies well within it. A picture that fades into dark corners does not.
SPECK = 0.05  # Of the typical cluster of matter.
# A body has so many pores or grains, and a loose pack so many grains in a section. Thin surroundings could
# have held so many more.
LEAST_FEATURES, LEAST_LOOSE_FEATURES, LEAST_MISSING_FEATURES = 4, 20, 10
# Of the hull, after its rough rings are peeled. A dense body is plain even on a stub, and what passes for a
# rough plate may be a fracture.
LEAST_KEPT, LEAST_KEPT_IF_DENSE, LEAST_KEPT_OF_PLATE = 0.4, 0.15, 0.85


class Specimen(NamedTuple):
    """All in `hull`, or else all that does not have the value `marker`."""

    hull: Hull | None
    marker: float | None = None


class Layers(NamedTuple):
    """Evenly spread layers of an image."""

    values: np.ndarray
    inside: np.ndarray
    grid: Grid

    @classmethod
    def of(cls, image: Microstructure) -> "Layers":
        area = math.prod(image.shape[-2:])
        count = min(max(LOOKED_AT_VOXELS // area, LEAST_LAYERS), image.size // area)
        step = math.ceil((count * area / LOOKED_AT_VOXELS) ** 0.5)
        grid = [np.arange(0, side, step) for side in image.shape[-2:]]
        if image.ndim == 3:
            grid.insert(0, np.linspace(0, image.shape[0] - 1, count).round().astype(int))
        planes = [image[(*at, *[slice(None, None, step)] * 2)] for at in itertools.product(*grid[:-2])]
        insides = [
            np.broadcast_to(True if plane.inside is None else plane.inside, plane.shape) for plane in planes
        ]
        shape = [*map(len, grid)]
        return cls(np.reshape([*map(np.asarray, planes)], shape), np.reshape(insides, shape), grid)

    def distances(self, mask: np.ndarray) -> np.ndarray:
        """To the nearest voxel beyond `mask`, in steps of the grid's rows."""
        steps = [np.diff(places).mean() / np.diff(self.grid[-1]).mean() for places in self.grid]
        return np.asarray(ndimage.distance_transform_edt(mask, steps))


def find_specimen(image: Microstructure, is_certain: bool = False) -> Specimen | None:
    """None if all of the image is. `is_certain` that there are surroundings."""
    if sorted(image.shape)[-2] < LEAST_WIDTH or min(image.shape) < 2:
        return None
    if image.inside is None and not _corners_agree(image):
        return None
    layers, found = Layers.of(image), None
    if kind_of(image) == "objects":  # Their numbers are no features.
        layers = layers._replace(values=np.sign(layers.values))
    known, earlier = layers.inside, ~layers.inside
    for number in range(MOST_SHELLS):
        if (shell := Shell.within(layers, known, earlier)) is None:
            break
        if shell.holds_a_specimen or (is_certain and not found):
            is_marked = (
                not number
                and not shell.tolerance
                and shell.is_matter[shell.depth > shell.depth.max() / 3].all()
            )
            found = (
                Specimen(None, shell.level) if is_marked else Specimen(Hull.around(shell.core, layers.grid))
            )
        known, earlier = shell.region, earlier | (known & ~shell.is_matter)
    return found


def _corners_agree(image: Microstructure) -> bool:
    """A first test that reads little: they have one level, or those of one face have a darker one."""
    ends = np.array([*np.ndindex((2,) * image.ndim)])
    windows = [tuple(slice(-CORNER, None) if end else slice(CORNER) for end in corner) for corner in ends]
    corners = np.array(
        [
            np.flip(np.asarray(image[at]), tuple(np.flatnonzero(corner))).ravel()
            for at, corner in zip(windows, ends, strict=True)
        ],
        float,
    )
    if not np.ptp(corners[:, 0]) or np.isnan(corners).any():
        return True
    means = corners.mean(axis=1)
    noise = 2 * NOISE * np.median(corners.std(axis=1)) * (len(np.unique(corners)) > FEW_PHASES)
    faces = [along == end for along in ends.T for end in (0, 1)]
    return bool(np.ptp(means) < noise) or any(
        np.ptp(means[face]) <= noise and means[face].max() < means.max() for face in faces
    )


@dataclass(frozen=True)
class Shell:
    """One level that surrounds matter."""

    layers: Layers
    values: np.ndarray  # Smoothed, if the level is noisy.
    level: float
    tolerance: float
    is_matter: np.ndarray
    known: np.ndarray  # The shell, and all in it.
    earlier: np.ndarray  # What has the level of a shell further out.
    rim: np.ndarray  # The shell's outer edge.
    hull: Hull

    @classmethod
    def within(cls, layers: Layers, known: np.ndarray, earlier: np.ndarray) -> "Shell | None":
        values, tolerance = layers.values, 0.0
        depth = None if known.all() else layers.distances(known)
        for rim in _rims(values, 1) if depth is None else [known & (depth < 1.5)]:
            levels, counts = np.unique(values[rim], return_counts=True)
            if rim.any() and counts.max() >= UNIFORM_RIM * counts.sum():
                level = levels[counts.argmax()].item()
                is_matter = known & (values != level)
                break
        else:
            if len(np.unique(values[known][::7])) <= FEW_PHASES:
                return None
            values = ndimage.gaussian_filter(
                np.nan_to_num(values.astype(np.float32)), (0, 1, 1)[-values.ndim :]
            )
            known = known if depth is None else depth > BLUR
            for rim in _rims(values, CORNER) if depth is None else [known & (depth <= 2 * BLUR)]:
                level, tolerance = _noisy_level(values[rim], values[known])
                if tolerance and np.mean(np.abs(values[rim] - level) < tolerance) >= UNIFORM_RIM:
                    break
            else:
                return None
            is_matter = known & (np.abs(values - level) > tolerance)
        try:
            hull = Hull.around(_without_specks(is_matter), layers.grid) if is_matter.any() else None
        except QhullError:  # The matter is flat.
            return None
        shell = cls(layers, values, level, tolerance, is_matter, known, earlier, rim, hull) if hull else None
        is_wide = (
            shell and shell.region.any() and (known & ~shell.region).sum() >= LEAST_OUTSIDE * known.sum()
        )
        return shell if is_wide else None

    @cached_property
    def region(self) -> np.ndarray:
        return np.asarray(self.hull.at(self.layers.grid) & self.known)

    @cached_property
    def depth(self) -> np.ndarray:
        """The number of each voxel's ring in the hull, from 1."""
        return np.ceil(self.layers.distances(self.region)).astype(int)

    def by_ring(self, mask: np.ndarray) -> np.ndarray:
        """The share of each that is in `mask`."""
        rings = self.depth.ravel()
        return np.bincount(rings, mask.ravel())[1:] / np.maximum(np.bincount(rings)[1:], 1)

    @cached_property
    def core(self) -> np.ndarray:
        """Without the outer rings that are partly air, as at a rough surface or in a loose holder."""
        emptiness = self.by_ring(~self.is_matter | self.earlier)
        inner = emptiness[len(emptiness) // 3 : 2 * len(emptiness) // 3 + 1]
        default, scatter = np.median(inner), inner.std() + 2e-4
        excess = emptiness - default
        # A ring has some more pores by chance, so the peeling starts only at clearly more.
        is_rough = excess[0] > min(0.25 * (1 - default), NOISE * scatter) + 1e-9
        return np.asarray(self.depth > is_rough * np.argmax(excess <= min(0.05 * (1 - default), 2 * scatter)))

    @property
    def holds_a_specimen(self) -> bool:
        """And no single object, cloud of particles, or fracture."""
        air, core = self.known & ~self.region, self.core
        if 2 * self.depth.max() < LEAST_WIDTH or self.is_matter[air].mean() > MOST_SPECKS:
            return False
        clear = self.values[air & (self.layers.distances(~self.region) > BLUR)] if self.tolerance else []
        if len(clear) and np.quantile(np.abs(np.subtract(clear, self.level)), 0.9) > FADING * self.tolerance:
            return False
        is_one_sided = any(air.take(0, axis).all() != air.take(-1, axis).all() for axis in range(air.ndim))
        if is_one_sided and self.is_matter[core].mean() < 0.5:  # A dense layer on a porous one is specimen.
            return False
        in_all, in_sections = self._features()
        sizes = np.bincount(ndimage.label(self.is_matter & core)[0].ravel())[1:]
        is_one_body = sizes.max(initial=0) > 0.8 * sizes.sum()
        is_plate, is_dense = self.hull.bounded_axes.sum() == 1, self.is_matter[core].mean() > 0.9
        least_kept = LEAST_KEPT_OF_PLATE if is_plate else LEAST_KEPT_IF_DENSE if is_dense else LEAST_KEPT
        if is_one_body:
            has_features = max(in_all, np.median(in_sections)) >= LEAST_FEATURES
        else:
            has_features = float(np.median(in_sections)) >= LEAST_LOOSE_FEATURES and not is_plate
        if not has_features or core.sum() < least_kept * self.region.sum() or not self._is_even():
            return False
        is_cut = is_one_body and self.by_ring(self.is_matter)[0] > 0.5 * self.is_matter[core].mean()
        if is_cut and sum(in_sections) * air.sum() >= LEAST_MISSING_FEATURES * self.region.sum():
            return True
        distances, is_pore = self.layers.distances(~self.is_matter), core & ~self.is_matter
        widest = np.quantile(distances[is_pore], 0.9) if is_pore.any() else 0
        return bool(np.quantile(distances[self.rim], 0.1) > 2 * widest)

    def _features(self) -> tuple[int, list[int]]:
        """How many regions there are in the core, and in each of up to eight layers."""
        from skimage.measure import label

        deep, classes = self.core & (self.depth > BLUR), self.values
        if self.tolerance:
            classes = np.abs(classes - np.median(classes[self.core])) > 0.75 * self.tolerance
        classes = (np.searchsorted(np.unique(classes[deep]), classes) + 1) * deep
        layers = [layer for layer in classes.reshape(-1, *classes.shape[-2:]) if layer.any()] or [classes]
        return int(label(classes).max()), [
            int(label(layer).max()) for layer in layers[:: -(-len(layers) // 8)]
        ]

    def _is_even(self) -> bool:
        """Whether a material fills the core. An object, such as a pipe or a cell, has rings of its own."""
        order = np.argsort(self.depth[self.core], kind="stable")
        return bool(
            np.ptp([ring.mean() for ring in np.array_split(self.is_matter[self.core][order], 5)]) < 0.5
        )


def _rims(values: np.ndarray, width: int) -> list[np.ndarray]:
    """For each axis of a volume the four edges along it, or a picture's corners. Then the darkest face."""
    places = [*zip(np.ix_(*map(np.arange, values.shape)), values.shape, strict=True)]
    ends = [np.minimum(at, side - 1 - at) < width for at, side in places]
    faces = [
        np.broadcast_to(distance < width, values.shape)
        for at, side in places
        for distance in (at, side - 1 - at)
    ]
    edges = [np.broadcast_to(a & b, values.shape) for a, b in itertools.combinations(ends[::-1], 2)]
    return [*edges, min(faces, key=lambda face: values[face].mean())]


def _noisy_level(rim: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The rim's level, and half the contrast of matter. That is 0 if nothing stands out from the noise."""
    if not rim.size:
        return 0, 0
    level = float(np.median(rim))
    noise = NOISE * 1.48 * float(np.median(np.abs(rim - level)))
    gaps, tolerance = np.abs(values - level), noise
    for _ in range(5):
        if not (gaps > tolerance).any():
            return level, 0
        tolerance = max(noise, float(gaps[gaps > tolerance].mean()) / 2)
    return level, tolerance


def _without_specks(mask: np.ndarray) -> np.ndarray:
    labels = ndimage.label(mask)[0]
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    ordered = np.sort(sizes)
    typical = ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)]
    return np.asarray((sizes >= SPECK * typical)[labels])
