"""The loss of the pyramid's networks."""

from torch import Tensor

from recon.methods.core.tensors import cross_entropy


def negative_log_likelihood(logits: Tensor, children: Tensor) -> Tensor:
    """−Σₖ ln p(childₖ | neighbourhood, earlier children) in nats, averaged over the cells.

    `logits` are (cells, classes, children), and `children` (cells, children) holds the true classes.
    """
    # The trace of smoothing keeps gradients out of the denormal range, in which CPUs are very slow.
    return cross_entropy(logits.permute(2, 1, 0), children.T, smoothing=1e-6) * children.shape[1]
