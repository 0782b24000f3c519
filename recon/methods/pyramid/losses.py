"""The loss of the pyramid's networks."""

from torch import Tensor
from torch.nn import functional


def negative_log_likelihood(logits: Tensor, children: Tensor) -> Tensor:
    """−Σₖ ln p(childₖ | neighbourhood, earlier children) in nats, averaged over the cells.

    `logits` are (cells, classes, children), and `children` (cells, children) holds the true classes.
    """
    # The trace of smoothing keeps gradients out of the denormal range, in which CPUs are very slow.
    mean = functional.cross_entropy(logits.permute(2, 1, 0), children.T, label_smoothing=1e-6)
    return mean * children.shape[1]
