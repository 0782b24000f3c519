"""The multigrid that diffusion and Stokes flow share."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from recon.kernels.cuda import namespace, to_host
from recon.kernels.transport import sparse
from recon.kernels.transport.rows import GRAIN, over_rows
from recon.transport.network import Network, graphs_for

RED, BLACK = 0, 1
COARSEST = 1200
LARGEST_DIRECT = 40_000
STALLED = 0.7  # A coarser level that keeps more of the nodes than this is not worth its cost.


class Multigrid:
    """A symmetric positive definite approximation to a network's inverse: one W-cycle.

    A piece moves as one, which is too stiff, so corrections are stretched by `gain` (below 2).
    """

    def __init__(self, network: Network, gain: float = 1.7) -> None:
        self.gain, self.smoothers = gain, []
        while len(network) > COARSEST and network.links[1].size:
            coarse, pieces = network.coarsened()
            if len(coarse) > STALLED * len(network):
                if len(network) <= LARGEST_DIRECT:
                    break
                coarse, pieces = network.coarsened(across_kinds=True)
            self.smoothers.append(Smoother(network, pieces, len(coarse)))
            network = coarse
        matrix = network.matrix_on_host().tocsc()
        self.coarsest = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})

    def __call__(self, b: Any) -> Any:
        return self._cycle(b, 0, 1)

    def _cycle(self, b: Any, depth: int, repeats: int) -> Any:
        if depth == len(self.smoothers):
            return namespace(b).asarray(self.coarsest.solve(to_host(b)))
        level = self.smoothers[depth]
        x = level.start(b)
        for _ in range(repeats):
            level.relax(BLACK, b, x)
            level.prolong(x, self._cycle(level.restrict(b, x), depth + 1, 2), self.gain)
            level.relax(BLACK, b, x)
            level.relax(RED, b, x)
        return x


class Smoother:
    """Red-black relaxation on one level, and the transfers to and from the next coarser."""

    def __init__(self, network: Network, pieces: np.ndarray, count: int) -> None:
        self.matrix, self.pieces = (network.links, network.diagonal), pieces
        self.colours = range(network.reds), range(network.reds, len(network))
        self.is_chessboard = network.is_chessboard
        # On a chessboard, relaxing the black nodes leaves a residual on the red ones alone, and
        # overwrites whatever the black ones held.
        self.moving = network.reds if network.is_chessboard else len(network)
        self.groups = graphs_for(pieces).group(pieces[: self.moving], count)

    def start(self, b: np.ndarray) -> np.ndarray:
        """Zero, with the red nodes relaxed."""
        x, reds = np.empty_like(b), len(self.colours[RED])
        np.divide(b[:reds], self.matrix[1][:reds], x[:reds])
        x[reds : self.moving] = 0
        return x

    def relax(self, colour: int, b: np.ndarray, x: np.ndarray) -> None:
        over_rows(
            sparse.relax, self.colours[colour], *self.matrix, b, x if self.is_chessboard else x.copy(), x
        )

    def restrict(self, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        out = namespace(b).empty(len(self.groups[0]) - 1)
        arguments = *self.matrix, b, x, self.groups, out
        over_rows(sparse.restrict_residual, range(len(out)), *arguments, grain=GRAIN // 2)
        return out

    def prolong(self, x: np.ndarray, coarse: np.ndarray, gain: float) -> None:
        over_rows(sparse.prolong, range(self.moving), x, self.pieces, coarse, gain, grain=10 * GRAIN)
