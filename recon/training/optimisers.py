"""Muon, which trains small networks further than AdamW does in a few thousand steps."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from recon.training.graphs import Replayed


class Muon(torch.optim.AdamW):
    """AdamW, except that `matrices` follow their orthogonalised momentum (Jordan et al., 2024).

    The kernel of a convolution counts as a matrix with a row for each output.
    torch's own Muon iterates in bfloat16, which is slow on CPUs that lack instructions for it.
    """

    MOMENTUM = 0.9

    def __init__(
        self,
        matrices: Iterable[Tensor],
        others: Iterable[Tensor],
        lr: float,
        weight_decay: float,
        fused: bool = False,
    ) -> None:
        groups: list[dict[str, Any]] = [
            {"params": list(others), "weight_decay": 0.0},
            {"params": list(matrices)},
        ]
        super().__init__(groups, lr, (0.9, 0.98), weight_decay=weight_decay, foreach=not fused, fused=fused)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        group = self.param_groups[1]
        if matrices := group["params"]:
            for matrix in matrices:
                if not self.state[matrix]:  # AdamW loads no state without a step.
                    self.state[matrix] |= {"momentum": torch.zeros_like(matrix), "step": torch.zeros(())}
            momenta, gradients = [self.state[m]["momentum"] for m in matrices], [m.grad for m in matrices]
            torch._foreach_lerp_(momenta, gradients, 1 - self.MOMENTUM)
            torch._foreach_lerp_(gradients, momenta, self.MOMENTUM)
            torch._foreach_mul_(matrices, 1 - group["lr"] * group["weight_decay"])
            torch._foreach_add_(matrices, self._updates(*gradients), alpha=-group["lr"])
            for matrix in matrices:
                matrix.grad = None  # AdamW passes over it.
        super().step()
        return loss

    @cached_property
    def _updates(self) -> Any:
        return Replayed(updates_for)


def updates_for(*momenta: Tensor) -> list[Tensor]:
    """Each orthogonalised, and scaled to the size of an Adam step, so that one learning rate serves both."""
    updates, by_shape = list(map(torch.empty_like, momenta)), defaultdict(list)
    for momentum, update in zip(momenta, updates, strict=True):
        by_shape[len(momentum), momentum[0].numel()].append((momentum.flatten(1), update))
    for shape, pairs in by_shape.items():
        matrices, targets = zip(*pairs, strict=True)
        for matrix, update in zip(orthogonalised(matrices), targets, strict=True):
            torch.mul(matrix.reshape(update.shape), 0.2 * max(shape) ** 0.5, out=update)
    return updates


def orthogonalised(matrices: Sequence[Tensor]) -> Sequence[Tensor]:
    """`matrices` of one shape with their singular values driven towards 1, by Newton-Schulz iterations."""
    if matrices[0].shape[0] > matrices[0].shape[1]:
        return [result.T for result in orthogonalised([matrix.T for matrix in matrices])]
    scaled = [matrix / (matrix.norm() + 1e-12) for matrix in matrices]
    # Small matrices fill the cores better as a batch, and a single one is faster outside of one.
    is_batch = len(scaled) > 1
    x, add_product = (torch.stack(scaled), torch.baddbmm) if is_batch else (scaled[0], torch.addmm)
    for _ in range(4):
        gram = x @ x.mT
        x = add_product(x, add_product(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x.unbind() if is_batch else [x]
