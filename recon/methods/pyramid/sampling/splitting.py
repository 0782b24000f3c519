"""Drawing one level: every mixed cell splits into children, front by front."""

import math
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from recon.image.blocks import Window, tiling
from recon.methods.mrf import fronts
from recon.methods.mrf.lattice import Lattice
from recon.methods.pyramid.codebook import from_families
from recon.methods.pyramid.level import SPLIT, Level
from recon.methods.pyramid.sampling.state import SamplingState
from recon.methods.pyramid.sampling.weights import AnyWeights


class Views(NamedTuple):
    """The symmetries that a network was trained through, and what each adds to its first layer."""

    symmetries: np.ndarray  # (views, ndim, ndim)
    shifts: np.ndarray  # (views, width). For a network of the user's own, (views, 1): the view's number.


class Front(NamedTuple):
    rows: slice
    turn: int | None  # Of `Level.views_in_turn`. None where known voxels or a torus upset the order.


class MixedCells(NamedTuple):
    """One row for each cell that is to split, in the order of drawing."""

    addresses: np.ndarray
    classes: np.ndarray
    logit_biases: np.ndarray  # Or one row for all.
    uniforms: np.ndarray


@dataclass(frozen=True)
class Splitter:
    """The level whose children have side 2**depth, with its trained network."""

    depth: int
    level: Level
    weights: AnyWeights
    views: Views | None = None

    def split(
        self, parents: np.ndarray, state: SamplingState, phase_bias: np.ndarray | None = None
    ) -> np.ndarray:
        """The grid of the children of `parents`. `phase_bias` favours each phase."""
        level, (symmetry, weights) = self.level, self.view(state.rng)
        lattice = Lattice.of(parents, level.unsplit, level.halo)
        lattice.values = state.engine.put(lattice.values)
        families = parents[..., None].repeat(level.children, axis=-1)  # Pure cells stay pure.
        random, order = state.random_for(parents.shape), level.child_order(symmetry)
        for slab in _slabs(parents.shape, symmetry, state.slab_cells if level.is_top else None):
            cells, schedule = self.schedule(parents, state, symmetry, slab)
            logit_biases = self.logit_biases(cells, state, phase_bias, order)
            mixed = MixedCells(
                lattice.addresses(cells),
                parents[cells].astype(np.int64),
                logit_biases,
                random.uniforms(cells, level.children),
            )
            children = self._draw(lattice, mixed, schedule, symmetry, weights, state)
            families[cells] = children.take(np.argsort(order), axis=1)
        return np.ascontiguousarray(from_families(families)[self.crop(state)])

    def _draw(
        self,
        lattice: Lattice,
        mixed: MixedCells,
        schedule: list[Front],
        symmetry: np.ndarray,
        weights: AnyWeights,
        state: SamplingState,
    ) -> np.ndarray:
        """The children (cells, children) as `symmetry` orders them. They are written into `lattice` too."""
        level, put = self.level, state.engine.put
        (addresses, classes, logit_biases, uniforms), weights = map(put, mixed), weights.on(put)
        seen, differences = level.offsets(lattice, symmetry), put(level.differences)
        shown, flag = put(level.child_channels(symmetry)), put(np.array([level.phases]))
        flags = put(np.full((len(addresses), 1), SPLIT, np.int8))
        children = put(np.zeros((len(addresses), level.children), np.uint8))

        @cache
        def inputs(turn: int | None) -> tuple[Any, AnyWeights]:
            """The offsets to read and their weights. A third of the inputs are zero, and are left out."""
            is_read = np.ones(len(seen), bool) if turn is None else level.inputs_in_turn(turn)
            return put(seen[is_read]), weights.reading(is_read)

        def draw(offsets: Any, weights: AnyWeights, rows: slice) -> None:
            features = lattice.read(addresses[rows], offsets)
            logit_bias = logit_biases[rows] if len(logit_biases) > 1 else logit_biases
            children[rows] = drawn = weights.draw(features, classes[rows], logit_bias, uniforms[rows])
            gaps = differences[level.pairs(classes[rows], drawn)]
            lattice.write(addresses[rows], shown, gaps.reshape(len(drawn), -1))
            lattice.write(addresses[rows], flag, flags[rows])

        for front in schedule:
            if state.periodic:
                lattice.fill_halo("wrap")
            state.engine.run(partial(draw, *inputs(front.turn)), front.rows)

        return state.engine.fetch(children)

    def crop(self, state: SamplingState) -> tuple[slice, ...]:
        """Of all the children, those that are in the sample or in its margin."""
        first = 2 * state.margin(self.depth + 1) - state.margin(self.depth)
        return tuple(slice(first, first + side) for side in state.grid_shape(self.depth))

    def logit_biases(
        self,
        cells: tuple[np.ndarray, ...],
        state: SamplingState,
        phase_bias: np.ndarray | None,
        order: np.ndarray,
    ) -> np.ndarray:
        """(cells or 1, children, classes), with the children in `order`."""
        phase_bias = np.zeros(self.level.phases) if phase_bias is None else phase_bias
        return state.logit_biases(self.depth, cells, self.level.child_codes, phase_bias, split=True).take(
            order, axis=1
        )

    def view(self, rng: np.random.Generator) -> tuple[np.ndarray, AnyWeights]:
        """A symmetry at random, so that the order of drawing favours no direction in an ensemble."""
        if self.views is None:
            return np.eye(self.level.ndim, dtype=int), self.weights
        view = rng.integers(len(self.views.shifts))
        return self.views.symmetries[view], self.weights.in_view(self.views.shifts[view])

    def schedule(
        self, parents: np.ndarray, state: SamplingState, symmetry: np.ndarray, slab: Window | None = None
    ) -> tuple[tuple[np.ndarray, ...], list[Front]]:
        """The mixed cells in the order of drawing, and the fronts among them."""
        level, axes = self.level, np.abs(symmetry).argmax(axis=0)
        part = parents if slab is None else parents[slab]
        cells = np.unravel_index(np.flatnonzero(part >= level.phases), part.shape)
        if part.shape != parents.shape:
            cells = tuple(index + part.start for index, part in zip(cells, slab or (), strict=True))
        turned = tuple(
            cells[axis] if sign > 0 else parents.shape[axis] - 1 - cells[axis]
            for axis, sign in zip(axes, symmetry.sum(axis=0), strict=True)
        )
        if (
            level.is_top
        ):  # It has no coarser level to carry long correlations, so it is drawn in raster order.
            times = fronts.wavefront_times(turned, level.neighbours)
        else:
            torus = tuple(parents.shape[axis] for axis in axes) if state.periodic else None
            times = fronts.colour_times(turned, level.radius + 1, torus)
        if state.known is not None:
            times += (times.max(initial=0) + 1) * ~state.is_known(self.depth, cells, level.phases)
        order, schedule = fronts.split(times)
        is_regular = state.known is None and not state.periodic
        firsts = np.transpose([index[order[[rows.start for rows in schedule]]] for index in turned])
        turns = [level.turn_of(cell) if is_regular else None for cell in firsts]
        return tuple(index[order] for index in cells), list(map(Front, schedule, turns))


def _slabs(shape: tuple[int, ...], symmetry: np.ndarray, most_cells: int | None) -> list[Window]:
    """In the order of a raster scan through `symmetry`, which finishes each layer before the next."""
    axis, sides = int(np.abs(symmetry[:, 0]).argmax()), list(shape)
    if most_cells:
        sides[axis] = max(1, most_cells * shape[axis] // math.prod(shape))
    return tiling(shape, sides)[:: symmetry[axis, 0]]
