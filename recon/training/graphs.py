"""CUDA graphs. A small network's kernels take less time than their launches, and a graph is one launch."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


class Replayed:
    """`function`, which on a GPU is recorded at the first call and replayed from then on.

    It must do the same work each time, on tensors of the same shapes, and never wait for the device.
    Each call overwrites the results of the one before.
    """

    def __init__(self, function: Callable[..., Sequence[Tensor]]) -> None:
        self.function = function
        self.graph: torch.cuda.CUDAGraph | None = None

    def __call__(self, *tensors: Tensor) -> Sequence[Tensor]:
        if not tensors[0].is_cuda:
            return self.function(*tensors)
        if self.graph is None:
            self.inputs, self.graph = [tensor.clone() for tensor in tensors], torch.cuda.CUDAGraph()
            self.function(*self.inputs)  # The libraries choose and load their kernels.
            # Strict recording would fail if another thread used the GPU, or an old graph was collected.
            with torch.cuda.graph(self.graph, stream=torch.cuda.Stream(), capture_error_mode="relaxed"):
                self.outputs = self.function(*self.inputs)
        torch._foreach_copy_(self.inputs, tensors)
        self.graph.replay()
        return self.outputs


class ReplayedLoss:
    """`loss_of(*tensors)`, whose forward and backward passes are one graph. It can be differentiated once."""

    def __init__(self, loss_of: Callable[..., Tensor], parameters: Sequence[Tensor]) -> None:
        def both_passes(*tensors: Tensor) -> list[Tensor]:
            loss = loss_of(*tensors)
            gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
            # In the parameters' own layout, or autograd would copy them one by one in every step.
            return [loss.detach(), *map(Tensor.copy_, map(torch.empty_like, parameters), gradients)]

        self.both_passes, self.parameters = Replayed(both_passes), parameters

    def __call__(self, *tensors: Tensor) -> Tensor:
        return _KnownGradients.apply(self.both_passes(*tensors), *self.parameters)


class _KnownGradients(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, results: Sequence[Tensor], *parameters: Tensor) -> Tensor:
        loss, *context.gradients = results
        return loss.clone()

    @staticmethod
    def backward(context: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        return None, *torch._foreach_mul(context.gradients, upstream[0])
