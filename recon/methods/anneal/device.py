"""Annealing on a GPU: many distant trials of each sample at once. See kernels/annealing/loop.cu."""

from collections.abc import Callable, Sequence

import numpy as np

from recon.kernels import cuda
from recon.kernels.annealing import state
from recon.kernels.annealing.loop import LENIENCIES
from recon.kernels.twins import Twins
from recon.methods.anneal.chain import Chain
from recon.methods.anneal.targets import TARGETS, Frame

LOOP = cuda.Source("annealing/loop.cu")
GROUP = 32  # As in loop.cu.
MOST_MOVES = 4096  # Judging so many is the longest launch.
VOXELS_A_MOVE = 8192  # With the default targets, about one trial in seven is then too near to another.
ROUNDS_BETWEEN_LOOKS = 128  # At the clock. Only then does the host wait for the device.


def default_moves(chain: Chain) -> int:
    """A voxel whose surface is counted reaches a dozen times as many others."""
    voxels = chain.state.codes.shape[1] // (12 if chain.state.tracks_surface else 1)
    return int(np.clip(voxels // VOXELS_A_MOVE, 4, MOST_MOVES))


class DeviceChains:
    """Chains of one frame and one set of targets. Each stage's result is copied back to them."""

    def __init__(self, chains: Sequence[Chain], moves: int, device: str) -> None:
        self.chains, self.moves, self.device, first = chains, moves, device, chains[0].state
        phases = max(chain.state.starts.shape[1] for chain in chains)
        self.bits = next(bits for bits in (1, 2, 4, 8) if phases <= 1 << bits)
        self.placed = cuda.upload(
            {
                "words": np.array([_packed(chain.labels, self.bits) for chain in chains]),
                "residuals": np.array([chain.state.residual for chain in chains], np.int32),
                "keys": np.array([chain.key for chain in chains], np.int64),
                "curves": _curves(first),
                "weights": first.weights.astype(np.float32),
                "leniencies": LENIENCIES,
            },
            device,
        )
        xp, trials = cuda.cupy(), len(chains) * moves
        self.fields = {
            "images": (cuda.grid(first.shape, first.periodic), self.placed["words"], self.bits, first.axes),
            "swaps": xp.empty((trials, 4), np.int32),
            "deltas": xp.empty((trials, len(first.residual)), np.int16),
            "products": xp.zeros((trials, GROUP), np.float32),
            "words": self.placed["words"].shape[1],
            "moves": moves,
            "bins": len(first.residual),
        } | {name: getattr(first, name) for name in ("lags", "tracks_surface", "connected_phase")}

    def advance(
        self, rounds: int, temperatures: Sequence[float | None], is_late: Callable[[], bool] = lambda: False
    ) -> np.ndarray:
        """As `Chain.advance` for each chain that has a temperature. Those have made equally many trials."""
        chains, trials = self.chains, len(self.chains) * self.moves
        heats = [
            np.nan if t is None else t / chain.unit for t, chain in zip(temperatures, chains, strict=True)
        ]
        stage = cuda.upload(
            {"temperatures": np.array(heats), "tallies": np.zeros((len(chains), 4))}, self.device
        )
        struct, trial = (
            LOOP.struct("Chains", self.placed | stage, **self.fields),
            max(c.trials for c in chains),
        )
        for done in range(1, rounds + 1):
            LOOP.launch("propose", trials, struct, trial, threads=64)
            LOOP.launch("measure", trials, struct, threads=128)
            LOOP.launch("multiply", trials, struct, threads=GROUP)
            LOOP.launch("judge", len(chains), struct, trial, threads=512)
            trial += self.moves
            if done % ROUNDS_BETWEEN_LOOKS == 0:
                cuda.wait()
                if is_late():
                    break
        words, residuals = (cuda.to_host(self.placed[name]) for name in ("words", "residuals"))
        for chain, temperature, packed, residual in zip(chains, temperatures, words, residuals, strict=True):
            if temperature is not None:
                codes = chain.state.codes[state.PLAIN]
                codes[:], chain.state.residual[:] = 2 * _unpacked(packed, self.bits)[: len(codes)], residual
                chain.trials = trial
        return cuda.to_host(stage["tallies"])


def _packed(labels: np.ndarray, bits: int) -> np.ndarray:
    """Words of 32 bits, each with its first voxel in its lowest."""
    digits = np.unpackbits(labels.reshape(-1, 1), axis=1, count=bits, bitorder="little")
    packed = np.packbits(digits, bitorder="little")
    return np.pad(packed, (0, -len(packed) % 4)).view(np.uint32)


def _unpacked(words: np.ndarray, bits: int) -> np.ndarray:
    return (words.view(np.uint8)[:, None] >> np.arange(0, 8, bits, dtype=np.uint8) & (1 << bits) - 1).ravel()


def _curves(s: state.State) -> np.ndarray:
    """For each `lags` counts in turn: their target, their phase and their step."""
    rows = np.empty((len(s.residual) // s.lags, 5), np.int32)
    for target, phase in np.argwhere(s.starts >= 0):
        for direction, step in enumerate(s.steps if target == state.S2 else s.steps[: s.axes]):
            rows[s.starts[target, phase] // s.lags + direction] = target, phase, *step
    return rows


def _anneal(device: str, side: int) -> list[np.ndarray]:
    """So hot that every swap is accepted, and then so cold that none uphill is. Rounding decides neither."""
    labels = np.random.default_rng(0).integers(2, size=(side, side + 2, side + 5), dtype=np.uint8)
    frame = Frame(labels.shape, side // 4, has_diagonals=True)
    weights = {name: 1.0 for name, target in TARGETS.items() if target.on_gpu}
    chain = Chain(labels, frame, weights, [1], lambda *of: 0.4 / of[-1], 7, connected_phase=1)
    moves = default_moves(chain)
    on_device = None if device == "cpu" else DeviceChains([chain], moves, device)
    for temperature in (1e9, 0.0):
        on_device.advance(2 * side, [temperature]) if on_device else chain.advance(
            2 * side, moves, temperature
        )
    return [chain.labels, chain.state.residual]


KERNELS = Twins("annealing", _anneal)
