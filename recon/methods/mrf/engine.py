"""Where fronts are drawn: on all cores with compiled kernels, in torch on any device, or in CUDA."""

from collections.abc import Callable
from typing import Any

import numpy as np

from recon.progress import note_device
from recon.resources import in_threads


class Engine:
    """The tuned CPU path. A front is cut into pieces that fit a core's cache.

    The pieces do not depend on the number of cores, and so neither do the samples.
    """

    device = "cpu"

    def __init__(self, rows: int = 768) -> None:
        self.rows = rows

    def put(self, array: np.ndarray) -> Any:
        return array

    def fetch(self, array: Any) -> np.ndarray:
        return array

    def run(self, draw: Callable[[slice], None], front: slice) -> None:
        """Call `draw(rows)` on every piece of `front`."""
        in_threads(draw, self._pieces(front))

    def _pieces(self, front: slice) -> list[slice]:
        starts = range(front.start, front.stop, self.rows)
        return [slice(start, min(start + self.rows, front.stop)) for start in starts]


class TorchEngine(Engine):
    """The same steps in pure torch, with the same random numbers."""

    def __init__(self, device: str) -> None:
        super().__init__(1 << 17)
        self.device = device

    def put(self, array: np.ndarray) -> Any:
        import torch

        return torch.tensor(array, device=self.device)

    def fetch(self, array: Any) -> np.ndarray:
        return array.cpu().numpy()

    def run(self, draw: Callable[[slice], None], front: slice) -> None:
        for rows in self._pieces(front):
            draw(rows)


class KernelEngine(Engine):
    """Says that a method's own CUDA kernels draw whole levels on `device`, with no call to the engine."""

    def __init__(self, device: str) -> None:
        self.device = device


def engine_for(device: str, rows: int = 768) -> Engine:
    """`rows` is the size of a piece on the CPU."""
    note_device(device)
    return Engine(rows) if device == "cpu" else TorchEngine(device)
