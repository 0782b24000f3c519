"""Splitting and sweeping on a GPU. Each step is one upload, and the host never waits for it."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from recon.kernels import cuda
from recon.methods.mrf.fronts import colour_ranks
from recon.methods.mrf.lattice import Lattice
from recon.methods.pyramid.sampling import chords, cliques
from recon.methods.pyramid.sampling.gibbs import SEAM_WIDTH, FractionController, GibbsSampler, seam_sweeps
from recon.methods.pyramid.sampling.splitting import Splitter
from recon.methods.pyramid.sampling.state import SamplingState, trimmed
from recon.methods.pyramid.sampling.weights import AnyWeights, Weights

SPLITTING, GIBBS = cuda.Source("mrf/splitting.cu"), cuda.Source("mrf/gibbs.cu")
ROWS, OWN_ROWS, CHUNK, MOST_PHASES = 16, 4, 64, 16  # As in the CUDA sources.
MOST_SHARED = 47 << 10  # Bytes of shared memory that any GPU gives a block, beside the kernel's own.


def can_run(weights: AnyWeights, phases: int) -> bool:
    """Whether the kernels can take this network. One of the user's own runs in torch."""
    return isinstance(weights, Weights) and _shared_bytes(weights) <= MOST_SHARED and phases <= MOST_PHASES


def split(
    splitter: Splitter, parents: Any, state: SamplingState, phase_bias: np.ndarray | None = None
) -> Any:
    """As `Splitter.split`. The top's `parents` are on the host, and the others' on either."""
    level, xp = splitter.level, cuda.cupy()
    symmetry, weights = splitter.view(state.rng)
    key, lattice = (
        state.random_for(parents.shape).key,
        Lattice((1,) * level.ndim, level.channels, level.halo),
    )
    order = level.child_order(symmetry)
    arrays = _floats(weights.to_arrays() | {"codes": level.child_codes}) | _ints(
        inputs=_inputs(lattice, level.offsets(lattice, symmetry)),
        unsplit=level.unsplit[:, : level.phases],
        differences=level.differences,
        order=order,
    )
    if level.is_top:  # It is small, so the host lists its cells.
        cells, schedule = splitter.schedule(parents, state, symmetry)
        biases = splitter.logit_biases(cells, state, phase_bias, order)
        arrays |= _floats({"logit_biases": np.broadcast_to(biases, (len(cells[0]), *biases.shape[1:]))})
        arrays |= _ints(bounds=np.array([(front.rows.start, front.rows.stop) for front in schedule]))
        arrays["cells"] = np.ravel_multi_index(cells, parents.shape).astype(np.int64)
    if not cuda.on_device(parents):
        arrays["parents"] = parents
    placed = {"parents": parents} | cuda.upload(arrays, state.device)
    placed["parents"] = xp.ascontiguousarray(placed["parents"])
    children = xp.empty([2 * side for side in parents.shape], np.uint8)
    step = SPLITTING.struct(
        "Split",
        placed,
        grid=cuda.grid(parents.shape, state.periodic),
        fine=cuda.grid(children.shape),
        window=_window(parents.shape, state),
        children=children,
        phases=level.phases,
        classes=len(level.child_codes),
    )
    network, sizes = _network(SPLITTING, weights, placed)
    SPLITTING.launch("inherit", cuda.blocks_for(children.size), step)
    if level.is_top:
        front = SPLITTING.struct("Front", placed)
        for turn, (rows, _) in enumerate(schedule):
            blocks = cuda.blocks_for(int(rows.stop - rows.start), each=ROWS)
            SPLITTING.launch("draw", blocks, step, network, front, turn, key, **sizes)
    else:
        passes = (0,) if state.known is None else (1, 0)  # Cells that are wholly known come first.
        turns = list(
            itertools.product(passes, _colours(parents.shape, level.radius + 1, state.periodic, symmetry))
        )
        known = _known(SPLITTING, splitter.depth, state)
        biases_a_cell = weights.bias.size * (state.known is not None)
        front = _front(SPLITTING, parents.shape, level.radius + 1, len(turns), biases_a_cell)
        for turn, (wholly_known, ranges) in enumerate(turns):
            sublattice, count = _sublattice(SPLITTING, ranges)
            SPLITTING.launch(
                "choose", cuda.blocks_for(count), step, front, known, sublattice, turn, wholly_known
            )
            SPLITTING.launch(
                "draw", cuda.blocks_for(count, each=ROWS), step, network, front, turn, key, **sizes
            )
    return xp.ascontiguousarray(children[splitter.crop(state)])


