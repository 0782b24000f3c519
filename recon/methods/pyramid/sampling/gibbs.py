"""Gibbs sweeps over one level, in which a cell sees all its neighbours and not its parent.

Splitting follows the level above even where that is wrong, and such errors end as specks or rough walls.
A sweep redraws each cell from its distribution in the real image, given its neighbours. That leaves the
statistics of a correct level as they are, and moves those of a faulty one towards the image's.
"""

import itertools
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from recon.image import Microstructure
from recon.kernels.mrf.gather import replace_cells
from recon.methods.mrf import fronts
from recon.methods.mrf.lattice import Lattice, box
from recon.methods.pyramid.codebook import embed
from recon.methods.pyramid.sampling import chords, cliques, specks, throats
from recon.methods.pyramid.sampling.randomness import CounterRandom
from recon.methods.pyramid.sampling.state import SamplingState, trimmed
from recon.methods.pyramid.sampling.weights import AnyWeights

# The chance that a sweep visits a pure cell, by the number of its face neighbours that differ from it. A cell
# inside a phase or in a flat wall would seldom change. Training visits cells by the same rule, which is
# what keeps detailed balance.
EVERY_WALL_CELL = (0.01, 1, 1, 1, 1, 1, 1)
THINNED = {2: (0.004, 0.15, 0.6, 1, 1, 1, 1), 3: (0.002, 0.05, 0.2, 0.65, 1, 1, 1)}
# A periodic sample has a visible seam where the top level's scan meets its own start, and where an odd
# side was cut. Extra sweeps over the cells near the faces remove it.
SEAM_SWEEPS, SEAM_WIDTH = 12, 3


@dataclass(frozen=True)
class Neighbourhood:
    """What a cell sees of its own level: fractions all around, and which near cells are mixed."""

    ndim: int
    codes: np.ndarray  # (classes, phases)
    radius: int
    mean: np.ndarray  # Of the image's fractions, which is what a cell sees beyond a face.
    chances: np.ndarray = field(default_factory=lambda: np.array(EVERY_WALL_CELL))
    is_lean: bool = False  # If so, it leaves out the farthest cells in 3D, and the flags of single voxels.

    @property
    def phases(self) -> int:
        return self.codes.shape[1]

    @property
    def period(self) -> int:
        """Cells this far apart do not see each other."""
        return self.radius + 1

    @cached_property
    def rows(self) -> np.ndarray:
        """The channels of a cell of each class."""
        mixed = np.where(np.arange(len(self.codes)) < self.phases, -0.5, 0.5)
        return np.rint(np.column_stack([embed(self.codes - self.mean), mixed]) * Lattice.UNIT).astype(np.int8)

    def offsets(self, lattice: Lattice, symmetry: np.ndarray | None = None) -> np.ndarray:
        cells = box(self.radius, self.ndim)
        distance = (cells**2).sum(axis=1)
        cells = cells if symmetry is None else cells @ symmetry.T
        far = cells[(distance > 0) & (distance <= self.radius**2 + (1 if self.is_lean else self.ndim - 1))]
        near = cells[(distance > 0) & (distance <= self.ndim)]
        if self.is_lean and len(self.codes) == self.phases:
            near = near[:0]
        size = self.phases - 1
        return np.concatenate([lattice.offsets(far, range(size)), lattice.offsets(near, [size])])

    def visited(
        self, grid: np.ndarray, random: CounterRandom, start: tuple[Any, ...] = ()
    ) -> tuple[np.ndarray, ...]:
        """The cells to redraw: in the whole grid, or in the sublattice from `start`."""
        return random.visited(grid, start, self.period if start else 1, self.phases, self.chances)

    @cached_property
    def unthinned(self) -> "Neighbourhood":
        """A seam is a flat wall, so the sweeps that remove seams must visit every cell in a wall."""
        return replace(self, chances=np.array(EVERY_WALL_CELL))

    def rebalancing(
        self, chances: np.ndarray, grid: np.ndarray, cells: tuple[np.ndarray, ...], wrap: bool
    ) -> np.ndarray:
        """The logit biases (cells, classes) that keep detailed balance if `cells` were visited by `chances`.

        The network's odds include the chances that it was trained with. On a torus it sees across the faces,
        while the choice of cells does not.
        """
        pure, biases = np.arange(self.phases), np.zeros((len(cells[0]), len(self.codes)), np.float32)
        inside, seen = np.zeros((2, len(biases), self.phases), int)
        for axis, step in itertools.product(range(self.ndim), (-1, 1)):
            moved = cells[axis] + step
            is_inside = ((moved >= 0) & (moved < grid.shape[axis]))[:, None]
            is_unlike = grid[(*cells[:axis], moved % grid.shape[axis], *cells[axis + 1 :])][:, None] != pure
            inside += is_unlike & is_inside
            seen += is_unlike & (is_inside | wrap)
        biases[:, pure] = np.log(chances[inside] / self.chances[seen])
        return biases

    def batches(
        self, cells: tuple[np.ndarray, ...], grid: np.ndarray, periodic: bool
    ) -> list[tuple[np.ndarray, ...]]:
        """A sublattice's cells in batches that can be redrawn at once. Only a torus needs several."""
        if not periodic:
            return [cells]
        order, parts = fronts.split(fronts.colour_times(cells, self.period, grid.shape))
        return [tuple(index[order[part]] for index in cells) for part in parts]


