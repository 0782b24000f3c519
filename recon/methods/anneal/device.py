"""Annealing on a GPU: every sample of a batch in a block of its own."""

import functools
from collections.abc import Sequence

import numpy as np

from recon.errors import ReconError
from recon.kernels import cuda
from recon.kernels.annealing.loop import LENIENCIES
from recon.kernels.annealing.state import PLAIN
from recon.methods.anneal.chain import Chain
from recon.methods.anneal.targets import TARGETS, Frame


class DeviceChains:
    """Chains of one frame and one set of targets. Each stage's result is copied back to them."""

    def __init__(self, chains: Sequence[Chain], moves: int, device: str) -> None:
        self.chains, self.moves, self.device = chains, moves, device
        first = chains[0].state
        self.codes = self._put([chain.state.codes[PLAIN] for chain in chains])
        self.residuals = self._put([chain.state.residual for chain in chains])
        self.deltas = self._put(np.zeros((len(chains), moves, len(first.delta)), np.int32))
        self.keys = self._put([chain.key for chain in chains])
        self.tables = [self._put(t) for t in (first.steps, first.starts, first.weights, LENIENCIES)]
        sizes = (
            *first.shape,
            first.periodic,
            first.axes,
            len(first.steps),
            first.lags,
            first.starts.shape[1],
        )
        self.sizes = [int(size) for size in (*sizes, len(first.delta), first.tracks_surface)]
        self.sizes += [int(first.scans), first.connected_phase]

    def advance(self, rounds: Sequence[int], temperatures: Sequence[float]) -> np.ndarray:
        """As `Chain.advance` for each chain. Those still running have made the same number of trials."""
        chains, tallies = self.chains, self._put(np.zeros((len(self.chains), 4)))
        heats = self._put([t / chain.unit for t, chain in zip(temperatures, chains, strict=True)])
        arrays = (self.codes, self.residuals, self.deltas, tallies, self.keys, self._put(rounds), heats)
        first = max(chain.trials for chain in chains)
        cuda.launch(
            "annealing/loop.cu", "anneal", len(chains), *arrays, *self.tables, *self.sizes, first, self.moves
        )
        for k, chain in enumerate(chains):
            if rounds[k]:
                chain.state.codes[PLAIN] = cuda.to_host(self.codes[k])
                chain.state.residual[:] = cuda.to_host(self.residuals[k])
                chain.trials += rounds[k] * self.moves
        return cuda.to_host(tallies)

    def _put(self, values: object) -> np.ndarray:
        return cuda.to_device(np.array(values), self.device)


@functools.cache
def check_kernel(device: str) -> None:
    """Before its first real use, the kernel must make the CPU's moves on a tiny case."""
    labels = np.random.default_rng(0).integers(2, size=(10, 12, 14), dtype=np.uint8)
    frame, weights = (
        Frame(labels.shape, 3, has_diagonals=True),
        {n: 1.0 for n, t in TARGETS.items() if t.on_gpu},
    )
    ours, theirs = (
        Chain(labels, frame, weights, [1], lambda *of: 0.4 / of[-1], 7, connected_phase=1) for _ in range(2)
    )
    ours.advance(60, 2, 1e-3)
    DeviceChains([theirs], 2, device).advance([60], [1e-3])
    if not np.array_equal(ours.labels, theirs.labels) or ours.energy != theirs.energy:
        raise ReconError(
            f"The annealing kernel on {device} disagrees with the CPU's. Use device=cpu, and report it."
        )