def sweep(sampler: GibbsSampler, grid: Any, sweeps: int, state: SamplingState) -> None:
    """As `GibbsSampler.sweep`, for a `grid` on the device."""
    neighbourhood, xp, margin = sampler.neighbourhood, cuda.cupy(), state.margin(sampler.depth)
    placed = cuda.upload(_sweep_arrays(sampler, trimmed(grid, margin).size, state), state.device)
    step = GIBBS.struct(
        "Sweep",
        placed,
        grid=cuda.grid(grid.shape, state.periodic),
        window=_window(grid.shape, state),
        cells=grid,
        phases=neighbourhood.phases,
        classes=len(neighbourhood.codes),
        ndim=grid.ndim,
        margin=margin,
    )
    (network, sizes), known = _network(GIBBS, sampler.weights, placed), _known(GIBBS, sampler.depth, state)
    period = neighbourhood.period
    front = _front(GIBBS, grid.shape, period, 1, len(neighbourhood.codes))
    gain = FractionController.GAIN * (state.fractions is not None)
    control = (step, front, placed["wanted"], placed["exact_codes"], gain, FractionController.MAX_BIAS)
    GIBBS.launch("count_classes", cuda.blocks_for(grid.size), step)

    wrapping = seam_sweeps(grid.shape) * state.periodic
    for done in range(-wrapping - state.extra_sweeps, sweeps):
        key, is_extra = state.random_for(grid.shape).key, done < 0
        biases = {
            name: None if is_extra else placed.get(name)
            for name in ("block_gains", "chord_potentials", "openings")
        }
        rules = GIBBS.struct(
            "Rules",
            biases,
            chances=placed["unthinned" if is_extra else "chances"],
            trained_chances=placed["chances"]
            if neighbourhood.is_lean and (is_extra or state.periodic)
            else None,
            before=None if biases["openings"] is None else xp.copy(grid),
            seam_width=SEAM_WIDTH * (done < -state.extra_sweeps),
        )
        for turn in state.rng.permutation(period**grid.ndim):
            start = np.unravel_index(turn, (period,) * grid.ndim)
            for _, ranges in _batches(grid.shape, start, period, state.periodic):
                sublattice, count = _sublattice(GIBBS, ranges)
                GIBBS.launch("choose", cuda.blocks_for(count), step, front, rules, sublattice, key)
                GIBBS.launch("set_biases", cuda.blocks_for(count), step, front, known, rules)
                GIBBS.launch("draw", cuda.blocks_for(count, each=ROWS), step, network, front, key, **sizes)
                GIBBS.launch("steer", 1, *control)
    if sampler.thins_out_specks:
        key = state.random_for(grid.shape).key
        GIBBS.launch("thin_out", cuda.blocks_for(grid.size), step, xp.copy(grid), placed["survival"], key)


def _sweep_arrays(sampler: GibbsSampler, cells: int, state: SamplingState) -> dict[str, np.ndarray]:
    neighbourhood = sampler.neighbourhood
    (classes, phases), ndim = neighbourhood.codes.shape, neighbourhood.ndim
    lattice, blocks, lengths = (
        Lattice((1,) * ndim, phases, neighbourhood.radius),
        sampler.potentials,
        sampler.chord_potentials,
    )
    floats = {
        "codes": neighbourhood.codes,
        "chances": neighbourhood.chances,
        "unthinned": neighbourhood.unthinned.chances,
        "phase_bias": np.zeros(phases),
        "block_gains": None if blocks is None else cliques.gain_table(blocks, ndim),
        "chord_potentials": None if lengths is None else chords.from_zero(lengths),
        "openings": sampler.openings,
        "survival": sampler.speck_survival,
    }
    return (
        _floats(
            sampler.weights.to_arrays() | {name: array for name, array in floats.items() if array is not None}
        )
        | _ints(inputs=_inputs(lattice, neighbourhood.offsets(lattice)), rows=neighbourhood.rows)
        | {"held": np.zeros(classes, np.uint64), "changes": np.zeros((classes, classes), np.uint64)}
        | {"wanted": np.zeros(phases) if state.fractions is None else cells * state.fractions.astype(float)}
        | {"exact_codes": neighbourhood.codes.astype(float)}
    )