@dataclass(frozen=True)
class GibbsSampler:
    """The cells of side 2**depth, with the network that redraws them."""

    depth: int
    neighbourhood: Neighbourhood
    weights: AnyWeights
    potentials: np.ndarray | None = None  # See `cliques`. Only the finest level has them.
    chord_potentials: np.ndarray | None = None  # See `chords`, likewise.
    openings: np.ndarray | None = None  # (phases, ndim). See `throats`. One level may have them.
    speck_survival: np.ndarray | None = None  # See `specks`. Only the finest level has it.

    def sweep(self, grid: np.ndarray, sweeps: int, state: SamplingState) -> None:
        """Redraw the contiguous `grid` in place `sweeps` times, after any sweeps that remove seams."""
        neighbourhood, engine, rng = self.neighbourhood, state.engine, state.rng
        put = engine.put
        lattice = Lattice.of(grid, neighbourhood.rows, neighbourhood.radius)
        lattice.values = put(lattice.values)
        weights, rows = self.weights.on(put), put(neighbourhood.rows)
        seen, centre = put(neighbourhood.offsets(lattice)), put(np.arange(neighbourhood.phases))
        margin = state.margin(self.depth)  # It gets the controller's bias too, but does not count.
        controller = FractionController(trimmed(grid, margin), neighbourhood.codes, state.fractions)
        shares = neighbourhood.codes.astype(np.float32)

        def redraw(cells: tuple[np.ndarray, ...], throat_biases: np.ndarray | None, is_extra: bool) -> None:
            addresses = put(lattice.addresses(cells))
            drawn = put(np.zeros(len(addresses), np.int64))
            no_parents = put(np.zeros(len(addresses), np.int64))
            logit_biases = state.logit_biases(
                self.depth, cells, neighbourhood.codes, controller.logit_bias, split=False
            )
            for kind, potentials in ((cliques, self.potentials), (chords, self.chord_potentials)):
                if potentials is not None and not is_extra:
                    logit_biases = (
                        logit_biases + kind.logit_biases(potentials, grid, cells, state.periodic)[:, None]
                    )
            if neighbourhood.is_lean and (is_extra or state.periodic):
                chances = (neighbourhood.unthinned if is_extra else neighbourhood).chances
                logit_biases = (
                    logit_biases + neighbourhood.rebalancing(chances, grid, cells, state.periodic)[:, None]
                )
            if throat_biases is not None:
                logit_biases = logit_biases + (throat_biases[cells] @ shares.T)[:, None]
            logit_biases = put(logit_biases)
            uniforms = put(random.uniforms(cells, 1))

            def draw(part: slice) -> None:
                features = lattice.read(addresses[part], seen)
                logit_bias = logit_biases[part] if len(logit_biases) > 1 else logit_biases
                drawn[part] = weights.draw(features, no_parents[part], logit_bias, uniforms[part])[:, 0]
                lattice.write(addresses[part], centre, rows[drawn[part]])

            engine.run(draw, slice(0, len(addresses)))
            controller.observe(replace_cells(grid, np.array(cells), engine.fetch(drawn), len(shares), margin))

        wrapping = seam_sweeps(grid.shape) * state.periodic
        extra_sweeps = wrapping + state.extra_sweeps
        for sweep in range(extra_sweeps + sweeps):
            is_extra = sweep < extra_sweeps  # The biases are calibrated for `sweeps` alone.
            random = state.random_for(grid.shape)
            throat_biases = None if is_extra else self._throat_biases(grid, shares, state.periodic)
            for turn in rng.permutation(neighbourhood.period**grid.ndim):
                cells = (neighbourhood.unthinned if is_extra else neighbourhood).visited(
                    grid, random, np.unravel_index(turn, (neighbourhood.period,) * grid.ndim)
                )
                cells = _at_the_seams(cells, grid.shape) if sweep < wrapping else cells
                for front in neighbourhood.batches(cells, grid, state.periodic):
                    if state.periodic:
                        lattice.fill_halo("wrap")
                    redraw(front, throat_biases, is_extra)
        if self.thins_out_specks:
            specks.thin_out(grid, np.asarray(self.speck_survival), state.random_for(grid.shape))

    @property
    def thins_out_specks(self) -> bool:
        return self.speck_survival is not None and bool(self.speck_survival.min() < 1)

    def _throat_biases(self, grid: np.ndarray, shares: np.ndarray, wrap: bool) -> np.ndarray | None:
        """Towards each phase: (*grid.shape, phases)."""
        if self.openings is None:
            return None
        biases = np.zeros((*grid.shape, len(self.openings)), np.float32)
        for phase in np.flatnonzero(self.openings.any(axis=1)):
            biases[..., phase] = throats.logit_biases(self.openings[phase], shares[grid, phase], wrap)
        return biases


