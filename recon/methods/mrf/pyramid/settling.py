"""Gibbs sweeps over one level, in which a cell sees all its neighbours and not its parent.

Splitting obeys the level above, mistakes included, and a mistake that is handed down ends as a
speck or a rough wall. Redrawing each cell from the distribution that its neighbours give it in the
real image leaves a faithful level as it is, statistically, and draws a faulty one towards it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from recon.image import Microstructure
from recon.kernels.gather import unsettled
from recon.methods.mrf import fronts
from recon.methods.mrf.lattice import Lattice, box
from recon.methods.mrf.pyramid import cliques
from recon.methods.mrf.pyramid.canvas import Canvas
from recon.methods.mrf.pyramid.codebook import embed
from recon.methods.mrf.pyramid.weights import Weights

# A cell inside a uniform region is seldom visited. Training visits cells by the same rule, which
# is what keeps detailed balance.
CALM_CELL_CHANCE = 0.01
# On a torus the scan of the top level meets itself, and an odd side loses a layer. Both leave a kink.
SEAM_SWEEPS, SEAM_WIDTH = 12, 3


@dataclass(frozen=True)
class Surroundings:
    """What a cell sees of its own level: fractions all around, and which near cells are mixed."""

    ndim: int
    codes: np.ndarray  # (classes, phases)
    reach: int
    mean: np.ndarray  # Of the image's fractions, which is what a cell sees beyond a face.

    @property
    def phases(self) -> int:
        return self.codes.shape[1]

    @property
    def period(self) -> int:
        """Cells this far apart do not see each other."""
        return self.reach + 1

    @cached_property
    def rows(self) -> np.ndarray:
        """The channels of a cell of each class."""
        mixed = np.where(np.arange(len(self.codes)) < self.phases, -0.5, 0.5)
        return np.rint(np.column_stack([embed(self.codes - self.mean), mixed]) * Lattice.UNIT).astype(np.int8)

    def offsets(self, lattice: Lattice, symmetry: np.ndarray | None = None) -> np.ndarray:
        cells = box(self.reach, self.ndim)
        distance = (cells**2).sum(axis=1)
        cells = cells if symmetry is None else cells @ symmetry.T
        far = cells[(distance > 0) & (distance <= self.reach**2 + self.ndim - 1)]
        near = cells[(distance > 0) & (distance <= self.ndim)]
        size = self.phases - 1
        return np.concatenate([lattice.offsets(far, range(size)), lattice.offsets(near, [size])])

    def visited(
        self, grid: np.ndarray, rng: np.random.Generator, start: tuple[Any, ...] | None = None
    ) -> tuple[np.ndarray, ...]:
        """The cells to redraw: in the whole grid, or in the sublattice from `start`."""
        corner, step = np.array((0, 0, 0, *(start or ()))[-3:]), self.period if start else 1
        volume = grid.reshape(-1, *grid.shape[-2:])
        cells = unsettled(volume, corner, step, self.phases, CALM_CELL_CHANCE, int(rng.integers(2**62)))
        return tuple(cells[-self.ndim :])

    def apart(
        self, cells: tuple[np.ndarray, ...], grid: np.ndarray, periodic: bool
    ) -> list[tuple[np.ndarray, ...]]:
        """A sublattice as fronts: one, unless it meets itself around a torus."""
        if not periodic:
            return [cells]
        order, parts = fronts.split(fronts.colour_times(cells, self.period, grid.shape))
        return [tuple(index[order[part]] for index in cells) for part in parts]


@dataclass(frozen=True)
class Settler:
    """The cells of side 2**depth, with the network that redraws them."""

    depth: int
    surroundings: Surroundings
    weights: Weights
    potentials: np.ndarray | None = None  # Of `cliques`. Only the finest level has them.

    def settle(self, grid: np.ndarray, sweeps: int, canvas: Canvas) -> None:
        """Redraw the cells of `grid` in place, `sweeps` times after those that mend the canvas's seams."""
        around, engine, rng = self.surroundings, canvas.engine, canvas.rng
        put = engine.put
        lattice = Lattice.of(grid, around.rows, around.reach)
        lattice.values = put(lattice.values)
        weights, rows = Weights(*map(put, self.weights)), put(around.rows)
        seen, own = put(around.offsets(lattice)), put(np.arange(around.phases))
        governor = Governor(grid, around.codes, canvas.fractions)

        def redraw(cells: tuple[np.ndarray, ...], potentials: np.ndarray | None) -> None:
            addresses = put(lattice.addresses(cells))
            drawn = put(np.zeros(len(addresses), np.int64))
            no_parents = put(np.zeros(len(addresses), np.int64))
            tilts = canvas.tilts(self.depth, cells, around.codes, governor.tilt, split=False)
            if potentials is not None:
                tilts = tilts + cliques.tilts(potentials, grid, cells, canvas.periodic)[:, None]
            tilts = put(tilts)
            uniforms = put(rng.random((len(addresses), 1), np.float32))

            def draw(part: slice) -> None:
                features = lattice.read(addresses[part], seen)
                tilt = tilts[part] if len(tilts) > 1 else tilts
                drawn[part] = weights.draw(features, no_parents[part], tilt, uniforms[part])[:, 0]
                lattice.write(addresses[part], own, rows[drawn[part]])

            engine.run(draw, slice(0, len(addresses)))
            after = engine.fetch(drawn)
            governor.observe(grid[cells], after)
            grid[cells] = after

        wrapping = SEAM_SWEEPS * canvas.periodic
        mending = wrapping + canvas.mending
        for sweep in range(mending + sweeps):
            potentials = None if sweep < mending else self.potentials  # They are set for `sweeps` alone.
            for turn in rng.permutation(around.period**grid.ndim):
                cells = around.visited(grid, rng, np.unravel_index(turn, (around.period,) * grid.ndim))
                cells = _at_the_seams(cells, grid.shape) if sweep < wrapping else cells
                for front in around.apart(cells, grid, canvas.periodic):
                    if canvas.periodic:
                        lattice.fill_halo("wrap")
                    redraw(front, potentials)


