"""The multigrid that diffusion and Stokes flow share."""

from typing import Any

from recon.transport.backends import Compiled
from recon.transport.network import Network

RED, BLACK = 0, 1
COARSEST = 1200
LARGEST_DIRECT = 40_000
STALLED = 0.7  # A coarser level that keeps more of the nodes than this is not worth its cost.


class Multigrid:
    """A symmetric positive definite approximation to a network's inverse: one W-cycle.

    A piece moves as one, which is too stiff, so corrections are stretched by `gain` (below 2).
    """

    def __init__(self, network: Network, backend: Compiled, gain: float = 1.7) -> None:
        self.gain, self.smoothers = gain, []
        while len(network) > COARSEST and network.links[1].size:
            coarse, pieces = network.coarsened()
            if len(coarse) > STALLED * len(network):
                if len(network) <= LARGEST_DIRECT:
                    break
                coarse, pieces = network.coarsened(across_kinds=True)
            self.smoothers.append(backend.smoother(network, pieces))
            network = coarse
        self.solve_coarsest = backend.inverse(network)

    def __call__(self, b: Any) -> Any:
        return self._cycle(b, 0, 1)

    def _cycle(self, b: Any, depth: int, repeats: int) -> Any:
        if depth == len(self.smoothers):
            return self.solve_coarsest(b)
        level = self.smoothers[depth]
        x = level.start(b)
        for _ in range(repeats):
            level.relax(BLACK, b, x)
            level.prolong(x, self._cycle(level.restrict(b, x), depth + 1, 2), self.gain)
            level.relax(BLACK, b, x)
            level.relax(RED, b, x)
        return x