def seam_sweeps(shape: tuple[int, ...]) -> int:
    """An odd side has lost a layer at this level, which takes longer to heal. More would smooth the walls."""
    return SEAM_SWEEPS * (1 + any(side % 2 for side in shape))


def _at_the_seams(cells: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    gaps = np.min(
        [np.minimum(index, side - 1 - index) for index, side in zip(cells, shape, strict=True)], axis=0
    )
    return tuple(index[gaps < SEAM_WIDTH] for index in cells)


class FractionController:
    """Holds the phase fractions through the sweeps, by a small bias on every cell's logits."""

    GAIN = 0.15  # The share of the shortfall that one front makes up.
    MAX_BIAS = 4.0

    def __init__(self, grid: np.ndarray, codes: np.ndarray, fractions: np.ndarray | None) -> None:
        self.codes, self.is_on = codes, fractions is not None
        cells = Microstructure(grid)  # It counts in pieces, on all cores.
        held = cells.counts @ codes[cells.values]
        self.shortfall = 0 * held if fractions is None else fractions * grid.size - held
        self.logit_bias = np.zeros(codes.shape[1])
        self.squared_gaps = ((codes[:, None] - codes) ** 2).reshape(-1, codes.shape[1])

    def observe(self, changes: np.ndarray) -> None:
        """`changes` counts one front's cells by (class before, class after)."""
        if not self.is_on:
            return
        self.shortfall -= (changes.sum(axis=0) - changes.sum(axis=1)) @ self.codes
        # A bias moves a phase's total by the variance of the draws, which is half their mean
        # squared change.
        response = changes.ravel() @ self.squared_gaps / 2 + 1
        self.logit_bias = np.clip(self.GAIN * self.shortfall / response, -self.MAX_BIAS, self.MAX_BIAS)
