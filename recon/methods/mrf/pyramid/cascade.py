"""The trained levels together: drawing from the top down, and their place in the model file."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from recon.methods.model import Arrays, prefixed, under
from recon.methods.mrf.pyramid.canvas import Canvas
from recon.methods.mrf.pyramid.level import Level
from recon.methods.mrf.pyramid.settling import Settler, Surroundings
from recon.methods.mrf.pyramid.splitting import Splitter, Views
from recon.methods.mrf.pyramid.weights import Weights

STEERING_TRIES = 10
STEERING_TOLERANCE = 0.003  # Of each fraction. The sweeps make up the rest.


@dataclass(frozen=True)
class Cascade:
    """Each list runs from the finest level up. The top has no settler unless it is the only level."""

    splitters: list[Splitter]
    settlers: list[Settler]
    sweeps: list[int]

    @property
    def top(self) -> Splitter:
        return self.splitters[-1]

    def fractions_of(self, top_grid: np.ndarray) -> np.ndarray:
        codes = self.top.level.child_codes
        return np.bincount(top_grid.ravel(), minlength=len(codes)) @ codes / top_grid.size

    def draw_top(self, canvas: Canvas) -> np.ndarray:
        """The top grid, drawn again with the same random numbers until it has the canvas's fractions."""
        phases, wanted = self.top.level.phases, canvas.fractions
        blank = np.full(canvas.grid_shape(len(self.splitters)), phases, np.uint8)
        seed, pull, gain = canvas.rng.integers(2**63), np.zeros(phases), 0.5
        tries: list[tuple[float, np.ndarray]] = []
        previous = np.zeros(phases)
        for _ in range(STEERING_TRIES):
            grid = self.top.split(blank, replace(canvas, rng=np.random.default_rng(seed)), pull)
            if wanted is None:
                return grid
            miss = wanted - self.fractions_of(grid)
            tries.append((float(np.max(np.abs(miss) / (wanted + 1e-3))), grid))
            if tries[-1][0] < STEERING_TOLERANCE:
                break
            gain *= 0.5 if miss @ previous < 0 else 1.2
            spread = self.top.level.child_codes[grid].reshape(-1, phases).var(axis=0)
            pull, previous = pull + 0.5 * gain * miss / (spread + 0.1 * np.abs(miss) + 1e-4), miss
        return min(tries, key=lambda attempt: attempt[0])[1]

    def descend(self, grid: np.ndarray, canvas: Canvas) -> Iterator[tuple[Weights, int, np.ndarray]]:
        """From the top grid down: after each step, its network, its depth and the grid so far."""
        for splitter in reversed(self.splitters):
            depth = splitter.depth
            grid = grid if splitter is self.top else splitter.split(grid, canvas)
            yield splitter.weights, depth, grid
            sweeps = self.sweeps[depth]
            if depth < len(self.settlers) and (sweeps or canvas.mending or canvas.periodic):
                self.settlers[depth].settle(grid, sweeps, canvas)
                yield self.settlers[depth].weights, depth, grid

    def finish(self, grid: np.ndarray, canvas: Canvas) -> np.ndarray:
        for _, _, finer in self.descend(grid, canvas):
            grid = finer
        return grid

    def to_arrays(self) -> Arrays:
        arrays = {"sweeps": np.array(self.sweeps), "is_scanned": np.array(self.top.level.is_top)}
        arrays["mean"] = self.top.level.mean
        for splitter in self.splitters:
            level = splitter.level
            own = {"parent_codes": level.parent_codes, "child_codes": level.child_codes}
            own |= {"reach": np.array(level.reach), **splitter.weights._asdict()}
            own |= splitter.views._asdict() if splitter.views else {}
            arrays |= prefixed(f"split_{splitter.depth}/", own)
        for settler in self.settlers:
            own = {"reach": np.array(settler.surroundings.reach), **settler.weights._asdict()}
            own |= {} if settler.potentials is None else {"potentials": settler.potentials}
            arrays |= prefixed(f"settle_{settler.depth}/", own)
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays, ndim: int) -> "Cascade":
        def weights(own: Arrays) -> Weights:
            return Weights(*(np.array(own[name]) for name in Weights._fields))

        cascade = cls([], [], arrays["sweeps"].tolist())
        phases = arrays["split_0/child_codes"].shape[1]
        mean = arrays.get("mean", np.full(phases, 1 / phases))  # A model without it counts from equal shares.
        for depth in range(len(cascade.sweeps)):
            own = under(f"split_{depth}/", arrays)
            is_top = depth == len(cascade.sweeps) - 1 and bool(arrays["is_scanned"])
            level = Level(ndim, own["parent_codes"], own["child_codes"], int(own["reach"]), is_top, mean)
            views = Views(own["symmetries"], own["shifts"]) if "shifts" in own else None
            cascade.splitters.append(Splitter(depth, level, weights(own), views))
            if own := under(f"settle_{depth}/", arrays):
                around = Surroundings(ndim, level.child_codes, int(own["reach"]), mean)
                cascade.settlers.append(Settler(depth, around, weights(own), own.get("potentials")))
        return cascade
