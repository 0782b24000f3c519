"""Drawing one level: every mixed cell splits into children, front by front."""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from recon.methods.mrf import fronts
from recon.methods.mrf.lattice import Lattice
from recon.methods.mrf.pyramid.canvas import Canvas
from recon.methods.mrf.pyramid.codebook import from_families
from recon.methods.mrf.pyramid.level import SPLIT, Level
from recon.methods.mrf.pyramid.weights import Weights


class Views(NamedTuple):
    """The symmetries that a network was trained through, and what each adds to its first layer."""

    symmetries: np.ndarray  # (views, ndim, ndim)
    shifts: np.ndarray  # (views, width)


class Front(NamedTuple):
    rows: slice
    turn: int | None  # Of `Level.views_in_turn`. None where known voxels or a torus upset the order.


@dataclass(frozen=True)
class Splitter:
    """The level whose children have side 2**depth, with its trained network."""

    depth: int
    level: Level
    weights: Weights
    views: Views | None = None

    def split(self, parents: np.ndarray, canvas: Canvas, pull: np.ndarray | None = None) -> np.ndarray:
        """The grid of the children of `parents`. `pull` favours each phase."""
        level, put = self.level, canvas.engine.put
        symmetry, own = self._view(canvas.rng)
        cells, schedule = self._schedule(parents, canvas, symmetry)
        order = level.child_order(symmetry)
        lattice = Lattice.of(parents, level.unsplit, level.halo)
        lattice.values = put(lattice.values)
        weights = Weights(*map(put, own))
        addresses, classes = put(lattice.addresses(cells)), put(parents[cells].astype(np.int64))
        seen, differences = level.offsets(lattice, symmetry), put(level.differences)
        shown, flag = put(level.child_channels(symmetry)), put(np.array([level.phases]))
        flags = put(np.full((len(addresses), 1), SPLIT, np.int8))
        pull = np.zeros(level.phases) if pull is None else pull
        tilts = put(canvas.tilts(self.depth, cells, level.child_codes, pull, split=True).take(order, axis=1))
        children = put(np.zeros((len(addresses), level.children), np.uint8))
        uniforms = put(canvas.rng.random((len(addresses), level.children), np.float32))

        @cache
        def inputs(turn: int | None) -> tuple[Any, Weights]:
            """The offsets to read and their weights. A third of the inputs are zero, and are left out."""
            live = slice(None) if turn is None else level.inputs_in_turn(turn)
            return put(seen[live]), weights._replace(entry=put(own.entry[live]))

        def draw(offsets: Any, weights: Weights, rows: slice) -> None:
            features = lattice.read(addresses[rows], offsets)
            tilt = tilts[rows] if len(tilts) > 1 else tilts
            children[rows] = drawn = weights.draw(features, classes[rows], tilt, uniforms[rows])
            gaps = differences[level.pairs(classes[rows], drawn)]
            lattice.write(addresses[rows], shown, gaps.reshape(len(drawn), -1))
            lattice.write(addresses[rows], flag, flags[rows])

        for front in schedule:
            if canvas.periodic:
                lattice.fill_halo("wrap")
            canvas.engine.run(partial(draw, *inputs(front.turn)), front.rows)

        families = parents[..., None].repeat(level.children, axis=-1)  # Pure cells stay pure.
        families[cells] = canvas.engine.fetch(children).take(np.argsort(order), axis=1)
        wanted = tuple(map(slice, canvas.grid_shape(self.depth)))
        return np.ascontiguousarray(from_families(families)[wanted])

    def _view(self, rng: np.random.Generator) -> tuple[np.ndarray, Weights]:
        """A symmetry at random, so that the order of drawing favours no direction in an ensemble."""
        if self.views is None:
            return np.eye(self.level.ndim, dtype=int), self.weights
        view = rng.integers(len(self.views.shifts))
        parent = self.weights.parent + self.views.shifts[view]
        return self.views.symmetries[view], self.weights._replace(parent=parent)

    def _schedule(
        self, parents: np.ndarray, canvas: Canvas, symmetry: np.ndarray
    ) -> tuple[tuple[np.ndarray, ...], list[Front]]:
        """The mixed cells in the order of drawing, and the fronts among them."""
        level, axes = self.level, np.abs(symmetry).argmax(axis=0)
        cells = np.unravel_index(np.flatnonzero(parents >= level.phases), parents.shape)
        turned = tuple(
            cells[axis] if sign > 0 else parents.shape[axis] - 1 - cells[axis]
            for axis, sign in zip(axes, symmetry.sum(axis=0), strict=True)
        )
        if level.is_top:  # Nothing above holds it together, so it is scanned.
            times = fronts.wavefront_times(turned, level.neighbours)
        else:
            torus = tuple(parents.shape[axis] for axis in axes) if canvas.periodic else None
            times = fronts.colour_times(turned, level.reach + 1, torus)
        if canvas.known is not None:
            times += (times.max(initial=0) + 1) * ~canvas.is_known(self.depth, cells, level.phases)
        order, schedule = fronts.split(times)
        is_regular = canvas.known is None and not canvas.periodic
        firsts = np.transpose([index[order[[rows.start for rows in schedule]]] for index in turned])
        turns = [level.turn_of(cell) if is_regular else None for cell in firsts]
        return tuple(index[order] for index in cells), list(map(Front, schedule, turns))
