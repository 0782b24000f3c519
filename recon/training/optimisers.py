"""Muon, which trains small networks further than AdamW does in a few thousand steps."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


class Muon(torch.optim.AdamW):
    """AdamW, except that `matrices` follow their orthogonalised momentum (Jordan et al., 2024).

    torch's own Muon iterates in bfloat16, which is slow on CPUs that lack instructions for it.
    """

    MOMENTUM = 0.9

    def __init__(
        self, matrices: Iterable[Tensor], others: Iterable[Tensor], lr: float, weight_decay: float
    ) -> None:
        groups: list[dict[str, Any]] = [
            {"params": list(others), "weight_decay": 0.0},
            {"params": list(matrices)},
        ]
        super().__init__(groups, lr, (0.9, 0.98), weight_decay=weight_decay, foreach=True)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        group = self.param_groups[1]
        for matrix in group["params"]:
            momentum = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
            self.state[matrix].setdefault("step", torch.zeros(()))  # AdamW loads no state without.
            momentum.lerp_(matrix.grad, 1 - self.MOMENTUM)
            update = orthogonalised(matrix.grad.lerp_(momentum, self.MOMENTUM))
            matrix.mul_(1 - group["lr"] * group["weight_decay"])
            # Scaled to the size of an Adam step, so that one learning rate serves both.
            matrix.add_(update, alpha=-0.2 * group["lr"] * max(matrix.shape) ** 0.5)
            matrix.grad = None  # AdamW passes over it.
        super().step()
        return loss


def orthogonalised(matrix: Tensor) -> Tensor:
    """`matrix` with its singular values driven towards 1, by Newton-Schulz iterations."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    x = matrix / (matrix.norm() + 1e-12)
    for _ in range(4):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x
