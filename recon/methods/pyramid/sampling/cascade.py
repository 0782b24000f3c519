"""The trained levels together: drawing from the top down, and their place in the model file."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from recon.kernels.cuda import namespace, to_device, to_host
from recon.methods.core.arrays import Arrays, prefixed, under
from recon.methods.mrf.engine import KernelEngine
from recon.methods.pyramid.level import Level
from recon.methods.pyramid.sampling import device
from recon.methods.pyramid.sampling.gibbs import GibbsSampler, Neighbourhood
from recon.methods.pyramid.sampling.heterogeneity import Heterogeneity
from recon.methods.pyramid.sampling.splitting import Splitter, Views
from recon.methods.pyramid.sampling.state import SamplingState, trimmed
from recon.methods.pyramid.sampling.weights import AnyWeights, Weights

FRACTION_TRIES = 10
FRACTION_TOLERANCE = 0.003  # Of each fraction. The sweeps make up the rest.
MOST_PINNED = 1 << 30  # Voxels. Pinned memory cannot be swapped, and is not given back.
SWEEP_BIASES = ("potentials", "chord_potentials", "openings", "speck_survival")


@dataclass(frozen=True)
class Cascade:
    """Each list runs from the finest level up. The top usually has no Gibbs sampler."""

    splitters: list[Splitter]
    gibbs_samplers: list[GibbsSampler]
    sweeps: list[int]
    margins: tuple[int, ...] = ()  # See `SamplingState.margin`.
    # By how much the top's free draws exceed the image's fractions. Models of format 1 lack it.
    top_excess: np.ndarray | None = None
    heterogeneity: Heterogeneity | None = None

    @property
    def top(self) -> Splitter:
        return self.splitters[-1]

    def fractions_of(self, top_grid: np.ndarray, state: SamplingState) -> np.ndarray:
        codes, top_grid = self.top.level.child_codes, trimmed(top_grid, state.margin(self.top.depth))
        counts = sum(np.bincount(slab.ravel(), minlength=len(codes)) for slab in _in_slabs(top_grid))
        return np.asarray(counts @ codes / top_grid.size)

    def natural_fractions(self, top_grid: np.ndarray, state: SamplingState) -> np.ndarray:
        """Those of a free draw of the top, less its drift. A cell counts as far as it is in the sample."""
        depth = self.top.depth
        codes, grid = self.top.level.child_codes, trimmed(top_grid, state.margin(depth))
        first, *others = (
            np.minimum(side - (np.arange(cells) << depth), 1 << depth) / side
            for side, cells in zip(state.shape, grid.shape, strict=True)
        )
        slabs = _in_slabs(grid)
        shares: Any = sum(
            np.tensordot(shares_along, codes[slab], 1)
            for shares_along, slab in zip(np.array_split(first, len(slabs)), slabs, strict=True)
        )
        for weights in others:
            shares = np.tensordot(weights, shares, 1)
        shares = np.maximum(shares - self.top_excess, 0)
        return shares / shares.sum()

    def split_top(
        self, parents: np.ndarray, state: SamplingState, phase_bias: np.ndarray | None = None
    ) -> np.ndarray:
        """The top grid is small, and comes back to the host, where the sample's fractions are chosen."""
        return to_host(split(self.top, parents, state, phase_bias))

    def draw_top(self, state: SamplingState) -> np.ndarray:
        """The top grid, drawn again with the same random numbers until it has the wanted fractions."""
        phases, wanted = self.top.level.phases, state.fractions
        blank = np.full(state.grid_shape(len(self.splitters)), phases, np.uint8)
        seed, phase_bias, gain = state.rng.integers(2**63), np.zeros(phases), 0.5
        if self.heterogeneity:
            phase_bias = self.heterogeneity.draw(blank.shape, 2 << self.top.depth, state.periodic, state.rng)
        tries: list[tuple[float, np.ndarray]] = []
        previous = np.zeros(phases)
        for _ in range(FRACTION_TRIES):
            grid = self.split_top(blank, replace(state, rng=np.random.default_rng(seed)), phase_bias)
            if wanted is None:
                return grid
            miss = wanted - self.fractions_of(grid, state)
            tries.append((float(np.max(np.abs(miss) / (wanted + 1e-3))), grid))
            if tries[-1][0] < FRACTION_TOLERANCE:
                break
            gain *= 0.5 if miss @ previous < 0 else 1.2
            spread = self.top.level.child_codes[grid].reshape(-1, phases).var(axis=0)
            phase_bias, previous = phase_bias + 0.5 * gain * miss / (spread + 0.1 * np.abs(miss) + 1e-4), miss
        return min(tries, key=lambda attempt: attempt[0])[1]

    def descend(self, grid: np.ndarray, state: SamplingState) -> Iterator[tuple[int, Any]]:
        """From the top grid down: each step's depth, and the grid so far on its device."""
        grid = placed(grid, state)
        for splitter in reversed(self.splitters):
            depth = splitter.depth
            grid = grid if splitter is self.top else split(splitter, grid, state)
            yield depth, grid
            sweeps = self.sweeps[depth]
            if depth < len(self.gibbs_samplers) and (sweeps or state.extra_sweeps or state.periodic):
                sweep(self.gibbs_samplers[depth], grid, sweeps, state)
                yield depth, grid

    def unswept(self, grid: np.ndarray, state: SamplingState) -> np.ndarray:
        """The voxels under the top `grid` before their sweeps, with the margin."""
        return to_host(next(finer for depth, finer in self.descend(grid, state) if depth == 0))

    def finish(self, grid: np.ndarray, state: SamplingState) -> np.ndarray:
        for _, finer in self.descend(grid, state):
            grid = finer
        sample = namespace(grid).ascontiguousarray(trimmed(grid, state.margin(0)))
        return to_host(sample, pinned=sample.size <= MOST_PINNED)

    def to_arrays(self) -> Arrays:
        arrays = {"sweeps": np.array(self.sweeps), "is_scanned": np.array(self.top.level.is_top)}
        arrays |= {"mean": self.top.level.mean, "margins": np.array(self.margins, int)}
        arrays |= {} if self.top_excess is None else {"top_excess": self.top_excess}
        arrays |= prefixed("heterogeneity/", self.heterogeneity._asdict() if self.heterogeneity else {})
        for splitter in self.splitters:
            level = splitter.level
            entries = {"parent_codes": level.parent_codes, "child_codes": level.child_codes}
            entries |= {"reach": np.array(level.radius), **splitter.weights.to_arrays()}
            entries |= splitter.views._asdict() if splitter.views else {}
            arrays |= prefixed(f"split_{splitter.depth}/", entries)
        for sampler in self.gibbs_samplers:
            entries = {"reach": np.array(sampler.neighbourhood.radius), **sampler.weights.to_arrays()}
            entries |= {
                "chances": sampler.neighbourhood.chances,
                "is_lean": np.array(sampler.neighbourhood.is_lean),
            }
            entries |= {name: array for name in SWEEP_BIASES if (array := getattr(sampler, name)) is not None}
            arrays |= prefixed(f"settle_{sampler.depth}/", entries)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays, ndim: int, networks: Mapping[str, Any]) -> "Cascade":
        """`networks` are the user's own, by name."""

        def weights(name: str, entries: Arrays) -> AnyWeights:
            if name in networks:
                from recon.methods.pyramid.sampling.custom import CustomWeights

                return CustomWeights(networks[name], np.array(entries["bias"]))
            return Weights(*(np.array(entries[field]) for field in Weights._fields))

        margins = tuple(map(int, arrays["margins"]))
        heterogeneity = Heterogeneity(**entries) if (entries := under("heterogeneity/", arrays)) else None
        cascade = cls([], [], arrays["sweeps"].tolist(), margins, arrays.get("top_excess"), heterogeneity)
        mean = arrays["mean"]
        for depth in range(len(cascade.sweeps)):
            entries = under(f"split_{depth}/", arrays)
            is_top = depth == len(cascade.sweeps) - 1 and bool(arrays["is_scanned"])
            level = Level(
                ndim, entries["parent_codes"], entries["child_codes"], int(entries["reach"]), is_top, mean
            )
            views = Views(entries["symmetries"], entries["shifts"]) if "shifts" in entries else None
            cascade.splitters.append(Splitter(depth, level, weights(f"split_{depth}", entries), views))
            if entries := under(f"settle_{depth}/", arrays):
                neighbourhood = Neighbourhood(
                    ndim,
                    level.child_codes,
                    int(entries["reach"]),
                    mean,
                    entries["chances"],
                    bool(entries["is_lean"]),
                )
                cascade.gibbs_samplers.append(
                    GibbsSampler(
                        depth,
                        neighbourhood,
                        weights(f"settle_{depth}", entries),
                        *map(entries.get, SWEEP_BIASES),
                    )
                )
        return cascade


def _in_slabs(grid: np.ndarray) -> list[np.ndarray]:
    """So that what is made for each cell takes little memory."""
    return np.array_split(grid, min(1 + (grid.size >> 22), len(grid)))


def placed(grid: np.ndarray, state: SamplingState) -> Any:
    """`grid` where the state's engine wants it."""
    return to_device(grid, state.device) if isinstance(state.engine, KernelEngine) else grid


def sweep(sampler: GibbsSampler, grid: Any, sweeps: int, state: SamplingState) -> None:
    run = device.sweep if isinstance(state.engine, KernelEngine) else GibbsSampler.sweep
    run(sampler, grid, sweeps, state)


def split(
    splitter: Splitter, parents: Any, state: SamplingState, phase_bias: np.ndarray | None = None
) -> Any:
    run: Any = device.split if isinstance(state.engine, KernelEngine) else Splitter.split
    return run(splitter, parents, state, phase_bias)
