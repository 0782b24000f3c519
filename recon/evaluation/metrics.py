"""The errors of `recon compare` as torchmetrics metrics, for anyone's Lightning module.

>>> metric = S2Error(max_lag=4)
>>> real = torch.rand(2, 32, 32, generator=torch.Generator().manual_seed(0)) < 0.3
>>> metric.update(real, real)
>>> float(metric.compute())
0.0
"""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric, MetricCollection

from recon.errors import ReconError, by
from recon.evaluation import fidelity
from recon.evaluation.catalogue import Scope, descriptor_device, measure

__all__ = ["C2Error", "FractionError", "LinealPathError", "MinkowskiError", "S2Error", "error_metrics"]


class DescriptorError(Metric):
    """The relative L2 error, in percent, of the samples' mean descriptor against the references'.

    Images come as (batch, y, x) or (batch, z, y, x), with or without one channel after the batch.
    The phase is where they equal `phase` or, if that is None, where they are above one half.
    The states are sums, so batches and processes may be of any sizes.
    """

    figures: ClassVar[tuple[str, ...]]
    is_differentiable = False
    higher_is_better = False
    full_state_update = False

    sums: Tensor  # (samples or references, figures, values)
    counts: Tensor

    def __init__(
        self,
        max_lag: int = fidelity.ERROR_LAGS,
        phase: float | None = None,
        periodic: bool = False,
        **metric_options: Any,
    ) -> None:
        super().__init__(**metric_options)
        self.max_lag, self.phase, self.periodic = max_lag, phase, periodic
        shape = (2, len(self.figures), 3 * (max_lag + 1))
        self.add_state("sums", torch.zeros(shape, dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("counts", torch.zeros(2, dtype=torch.int64), dist_reduce_fx="sum")

    def update(self, preds: Tensor | None = None, target: Tensor | None = None) -> None:
        """Add samples, references, or both. They need not be alike in number or shape."""
        for side, images in enumerate((preds, target)):
            for mask in () if images is None else self._masks(images):
                for row, values in enumerate(self._measure(mask)):
                    self.sums[side, row, : len(values)] += torch.tensor(values, device=self.device)
                self.counts[side] += 1

    def compute(self) -> Any:
        return self._errors()[0]

    def _errors(self) -> list[Tensor]:
        found, wanted = self.sums / self.counts[:, None, None]
        return [fidelity.relative_error(a, b).float() for a, b in zip(found, wanted, strict=True)]

    def _masks(self, images: Tensor) -> Tensor:
        images = images.detach().squeeze(1) if images.ndim > 3 else images.detach()
        if images.ndim not in (3, 4):
            raise ReconError(f"A batch of {by(images.shape)} is no batch of 2D or 3D images.")
        return images > 0.5 if self.phase is None else images == self.phase

    def _measure(self, mask: Tensor) -> list[np.ndarray]:
        device = descriptor_device(str(mask.device) if mask.is_cuda else "cpu")
        names = {name for figure in self.figures for name in fidelity.FIGURES[figure]}
        scope = Scope(self.max_lag, self.periodic, device=device)
        entries = measure(mask.cpu().numpy() if device == "cpu" else mask, sorted(names), scope)  # type: ignore[arg-type]
        return [fidelity.figure(figure, entries, self.max_lag) for figure in self.figures]


class FractionError(DescriptorError):
    figures = ("fraction",)


class S2Error(DescriptorError):
    figures = ("s2",)


class C2Error(DescriptorError):
    figures = ("c2",)


class LinealPathError(DescriptorError):
    figures = ("lineal_path",)


class MinkowskiError(DescriptorError):
    """The error of each functional per volume, by name."""

    figures = ("fraction", "surface", "mean_curvature", "euler")

    def compute(self) -> dict[str, Tensor]:
        return dict(zip(("volume", *self.figures[1:]), self._errors(), strict=True))


def error_metrics(**options: Any) -> MetricCollection:
    """The fraction, S2 and lineal-path errors together: the ones that are cheap enough to log."""
    kinds = {"fraction": FractionError, "s2": S2Error, "lineal_path": LinealPathError}
    return MetricCollection({n: kind(**options) for n, kind in kinds.items()}, compute_groups=False)
