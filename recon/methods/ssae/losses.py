"""The losses of the autoencoders and of the classifier."""

from dataclasses import dataclass

from torch import Tensor

from recon.methods.core import tensors


def cross_entropy(logits: Tensor, patterns: Tensor) -> Tensor:
    """The mean of −ln p(pattern) in nats, for `logits` (events, patterns) and `patterns` (events,)."""
    # The trace of smoothing keeps gradients out of the denormal range, in which CPUs are very slow.
    return tensors.cross_entropy(logits, patterns, smoothing=1e-6)


@dataclass(frozen=True)
class SparseAutoencoderLoss:
    """|x − x̂|² + α Σⱼ KL(ρ ‖ ρ̂ⱼ) + β |W|², where ρ̂ⱼ is the mean activation of unit j in the batch."""

    sparsity: float  # ρ
    sparsity_weight: float  # α
    decay: float  # β

    def __call__(self, inputs: Tensor, code: Tensor, output: Tensor, weight: Tensor) -> dict[str, Tensor]:
        """`inputs` and `output` are (events, inputs), `code` (events, units) and `weight` (units, inputs)."""
        error = (output - inputs).square().sum(1).mean()
        rho, mean = self.sparsity, code.float().mean(0).clamp(1e-6, 1 - 1e-6)
        divergence = (rho * (rho / mean).log() + (1 - rho) * ((1 - rho) / (1 - mean)).log()).sum()
        loss = error + self.sparsity_weight * divergence + self.decay * weight.square().sum()
        return {"loss": loss, "reconstruction": error, "sparsity_penalty": divergence}
