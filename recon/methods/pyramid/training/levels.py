"""The levels of a pyramid for given images: how many, their classes, and each network's training data."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from recon import config, descriptors
from recon.data.symmetry import symmetries_of
from recon.data.training_set import TrainingImages, TrainingSet
from recon.errors import ReconError
from recon.methods.pyramid.codebook import cell_counts, learn_codebook
from recon.methods.pyramid.level import Level
from recon.methods.pyramid.sampling.gibbs import EVERY_WALL_CELL, THINNED, Neighbourhood
from recon.methods.pyramid.settings import PyramidSettings
from recon.methods.pyramid.training.events import MAX_SIDE, Events, GibbsEvents, SplitEvents

if TYPE_CHECKING:
    from recon.data.neighbourhoods import NeighbourhoodDataModule

LEAST_SIDE = 16
# The top level must have enough cells to learn from: so many along the side of a cube of the image's
# volume, and so many layers across its shortest side.
LEAST_TOP_CELLS, LEAST_TOP_LAYERS = 12, 5
# The fraction of a cell that spans a whole feature varies little from cell to cell. Levels are added until
# its variance has fallen to this share of that of single voxels.
TOP_VARIANCE = 0.4
PLENTY_OF_CELLS = 1 << 19  # A level with more cells needs no rotated copies of its data.
# Gibbs sweeps at each level, finest first. More would coarsen the features, and fewer would leave specks.
SWEEPS = {2: (1, 1, 1, 0), 3: (1, 1, 2, 1, 0)}
# A thin network in a plane, such as grain boundaries, falls apart at every gap. Sweeps close the gaps.
# Those of the top join up the loose ends that its scan leaves. More would let large grains swallow small
# ones.
NETWORK_SWEEPS, NETWORK_TOP_SWEEPS = (3, 3, 3), 16
NETWORK_FRACTION, NETWORK_SHARE = 0.35, 0.9  # The most of the image, and the least in one cluster.


def is_thin_network(data: TrainingSet) -> bool:
    """Whether a phase of a 2D image hangs together, though it is far too sparse to do so by chance."""
    if data.material.ndim != 2:
        return False
    sparse = np.flatnonzero(data.material.fractions < NETWORK_FRACTION)
    masks = (data.images[0] == phase for phase in sparse)
    shares = (descriptors.connected_fraction(mask, connectivity="corners") or 0 for mask in masks)
    return any(share > NETWORK_SHARE for share in shares)


def choose_depth(data: TrainingSet) -> int:
    """How often to halve the image so that the top cells are about as large as its features."""
    image, material = data.images[0], data.material
    image = image[(slice(MAX_SIDE[image.ndim]),) * image.ndim]
    voxel_variance = material.fractions * (1 - material.fractions)
    largest_cell = min(
        round(image.size ** (1 / image.ndim)) // LEAST_TOP_CELLS, data.shortest_side // LEAST_TOP_LAYERS
    )
    depth = 0
    while 2 << depth <= largest_cell:
        depth += 1
        shares = cell_counts(image, material.phases, depth) / 2 ** (depth * image.ndim)
        variance = shares.reshape(-1, material.phases).var(axis=0)
        if (variance < TOP_VARIANCE * voxel_variance).all() or _alternates(shares):
            break
    return depth


def _alternates(shares: np.ndarray) -> bool:
    """Whether neighbouring cells are anticorrelated along some axis, as across sheets or channels.

    Larger cells would average a sheet with its gap, and the levels below could not restore the sheet.
    """
    *axes, _ = range(shares.ndim)
    excess = shares - shares.mean(axis=tuple(axes))
    layers = (np.moveaxis(excess, axis, 0) for axis in axes)
    return any((along[1:] * along[:-1]).sum() < 0 for along in layers)


class PyramidLevels:
    """The levels of `method=pyramid` for some images. Iterating gives a DataModule for each network.

    Level d has cells of side 2**d voxels. Network `split_d` draws them from the level above, and network
    `settle_d` redraws them in Gibbs sweeps. The networks do not depend on each other, so they can be
    trained in any order, or side by side. `to_model` joins them.

    Parameters
    ----------
    images : path, array, Microstructure, or a list of them
        2D (y, x) or 3D (z, y, x). Grey ones are segmented.
    phase : number, optional
        The stored value of the phase of interest. By default as for `recon.describe`.
    seed : int
    num_workers : int
        Of each training DataLoader.
    **settings
        Keys of `method=pyramid`. Those that matter here are `levels`, `reach`, `classes`, `batch`, `sweeps`,
        `thinning`, `calibration_rounds` and `calibrate_tortuosity`.

    Examples
    --------
    >>> [data.name for data in PyramidLevels("example:section", levels=2)]
    ['split_1', 'split_0', 'settle_0']
    """

    def __init__(
        self,
        images: TrainingImages,
        *,
        phase: float | None = None,
        seed: int = 0,
        num_workers: int = 0,
        **settings: object,
    ) -> None:
        self.settings = config.method_settings(PyramidSettings, "pyramid", settings)
        self.training_set = data = TrainingSet.read(images, phase, keeps_outside=True)
        self.boxes = data.in_boxes()  # For the choices that need no more than that.
        self.seed, self.num_workers, self.rng = seed, num_workers, np.random.default_rng(seed)
        material, self.top = data.material, self._top_depth()
        self.is_thin_network = is_network = self.settings.sweeps is None and is_thin_network(self.boxes)
        given = NETWORK_SWEEPS if is_network else self.settings.sweeps or SWEEPS[material.ndim]
        self.sweeps = [given[min(depth, len(given) - 1)] for depth in range(self.top + 1)]
        self.swept_levels = self.top + 1 if is_network else max(self.top, 1)
        if is_network:
            self.sweeps[-1] = NETWORK_TOP_SWEEPS
        self.symmetries = symmetries_of(self.boxes.images)
        self.radius = self.settings.reach or (2 if material.ndim == 2 else 1)

        self.codebooks = [np.eye(material.phases)]
        classes = self.settings.classes or (14 if material.phases == 2 else 16 * material.phases - 6)
        for depth in range(1, self.top + 1):
            grids = [cell_counts(image, material.phases, depth) for image in data.images]
            counts = np.vstack([grid.reshape(-1, material.phases) for grid in grids])
            counts = counts[
                counts.sum(axis=1) == 2 ** (depth * material.ndim)
            ]  # No cell that is partly outside.
            self.codebooks.append(learn_codebook(counts, classes, self.rng))

    def __iter__(self) -> "Iterator[NeighbourhoodDataModule[Events]]":
        """Each is made when it is asked for, since the events of one can take several hundred megabytes."""
        from recon.data.neighbourhoods import NeighbourhoodDataModule

        for name, events in zip(self.names, self._events(), strict=True):
            yield NeighbourhoodDataModule(
                events, self.settings.batch, name=name, seed=self.seed, num_workers=self.num_workers
            )

    @property
    def names(self) -> list[str]:
        """Of the networks. The top level has no sweeps, unless it is the only one, or a thin network's."""
        splits = [f"split_{depth}" for depth in (self.top, *range(self.top))]
        return splits + [f"settle_{depth}" for depth in range(self.swept_levels)]

    def level(self, depth: int) -> Level:
        material, is_top = self.training_set.material, depth == self.top
        parents = (
            np.vstack([np.eye(material.phases), material.fractions]) if is_top else self.codebooks[depth + 1]
        )
        return Level(material.ndim, parents, self.codebooks[depth], self.radius, is_top, material.fractions)

    def neighbourhood(self, depth: int) -> Neighbourhood:
        material = self.training_set.material
        chances = np.array(THINNED[material.ndim] if self.settings.thinning else EVERY_WALL_CELL)
        return Neighbourhood(
            material.ndim,
            self.codebooks[depth],
            self.radius + 1,
            material.fractions,
            chances,
            self.settings.thinning,
        )

    def split_symmetries(self, depth: int) -> np.ndarray:
        return self.symmetries if depth == self.top else self._symmetries(depth)

    def require_fit(self, name: str, codes: np.ndarray) -> None:
        """Refuse a network that was trained on the classes of another image or seed."""
        learnt = self.codebooks[int(name.partition("_")[2])]
        if learnt.shape != codes.shape or not np.allclose(learnt, codes):
            raise ReconError(f"{name} was trained on other levels. Give the same images, seed and settings.")

    def _top_depth(self) -> int:
        levels = self.settings.levels
        self.boxes.require_side(max(LEAST_SIDE, 2 << (levels or 0)))
        return choose_depth(self.boxes) if levels is None else levels - 1

    def _events(self) -> Iterator[Events]:
        for depth in (self.top, *range(self.top)):
            yield self._split_events(depth)
        for depth in range(self.swept_levels):
            images = self.training_set.images
            yield GibbsEvents(self.neighbourhood(depth), depth, images, self._symmetries(depth), self.rng)

    def _split_events(self, depth: int) -> SplitEvents:
        images = self.training_set.images
        return SplitEvents(self.level(depth), depth, images, self.split_symmetries(depth), self.rng)

    def _symmetries(self, depth: int) -> np.ndarray:
        """A level with plenty of cells is only mirrored, since rotating it would blur its anisotropy."""
        cells = (
            sum(image.size for image in self.training_set.images) >> depth * self.training_set.material.ndim
        )
        is_mirroring = self.symmetries.diagonal(axis1=1, axis2=2).all(axis=1)
        return self.symmetries[is_mirroring] if cells > PLENTY_OF_CELLS else self.symmetries
