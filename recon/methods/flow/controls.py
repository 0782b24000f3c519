"""What is asked of a sample, and how a stage's estimate of its field is held to that."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from recon.methods.core.sample_spec import FREE

KRIGING_STEPS = 6
LEAST_WIDTH = 2.0  # In cells: of the filter that gives local means.


@dataclass(frozen=True)
class Controls:
    shape: tuple[int, ...]
    periodic: bool = False
    fractions: np.ndarray | None = None  # Of the voxels that are not known.
    means: np.ndarray | None = None  # Of the top field there: (*sides, channels), with a profile's sides.
    width: float = 0.0  # In voxels, over which a profile is to hold.
    known: np.ndarray | None = None  # Labels of `shape`, with FREE for the others.
    # (phases, channels), of the means by the fractions. They hold only near the image's. So if they are
    # given, a trial field shows what is still missing.
    slopes: np.ndarray | None = None
    code: tuple[float, ...] = ()  # Of the sample's condition.

    def on_lattice(self, cell: int) -> "Controls":
        """Only whole cells can repeat, so a periodic sample is drawn in the nearest shape that has those."""
        if not self.periodic:
            return self
        shape = tuple(max(round(side / cell), 1) * cell for side in self.shape)
        return replace(self, shape=shape, known=None if self.known is None else nearest(self.known, shape))


def nearest(labels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`labels`, stretched over `shape`."""
    places = (
        (2 * np.arange(new) + 1) * old // (2 * new) for old, new in zip(labels.shape, shape, strict=True)
    )
    return labels[np.ix_(*places)]


def laid_out(labels: np.ndarray, corner: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """`labels` from `corner` on, in a free image of `shape`."""
    return np.pad(labels, list(zip(corner, shape - corner - labels.shape, strict=True)), constant_values=FREE)


def kriged(data: Tensor, noisy: Tensor, known: Tensor, is_known: Tensor) -> Tensor:
    """The estimate `data` of a field, given also that it is `known` in some cells.

    By Tweedie's formula, its Jacobian by `noisy` is in proportion to its covariance. So a few backward passes
    solve the equations of kriging, by the method of minimal residuals, and carry what is known into the rest.
    """
    estimate = data.detach().clone()
    for _ in range(KRIGING_STEPS):
        residual = (known - estimate) * is_known
        (change,) = torch.autograd.grad(data, noisy, residual, retain_graph=True)
        estimate += change * ((change * residual).sum() / (change.square() * is_known).sum().clamp(min=1e-12))
    return estimate


class LocalMeans:
    """Holds a field's local means to those that are asked for. That serves fractions and profiles alike.

    Only the largest scales are shifted, and early, so the network builds its own shapes under them.
    """

    def __init__(
        self, asked: Controls, cell: int, corner: np.ndarray, grid: tuple[int, ...], free: Tensor
    ) -> None:
        """The sample starts at the voxel `corner` of `grid`. `free` is the share of each cell that counts."""
        means: np.ndarray = asked.means  # type: ignore[assignment]
        self.filters, width = [], max(asked.width / cell, LEAST_WIDTH)
        for axis, (cells, side, first) in enumerate(zip(grid, asked.shape, corner, strict=True)):
            starts = np.arange(cells) * cell - first
            inside = (starts + cell).clip(0, side) - starts.clip(0, side)
            if (nodes := means.shape[axis]) > 1:
                means = means.take(((starts + cell / 2) * nodes // side).clip(0, nodes - 1).astype(int), axis)
                inside = inside * np.exp(-0.5 * ((starts[:, None] - starts) / (cell * width)) ** 2)
            self.filters.append(free.new_tensor(np.atleast_2d(inside) / cell))
        self.wanted, self.free = free.new_tensor(means).movedim(-1, 0), free
        self.weights = self._filtered(free.expand(1, 1, *grid)) + 1e-6

    def shift(self, field: Tensor) -> Tensor:
        return self._filtered((self.wanted - field).mul_(self.free)) / self.weights

    def _filtered(self, x: Tensor) -> Tensor:
        for matrix in self.filters:  # Each takes the first axis of the grid, and puts its own last.
            x = torch.tensordot(x, matrix, ([2], [1]))
        return x