def _at_the_seams(cells: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    gaps = np.min(
        [np.minimum(index, side - 1 - index) for index, side in zip(cells, shape, strict=True)], axis=0
    )
    return tuple(index[gaps < SEAM_WIDTH] for index in cells)


class Governor:
    """Holds the phase fractions through the sweeps, by a slight tilt of every cell's odds."""

    GAIN = 0.15  # The share of the shortfall that one front makes up.
    MAX_TILT = 4.0

    def __init__(self, grid: np.ndarray, codes: np.ndarray, fractions: np.ndarray | None) -> None:
        self.codes, self.is_on = codes, fractions is not None
        cells = Microstructure(grid)  # It counts in pieces, on all cores.
        held = cells.counts @ codes[cells.values]
        self.shortfall = 0 * held if fractions is None else fractions * grid.size - held
        self.tilt = np.zeros(codes.shape[1])
        self.squared_gaps = ((codes[:, None] - codes) ** 2).reshape(-1, codes.shape[1])

    def observe(self, before: np.ndarray, after: np.ndarray) -> None:
        if not self.is_on:
            return
        classes = len(self.codes)
        moves = np.bincount(before.astype(np.int64) * classes + after, minlength=classes**2)
        table = moves.reshape(classes, classes)
        self.shortfall -= (table.sum(axis=0) - table.sum(axis=1)) @ self.codes
        # A tilt moves a phase's total by the variance of the draws, which is half their mean
        # squared change.
        response = moves @ self.squared_gaps / 2 + 1
        self.tilt = np.clip(self.GAIN * self.shortfall / response, -self.MAX_TILT, self.MAX_TILT)