def _window(shape: tuple[int, ...], state: SamplingState) -> tuple[Any, ...]:
    origin, whole = state.window or ((0, 0, 0), shape)
    return (0, *map(int, origin))[-3:], cuda.grid(whole)


def _floats(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: np.asarray(array, np.float32) for name, array in arrays.items()}


def _ints(**arrays: np.ndarray) -> dict[str, np.ndarray]:
    return {name: array.astype(np.int32) for name, array in arrays.items()}


def _inputs(lattice: Lattice, offsets: np.ndarray) -> np.ndarray:
    """The `offsets` in a `lattice` of one cell, as (inputs, 4): dz, dy, dx and the channel."""
    centre = lattice.addresses([np.array(0)] * len(lattice.shape))
    *places, channels = np.unravel_index(centre + offsets, lattice.values.shape)
    return np.column_stack([0 * channels, *np.subtract(places, lattice.halo), channels][-4:])


def _shared_bytes(weights: Any) -> int:
    width, heads = weights.exit.shape
    return int(4 * ROWS * (CHUNK + max(width, weights.bias.shape[1]) + max(width, heads)))


def _network(source: cuda.Source, weights: Any, placed: dict[str, Any]) -> tuple[Any, dict[str, int]]:
    """The struct, and the sizes of a block that runs it."""
    (inputs, width), (children, classes, units) = weights.entry.shape, weights.readout.shape
    counts = {"inputs": inputs, "width": width, "children": children, "classes": classes, "units": units}
    network = source.struct("Network", placed, blocks=len(weights.inner), **counts)
    threads = min(-(-width * ROWS // (32 * OWN_ROWS)) * 32, cuda.THREADS)
    return network, {"threads": threads, "shared": _shared_bytes(weights)}


def _known(source: cuda.Source, depth: int, state: SamplingState) -> Any:
    shape = state.shape if state.known is None else state.known.shape
    return source.struct(
        "Known", labels=state.known_on_device, grid=cuda.grid(shape), depth=depth, ndim=len(shape)
    )


def _front(source: cuda.Source, shape: tuple[int, ...], period: int, fronts: int, biases_a_cell: int) -> Any:
    """Room for one sublattice of a grid at a time."""
    xp, most = cuda.cupy(), math.prod(-(-side // period) for side in shape)
    biases = xp.empty(most * biases_a_cell, np.float32) if biases_a_cell else None
    return source.struct(
        "Front", cells=xp.empty(most, np.int64), logit_biases=biases, bounds=xp.zeros(2 * fronts, np.int32)
    )


@functools.lru_cache(4096)
def _sublattice(source: cuda.Source, ranges: tuple[range, ...]) -> tuple[Any, int]:
    first, counts = (0, *(min(each[0], each[-1]) for each in ranges))[-3:], (1, *map(len, ranges))[-3:]
    return source.struct("Sublattice", first=first, counts=counts, step=abs(ranges[0].step)), math.prod(
        counts
    )


def _batches(
    shape: tuple[int, ...], start: tuple[Any, ...], period: int, periodic: bool
) -> Iterator[tuple[int, tuple[range, ...]]]:
    """The parts of the sublattice from `start` that can be drawn at once, in the order of `colour_times`."""
    whole = [range(first, side, period) for first, side in zip(start, shape, strict=True)]
    for leftovers in range(2 ** len(shape) if periodic else 1):
        ranges = tuple(
            span
            if not periodic
            else span[side // period :]
            if leftovers >> axis & 1
            else span[: side // period]
            for axis, (span, side) in enumerate(zip(whole, shape, strict=True))
        )
        if all(ranges):
            yield leftovers, ranges


def _colours(
    shape: tuple[int, ...], period: int, periodic: bool, symmetry: np.ndarray
) -> list[tuple[range, ...]]:
    """The fronts of a split that sees the grid through `symmetry`, in order."""
    axes, signs, ranks = (
        np.abs(symmetry).argmax(axis=0),
        symmetry.sum(axis=0),
        colour_ranks(period, len(shape)),
    )
    turned, fronts = tuple(shape[axis] for axis in axes), {}
    for start in np.ndindex(ranks.shape):
        for leftovers, ranges in _batches(turned, start, period, periodic):
            seen = [
                range(side)[::sign][span.start : span.stop : span.step]
                for side, sign, span in zip(turned, signs, ranges, strict=True)
            ]
            fronts[leftovers, ranks[start]] = tuple(seen[k] for k in np.argsort(axes))
    return [fronts[time] for time in sorted(fronts)]
