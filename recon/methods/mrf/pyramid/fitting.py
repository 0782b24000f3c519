"""Fitting the pyramid: choose its levels, train each one, then calibrate them together."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from recon import progress
from recon.methods.material import TrainingSet
from recon.methods.model import Workshop
from recon.methods.mrf.pyramid import cliques
from recon.methods.mrf.pyramid.calibration import calibrate_blocks, calibrate_classes
from recon.methods.mrf.pyramid.cascade import Cascade
from recon.methods.mrf.pyramid.codebook import cell_counts, encode, learn_codebook
from recon.methods.mrf.pyramid.events import MAX_SIDE, Events, Splits, Visits
from recon.methods.mrf.pyramid.level import Level
from recon.methods.mrf.pyramid.settings import PyramidSettings
from recon.methods.mrf.pyramid.settling import Settler, Surroundings
from recon.methods.mrf.pyramid.splitting import Splitter, Views
from recon.methods.symmetry import symmetries_of
from recon.resources import single_threaded_blas

if TYPE_CHECKING:
    from recon.methods.mrf.pyramid.network import SplitNetwork

LEAST_TOP_CELLS = 12  # Along the side of a cube of the image's size. Fewer are too little to learn from.
LEAST_TOP_LAYERS = 5  # Across a slab.
TOP_VARIANCE = 0.4  # Cells are large enough once they keep only this share of a voxel's variance.
PLENTY_OF_CELLS = 1 << 19
LEAST_STEPS = 400
FULL_STEPS = {2: 800, 3: 1600}  # Four children are learnt sooner than eight.
FULL_SIDE = 320  # A smaller image has less to teach, and gets fewer steps.
LESSER_EFFORT = 0.6  # For the top level, which has few cells, and for sweeps that only mend seams.
EFFORT = {"draft": 0.3, "standard": 1.0, "best": 3.0}
SWEEPS = {2: (1, 0), 3: (1, 2, 2, 1, 0)}  # Finest first. More coarsen the features, and fewer leave crumbs.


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

    Larger cells would average a sheet with its gap, and the levels below could not keep it whole.
    """
    *axes, _ = range(shares.ndim)
    excess = shares - shares.mean(axis=tuple(axes))
    layers = (np.moveaxis(excess, axis, 0) for axis in axes)
    return any((along[1:] * along[:-1]).sum() < 0 for along in layers)


@dataclass
class Fitter:
    """Trains the networks of the levels from depth 0 to `top`."""

    data: TrainingSet
    settings: PyramidSettings
    workshop: Workshop
    top: int

    def __post_init__(self) -> None:
        material = self.data.material
        self.rng = np.random.default_rng(self.workshop.seed)
        self.symmetries = symmetries_of(self.data.images)
        self.reach = self.settings.reach or (2 if material.ndim == 2 else 1)
        self.codebooks, self.frequencies = [np.eye(material.phases)], [material.fractions]
        classes = self.settings.classes or (14 if material.phases == 2 else 16 * material.phases - 6)
        for depth in range(1, self.top + 1):
            grids = [cell_counts(image, material.phases, depth) for image in self.data.images]
            counts = np.vstack([grid.reshape(-1, material.phases) for grid in grids])
            self.codebooks.append(learn_codebook(counts, classes, self.rng))
            found = np.bincount(encode(counts, self.codebooks[-1]), None, len(self.codebooks[-1]))
            self.frequencies.append(found / found.sum())
        each = [cliques.frequencies(image, material.phases) for image in self.data.images]
        self.blocks = np.average(each, axis=0, weights=[image.size for image in self.data.images])

    def cascade(self, top: Splitter) -> Cascade:
        """`top`, with every network below it."""
        images, ndim, mean = self.data.images, self.data.material.ndim, self.data.material.fractions
        given = self.settings.sweeps or SWEEPS[ndim]
        sweeps = [given[min(depth, len(given) - 1)] for depth in range(self.top + 1)]
        splitters, settlers = [], []
        for depth in range(self.top):
            level = Level(ndim, self.codebooks[depth + 1], self.codebooks[depth], self.reach, False, mean)
            splitters.append(self.splitter(Splits(level, depth, images, self._views(depth), self.rng)))
        for depth in range(max(self.top, 1)):
            around = Surroundings(ndim, self.codebooks[depth], self.reach + 1, mean)
            events = Visits(around, depth, images, self._views(depth), self.rng)
            effort = 1 if sweeps[depth] else LESSER_EFFORT
            weights = self._train(f"settle_{depth}", events, self.settings.sweep_width, 1, effort).export()
            settlers.append(Settler(depth, around, weights, None if depth else 0 * self.blocks))
        return Cascade([*splitters, top], settlers, sweeps)

    def splitter(self, events: Splits) -> Splitter:
        width, blocks = self.settings.width, self.settings.blocks
        effort = LESSER_EFFORT if events.level.is_top else 1
        network = self._train(f"split_{events.depth}", events, width, blocks, effort)
        views = Views(events.symmetries, network.view_shifts()[events.turns])
        return Splitter(events.depth, events.level, network.export(), views)

    def _views(self, depth: int) -> np.ndarray:
        """A level with cells to spare is only mirrored, since turning it blurs its anisotropy."""
        cells = sum(image.size for image in self.data.images) >> depth * self.data.material.ndim
        is_mirroring = self.symmetries.diagonal(axis1=1, axis2=2).all(axis=1)
        return self.symmetries[is_mirroring] if cells > PLENTY_OF_CELLS else self.symmetries

    def _train(self, name: str, events: Events, width: int, blocks: int, effort: float) -> "SplitNetwork":
        from recon.methods.mrf.learner import Learner
        from recon.methods.mrf.pyramid.network import SplitNetwork
        from recon.methods.tensors import seeded
        from recon.methods.training import train

        ndim, settings = self.data.material.ndim, self.settings
        side = sum(image.size for image in self.data.images) ** (1 / ndim)
        usual = max(FULL_STEPS[ndim] * min(side / FULL_SIDE, 1) ** 1.5, LEAST_STEPS)
        steps = settings.steps or round(effort * EFFORT[settings.quality] * usual)
        with seeded(int(self.rng.integers(2**31))):
            network = SplitNetwork(events, width, blocks, settings.head_units)
        learner = Learner(name, steps, network, events, settings)
        train(learner, self.workshop)
        return learner.best


def fit_pyramid(data: TrainingSet, settings: PyramidSettings, workshop: Workshop) -> Cascade:
    material = data.material
    top = choose_depth(data) if settings.levels is None else settings.levels - 1
    fitter = Fitter(data, settings, workshop, top)
    progress.log.info("The pyramid has %d levels (method.levels).", top + 1)
    blank = np.vstack([np.eye(material.phases), material.fractions])
    level = Level(material.ndim, blank, fitter.codebooks[top], fitter.reach, True, material.fractions)
    cascade = fitter.cascade(fitter.splitter(Splits(level, top, data.images, fitter.symmetries, fitter.rng)))
    with progress.stage("calibrate"), single_threaded_blas():
        trials = calibrate_classes(
            cascade, fitter.frequencies, material, settings.calibration_rounds, fitter.rng
        )
        calibrate_blocks(cascade, trials, fitter.blocks, fitter.rng)
    return cascade
