"""The loss of LSSR's fine-tuning."""

from torch import Tensor


def squared_error(predicted: Tensor, fine: Tensor) -> Tensor:
    """The mean of (predicted − fine)² over all voxels of two batches (batch, *patch)."""
    return (predicted - fine).square().mean()
