"""The linear algebra under the solvers: compiled on all cores, or in torch on any device."""

import threading
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from recon.errors import warn
from recon.kernels.transport import graphs
from recon.kernels.transport import sparse as kernels
from recon.progress import note_device
from recon.resources import gpu_memory_shortfall, over_range
from recon.transport.network import GRAIN, Network

Operator = Callable[[Any], Any]

# Windows are solved in threads. Neither Python's filters of warnings nor torch's loading of its CUDA linear
# algebra, at the first call, is safe in those (pytorch/pytorch#90613).
_one_thread = threading.Lock()


class Compiled:
    def put(self, array: np.ndarray) -> Any:
        return array

    def fetch(self, array: Any) -> np.ndarray:
        return array

    def join(self, parts: list[Any]) -> Any:
        return np.concatenate(parts)

    def dot(self, x: Any, y: Any) -> float:
        return sum(over_range(partial(kernels.dot, x, y), len(x), 10 * GRAIN))

    def blend(self, y: Any, keep: float, x: Any, add: float) -> None:
        """y ← keep·y + add·x"""
        over_range(partial(kernels.blend, y, float(keep), x, float(add)), len(y), 10 * GRAIN)

    def operator(self, matrix: Network | sparse.csr_array) -> Operator:
        """The product with `matrix`. A plain sparse one is rounded to float32."""
        if isinstance(matrix, Network):
            links, diagonal = matrix.links, matrix.diagonal
        else:
            parts = (matrix.indptr, "u8"), (matrix.indices, "u4"), (-matrix.data, "f4")
            starts, columns, weights = (part.astype(dtype) for part, dtype in parts)
            links, diagonal = (starts, columns, weights), np.empty(0)

        def multiply(x: np.ndarray) -> np.ndarray:
            out = np.empty(len(links[0]) - 1)
            over_range(partial(kernels.product, links, diagonal, x, out), len(out), GRAIN)
            return out

        return multiply

    def inverse(self, network: Network) -> Operator:
        options = {"SymmetricMode": True}
        return splu(network.matrix().tocsc(), "MMD_AT_PLUS_A", 0, options=options).solve

    def smoother(self, network: Network, pieces: np.ndarray) -> Any:
        return CompiledSmoother(network, pieces)


class CompiledSmoother:
    """Red-black relaxation on one level, and the transfers to and from the next coarser."""

    def __init__(self, network: Network, pieces: np.ndarray) -> None:
        self.matrix = network.links, network.diagonal
        self.pieces, self.size = pieces, len(network)
        self.colours = (0, network.reds), (network.reds, self.size)
        self.is_chessboard = network.is_chessboard
        # On a chessboard, relaxing the black nodes leaves a residual on the red ones alone, and
        # overwrites whatever the black ones held.
        self.moving = network.reds if network.is_chessboard else self.size
        self.groups = graphs.group(pieces[: self.moving], int(pieces.max()) + 1)

    def start(self, b: np.ndarray) -> np.ndarray:
        """Zero, with the red nodes relaxed."""
        x, reds = np.empty(self.size), self.colours[0][1]
        np.divide(b[:reds], self.matrix[1][:reds], out=x[:reds])
        x[reds : self.moving] = 0
        return x

    def relax(self, colour: int, b: np.ndarray, x: np.ndarray) -> None:
        first, last = self.colours[colour]
        relax = partial(kernels.relax, *self.matrix, b, x if self.is_chessboard else x.copy(), x)
        over_range(lambda lo, hi: relax(first + lo, first + hi), last - first, GRAIN)

    def restrict(self, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        out = np.empty(len(self.groups[0]) - 1)
        restrict = partial(kernels.restrict, *self.matrix, b, x, self.groups, out)
        over_range(restrict, len(out), GRAIN // 2)
        return out

    def prolong(self, x: np.ndarray, coarse: np.ndarray, gain: float) -> None:
        over_range(partial(kernels.prolong, x, self.pieces, coarse, gain), self.moving, 10 * GRAIN)


class Torch(Compiled):
    """The same steps as sparse products in float64."""

    LARGEST_DENSE = 4000

    def __init__(self, device: str) -> None:
        import torch

        self.torch, self.device = torch, device

    def put(self, array: np.ndarray) -> Any:
        return self.torch.tensor(array, device=self.device)

    def fetch(self, array: Any) -> np.ndarray:
        return array.cpu().numpy()

    def join(self, parts: list[Any]) -> Any:
        return self.torch.cat(parts)

    def dot(self, x: Any, y: Any) -> float:
        return float(x @ y)

    def blend(self, y: Any, keep: float, x: Any, add: float) -> None:
        y.mul_(keep).add_(x, alpha=add)

    def operator(self, matrix: Network | sparse.csr_array) -> Operator:
        rows = matrix.matrix() if isinstance(matrix, Network) else matrix
        rows.sort_indices()
        parts = (rows.indptr, np.int64), (rows.indices, np.int64), (rows.data, np.float64)
        starts, columns, values = (self.put(part.astype(dtype)) for part, dtype in parts)
        with _one_thread, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse")  # torch calls its CSR tensors a beta.
            return self.torch.sparse_csr_tensor(starts, columns, values, rows.shape).mv

    def inverse(self, network: Network) -> Operator:
        if len(network) <= self.LARGEST_DENSE:
            matrix = self.put(network.matrix().toarray())
            with _one_thread:
                return self.torch.linalg.inv(matrix).mv
        solve = super().inverse(network)
        return lambda b: self.put(solve(self.fetch(b)))

    def smoother(self, network: Network, pieces: np.ndarray) -> Any:
        return TorchSmoother(self, network, pieces)


class TorchSmoother:
    def __init__(self, backend: Torch, network: Network, pieces: np.ndarray) -> None:
        matrix, size = network.matrix(), len(network)
        self.colours = slice(network.reds), slice(network.reds, size)
        self.rows = [backend.operator(matrix[colour]) for colour in self.colours]
        self.diagonal, self.pieces = backend.put(network.diagonal), backend.put(pieces.astype(int))
        self.sums = backend.operator(sparse.csr_array((np.ones(size), (pieces, np.arange(size)))))
        self.join = backend.join

    def start(self, b: Any) -> Any:
        x = b / self.diagonal
        x[self.colours[1]] = 0
        return x

    def relax(self, colour: int, b: Any, x: Any) -> None:
        rows = self.colours[colour]
        x[rows] += (b[rows] - self.rows[colour](x)) / self.diagonal[rows]

    def restrict(self, b: Any, x: Any) -> Any:
        return self.sums(b - self.join([rows(x) for rows in self.rows]))

    def prolong(self, x: Any, coarse: Any, gain: float) -> None:
        x.add_(coarse[self.pieces], alpha=gain)


def backend_for(device: str, needed: float) -> Compiled:
    """`needed` is the solve's memory in bytes."""
    if shortfall := gpu_memory_shortfall(needed, device):
        warn(f"A solve runs on the CPU, since it {shortfall}.")
        device = "cpu"
    note_device(device)
    return Compiled() if device == "cpu" else Torch(device)
