"""What a network's output means: for a field of real numbers, and for voxels with a grey level or a phase.

Each way the network adds to what a cell's own noisy value tells, so it only has to learn the structure.
"""

from collections.abc import Callable
from typing import Any

import torch
from scipy.linalg import helmert
from torch import Tensor, nn
from torch.nn import functional

from recon.methods.flow.networks import fold, unfold

LOGIT_GAIN = 2.0


class FieldOutput(nn.Module):
    """The network predicts v = σ x − α ε, scaled to unit variance (Salimans and Ho, 2022)."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.channels = channels

    def embed(self, field: Tensor) -> Tensor:
        return field

    def prediction(self, output: Tensor, noisy: Tensor, alpha: Any, sigma: Any) -> Tensor:
        return output

    def target(self, data: Tensor, noise: Tensor, alpha: Any, sigma: Any) -> Tensor:
        return (sigma * data - alpha * noise) * (alpha**2 + sigma**2) ** -0.5

    def estimates(self, prediction: Tensor, noisy: Tensor, alpha: Any, sigma: Any) -> tuple[Tensor, Tensor]:
        scale = (alpha**2 + sigma**2) ** -0.5
        data = (noisy * (alpha * scale**2)).add_(prediction, alpha=sigma * scale)
        return data, (noisy * (sigma * scale**2)).sub_(prediction, alpha=alpha * scale)

    def loss(self, prediction: Tensor, target: Tensor) -> Tensor:
        """The squared error of each cell: (batch, *grid)."""
        return (prediction - target).square().mean(1)


class GreyOutput(FieldOutput):
    """The standardised grey levels of voxels. A cell of the grid holds 2ⁿ of them."""

    def __init__(self, levels: int, ndim: int) -> None:
        super().__init__(2**ndim)
        self.levels = levels
        self.moments: Tensor  # The mean and the standard deviation of the image's labels.
        self.register_buffer("moments", torch.tensor([0.0, 1.0]))

    def embed(self, labels: Tensor) -> Tensor:
        return fold((labels - self.moments[0]) / self.moments[1])

    def voxels(self, noisy: Tensor, predict: Callable[[], Tensor]) -> Tensor:
        """One image's labels (1, *voxels) as real numbers, from the end of the path."""
        return torch.addcmul(self.moments[0], unfold(noisy)[0], self.moments[1]).clamp_(0, self.levels - 1)


class PhaseOutput(nn.Module):
    """Phases are the corners of a simplex with edges of 2, so two phases are −1 and 1.

    A cell of the grid holds 2ⁿ voxels. The prediction is the natural parameter of each voxel's posterior: its
    product with a corner is that phase's logit.
    """

    def __init__(self, phases: int, ndim: int) -> None:
        super().__init__()
        self.phases, self.channels = phases, (phases - 1) * 2**ndim
        self.corners: Tensor  # (phases, phases − 1)
        corners = torch.tensor(-(2**0.5) * helmert(phases).T, dtype=torch.float32)
        self.register_buffer("corners", corners, persistent=False)

    def embed(self, labels: Tensor) -> Tensor:
        """(batch, 1, *voxels) to (batch, channels, *grid)."""
        return fold(self.corners[labels[:, 0].int()].movedim(-1, 1))

    def prediction(self, output: Tensor, noisy: Tensor, alpha: Any, sigma: Any) -> Tensor:
        return (noisy * (alpha / sigma**2)).add_(output, alpha=LOGIT_GAIN)

    def target(self, data: Tensor, noise: Tensor, alpha: Any, sigma: Any) -> Tensor:
        return data

    def estimates(self, prediction: Tensor, noisy: Tensor, alpha: Any, sigma: Any) -> tuple[Tensor, Tensor]:
        if self.phases == 2:
            data = prediction.tanh()
        else:
            probabilities = self._logits(prediction).softmax(0)
            data = torch.tensordot(probabilities, self.corners, ([0], [0])).flatten(-2).movedim(-1, 1)
        return data, noisy.sub(data, alpha=alpha).div_(sigma)

    def loss(self, prediction: Tensor, target: Tensor) -> Tensor:
        """The cross-entropy of each cell's voxels in nats: (batch, *grid)."""
        if self.phases == 2:
            return functional.softplus(-2 * prediction * target).sum(1)
        return self._logits(prediction).logsumexp(0).sum(-1) - (prediction * target).sum(1)

    def voxels(self, noisy: Tensor, predict: Callable[[], Tensor]) -> Tensor:
        """The `logits` where the path is left."""
        return self.logits(predict())

    def logits(self, prediction: Tensor) -> Tensor:
        """Of one image's voxels: (phases, *voxels)."""
        return torch.tensordot(self.corners, unfold(prediction)[0], 1)

    def _logits(self, prediction: Tensor) -> Tensor:
        """(phases, batch, *grid, voxels of a cell). Sums over the first axis are the quick ones."""
        return torch.tensordot(
            self.corners, prediction.movedim(1, -1).unflatten(-1, (-1, self.phases - 1)), ([1], [-1])
        )
