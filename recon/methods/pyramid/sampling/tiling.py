"""Drawing a sample level by level and tile by tile, so that none of its fine levels is ever in memory.

The top is drawn whole. Below it, a cell's random numbers depend on its place in the whole grid alone. A tile
is drawn with a halo, which is thrown away. The effect of the halo's edge dies out within it, so neighbours
agree about the cells on both sides of their common face, and need not wait for each other.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from recon import cluster
from recon.image import Microstructure, blocks
from recon.image.blocks import Window
from recon.image.formats.omezarr import Multiscale
from recon.kernels.cuda import to_host
from recon.methods.core.fractions import match_fractions
from recon.methods.core.sample_spec import SampleSpec
from recon.methods.core.tiles import TiledSample
from recon.methods.pyramid.sampling.cascade import Cascade, placed, split, sweep
from recon.methods.pyramid.sampling.engines import engine_for
from recon.methods.pyramid.sampling.state import SamplingState

HALO = {2: 48, 3: 8}  # In cells. `python experiments/scale.py faces` measures what is left of a seam.


@dataclass(frozen=True)
class LevelTiles:
    """Draws any window of the grid whose cells have a side of 2**depth."""

    cascade: Cascade
    depth: int
    parents: Multiscale
    shape: tuple[int, ...]  # Of the whole grid, with its margin.
    margin: int
    cropped: int  # So many children of the first parents are no part of it.
    seed: int
    drift: np.ndarray  # By how much the parents' fractions exceed the sample's.
    device: str

    def __call__(self, window: Window) -> np.ndarray:
        splitter, sweeps = self.cascade.splitters[self.depth], self.cascade.sweeps[self.depth]
        sampler = self.cascade.gibbs_samplers[self.depth] if sweeps else None
        corner, sides, halo = blocks.corner_of(window), blocks.sides_of(window), HALO[len(window)]
        # Fronts are sublattices, so a window must begin where those of the whole grid do.
        period = sampler.neighbourhood.period if sampler else 1
        first = np.maximum(corner - halo, 0) // period * period
        end = np.minimum(corner + sides + halo, self.shape)
        above = self._parents_of(first, end, splitter.level.radius + 1)
        parents, origin = self.parents.read(above), blocks.corner_of(above)

        engine = engine_for(self.cascade, cluster.device_here(self.device))
        state = SamplingState(
            tuple(2 * side << self.depth for side in parents.shape),
            np.random.default_rng(self.seed),
            engine,
            window=(origin, self.parents.shape),
        )
        children = to_host(split(splitter, placed(parents, state), state))
        grid = np.ascontiguousarray(
            children[blocks.at_corner(first + self.cropped - 2 * origin, end - first)]
        )
        if sampler:
            counted = blocks.at_corner(first + self.margin, end - first - 2 * self.margin)
            state = replace(
                state,
                fractions=self.fractions_in(counted),
                margins=(self.margin,),
                window=(first, self.shape),
            )
            grid = placed(grid, state)
            sweep(sampler, grid, sweeps, state)
        return np.ascontiguousarray(to_host(grid)[blocks.at_corner(corner - first, sides)])

    def fractions_in(self, window: Window) -> np.ndarray:
        """Those that the level above gives a window, less its drift. So they vary as in a whole sample."""
        places = [(np.arange(part.start, part.stop) + self.cropped) // 2 for part in window]
        parents = self.parents.read(tuple(slice(indices[0], indices[-1] + 1) for indices in places))
        for axis, indices in reversed(
            list(enumerate(places))
        ):  # A parent counts once for each child in the window.
            parents = parents.take(indices - indices[0], axis)
        cells = Microstructure(parents)
        shares = cells.fractions @ self.cascade.splitters[self.depth].level.parent_codes[cells.values]
        shares = np.maximum(shares - self.drift, 0)
        return np.asarray(shares / shares.sum())

    def _parents_of(self, first: np.ndarray, end: np.ndarray, period: int) -> Window:
        """A split may count its sublattices from either end of an axis."""
        whole = np.array(self.parents.shape)
        start = (first + self.cropped) // 2 // period * period
        stop = whole - (whole - (end + self.cropped + 1) // 2) // period * period
        return blocks.at_corner(start, stop - start)


def draw_in_tiles(
    cascade: Cascade, top: np.ndarray, state: SamplingState, spec: SampleSpec, sample: TiledSample
) -> None:
    """From the top grid down. `state` is that of the whole sample."""
    grid, is_exact = top, spec.fractions is not None
    if cascade.top.depth < len(cascade.gibbs_samplers) and cascade.sweeps[-1]:
        sweep(cascade.gibbs_samplers[-1], grid, cascade.sweeps[-1], state)
    if not cascade.top.depth:
        inner = grid[blocks.at_corner([state.margin(0)] * grid.ndim, state.shape)]
        if spec.fractions is not None:
            inner = np.ascontiguousarray(inner)
            match_fractions(inner, spec.fractions, state.rng)
        sample.fill(sample.store, inner.__getitem__, "tiles", side_by_side=True)
        return
    parents = sample.grid(f"level_{cascade.top.depth}", grid.shape)
    parents.write(tuple(slice(0, side) for side in grid.shape), grid)
    fractions = cascade.fractions_of(grid, state)
    for splitter in reversed(cascade.splitters[:-1]):
        depth, codes = splitter.depth, splitter.level.child_codes
        tiles = LevelTiles(
            cascade,
            depth,
            parents,
            state.grid_shape(depth),
            state.margin(depth),
            splitter.crop(state)[0].start,
            int(state.rng.integers(2**63)),
            fractions - state.fractions,
            spec.device,
        )
        label, side_by_side = f"tiles of level {depth}", spec.device == "cpu"
        if depth:
            parents = sample.grid(f"level_{depth}", tiles.shape)
            counts = sample.fill(parents, tiles, label, side_by_side, tiles.margin)[: len(codes)]
            fractions = counts @ codes / counts.sum()
        else:
            sample.fill(sample.store, partial(_voxels, tiles, is_exact), label, side_by_side)


def _voxels(tiles: LevelTiles, is_exact: bool, window: Window) -> np.ndarray:
    """A window of the sample, which lies within its grid's margin."""
    window = blocks.at_corner(blocks.corner_of(window) + tiles.margin, blocks.sides_of(window))
    labels = tiles(window)
    if is_exact:
        rng = np.random.default_rng([tiles.seed, *blocks.corner_of(window)])
        match_fractions(labels, tiles.fractions_in(window), rng)
    return labels
