"""The errors of `recon compare` as torchmetrics metrics, for anyone's Lightning module.

>>> metric = S2Error(max_lag=4)
>>> real = torch.rand(2, 32, 32, generator=torch.Generator().manual_seed(0)) < 0.3
>>> metric.update(real, real)
>>> float(metric.compute())
0.0
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric, MetricCollection
from torchmetrics.utilities import dim_zero_cat

from recon import config
from recon.errors import ReconError, by
from recon.evaluation import metric_errors
from recon.evaluation.catalogue import Scope, descriptor_device, measure
from recon.evaluation.measures.base import Request
from recon.evaluation.measures.labels import Label
from recon.evaluation.measures.registry import measures_for
from recon.evaluation.phases import Phases
from recon.image import Microstructure

__all__ = [
    "C2Error",
    "FractionError",
    "LinealPathError",
    "MeasureError",
    "MinkowskiError",
    "S2Error",
    "error_metrics",
]


class DescriptorError(Metric):
    """100 · |mean of the samples' descriptor − mean of the references'| / |the latter|, with the L2 norm.

    Images come as (batch, y, x) or (batch, z, y, x), with or without one channel after the batch. The states
    are sums, so batches and processes may be of any sizes. It has no gradient.

    Parameters
    ----------
    max_lag : int
        How far curves reach along each axis, in voxels.
    phase : number, optional
        The phase is where the images have this value. By default, where they are above one half.
    periodic : bool
        Whether opposite faces join.
    **metric_options
        Those of torchmetrics' `Metric`.
    """

    metric_names: ClassVar[tuple[str, ...]]
    is_differentiable = False
    higher_is_better = False
    full_state_update = False

    sums: Tensor  # (samples or references, metrics, values)
    counts: Tensor

    def __init__(
        self,
        max_lag: int = metric_errors.ERROR_LAGS,
        phase: float | None = None,
        periodic: bool = False,
        **metric_options: Any,
    ) -> None:
        super().__init__(**metric_options)
        self.max_lag, self.phase, self.periodic = max_lag, phase, periodic
        shape = (2, len(self.metric_names), 3 * (max_lag + 1))
        self.add_state("sums", torch.zeros(shape, dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("counts", torch.zeros(2, dtype=torch.int64), dist_reduce_fx="sum")

    def update(self, preds: Tensor | None = None, target: Tensor | None = None) -> None:
        """Add samples, references, or both. They need not be alike in number or shape."""
        for side, images in enumerate((preds, target)):
            for mask in () if images is None else _masks(images, self.phase):
                for row, values in enumerate(self._measure(mask)):
                    self.sums[side, row, : len(values)] += torch.tensor(values, device=self.device)
                self.counts[side] += 1

    def compute(self) -> Tensor:
        return self._errors()[0]

    def _errors(self) -> list[Tensor]:
        found, wanted = self.sums / self.counts[:, None, None]
        return [metric_errors.relative_error(a, b).float() for a, b in zip(found, wanted, strict=True)]

    def _measure(self, mask: Tensor) -> list[np.ndarray]:
        device = descriptor_device(str(mask.device) if mask.is_cuda else "cpu")
        names = {name for metric in self.metric_names for name in metric_errors.METRICS[metric]}
        scope = Scope(self.max_lag, self.periodic, device=device)
        entries = measure(mask.cpu().numpy() if device == "cpu" else mask, sorted(names), scope)
        return [metric_errors.metric(metric, entries, self.max_lag) for metric in self.metric_names]


class FractionError(DescriptorError):
    """The relative error in percent of the volume fraction φ.

    See `DescriptorError` for the formula, the arguments and the shapes.

    Examples
    --------
    >>> rows = torch.tensor([[[1, 1, 0, 0]] * 4])
    >>> float(FractionError()(rows * rows.mT, rows))
    50.0
    """

    metric_names = ("fraction",)


class S2Error(DescriptorError):
    """The relative error in percent of S2, the chance that two voxels d apart are both in the phase.

    See `DescriptorError` for the formula, the arguments and the shapes.

    Examples
    --------
    >>> rows = torch.tensor([[[1, 1, 0, 0]] * 4])
    >>> round(float(S2Error(max_lag=1)(rows.mT, rows)))
    25
    """

    metric_names = ("s2",)


class C2Error(DescriptorError):
    """The relative error in percent of C2, the chance that two voxels d apart are in one cluster.

    See `DescriptorError` for the formula, the arguments and the shapes.

    Examples
    --------
    >>> rows = torch.tensor([[[1, 1, 0, 0]] * 4])
    >>> float(C2Error(max_lag=2)(rows.flip(2), rows))
    0.0
    """

    metric_names = ("c2",)


class LinealPathError(DescriptorError):
    """The relative error in percent of L, the chance that d + 1 voxels in a row are in the phase.

    See `DescriptorError` for the formula, the arguments and the shapes.

    Examples
    --------
    >>> rows = torch.tensor([[[1, 1, 0, 0]] * 4])
    >>> float(LinealPathError(max_lag=2)(rows.flip(2), rows))
    0.0
    """

    metric_names = ("lineal_path",)


class MinkowskiError(DescriptorError):
    """The relative error in percent of each Minkowski functional per volume, as a dict.

    See `DescriptorError` for the formula, the arguments and the shapes.

    Examples
    --------
    >>> rows = torch.tensor([[[1, 1, 0, 0]] * 4])
    >>> sorted(MinkowskiError()(rows, rows))
    ['euler', 'mean_curvature', 'surface', 'volume']
    """

    metric_names = ("fraction", "surface", "mean_curvature", "euler")

    def compute(self) -> dict[str, Tensor]:  # type: ignore[override]
        return dict(zip(("volume", *self.metric_names[1:]), self._errors(), strict=True))


class MeasureError(Metric):
    """The relative error in percent of each number of a property, built in or registered, as a dict.

    Images come as for `DescriptorError`, and are measured with a label of 1 for the phase and 0 for the rest.

    Parameters
    ----------
    name : str
        As in `properties`.
    phase : number, optional
        The phase is where the images have this value. By default, where they are above one half.
    keys : dict, optional
        Those of `recon properties`, such as `axes`.
    **metric_options
        Those of torchmetrics' `Metric`.

    Examples
    --------
    >>> rows = torch.tensor([[[1, 1, 1, 1], [0, 0, 0, 0]] * 2])
    >>> float(MeasureError("tortuosity", keys={"axes": "x"})(rows.flip(1), rows)["tortuosity_x"])
    0.0
    """

    is_differentiable = higher_is_better = full_state_update = False

    samples: list[Tensor]  # Each (1, numbers), with NaN where an image has none.
    references: list[Tensor]

    def __init__(
        self,
        name: str,
        phase: float | None = None,
        keys: Mapping[str, Any] | None = None,
        **metric_options: Any,
    ) -> None:
        super().__init__(**metric_options)
        self.phase, self.options = phase, config.compose({**(keys or {}), "properties": name, "phase": 1})
        self.labels: list[Label] = []
        for side in ("samples", "references"):
            self.add_state(side, [], dist_reduce_fx="cat")

    def update(self, preds: Tensor | None = None, target: Tensor | None = None) -> None:
        """Add samples, references, or both. They need not be alike in number or shape."""
        for rows, images in ((self.samples, preds), (self.references, target)):
            for mask in () if images is None else _masks(images, self.phase).byte().cpu().numpy():
                phases = Phases(np.arange(2), np.array([1 - mask.mean(), mask.mean()]), 1)
                request = Request(self.options, phases, mask.ndim, self.options.periodic)
                (self.measure,) = measures_for(request, "properties")
                numbers = self.measure.measurement(Microstructure(mask), False).numbers
                self.labels = self.labels or list(numbers)
                row = np.array([[numbers.get(label) for label in self.labels]], float)
                rows.append(torch.tensor(row, device=self.device))

    def compute(self) -> dict[str, Tensor]:
        sides, errors = (dim_zero_cat(rows).T.tolist() for rows in (self.samples, self.references)), {}
        for label, *columns in zip(self.labels, *sides, strict=True):
            means = [self.measure.mean(label, [None if np.isnan(x) else x for x in side]) for side in columns]
            found, wanted = torch.tensor(np.array(means, np.float32), device=self.device)
            errors[self.measure.column(label)] = metric_errors.relative_error(found, wanted)
        return errors


def _masks(images: Tensor, phase: float | None) -> Tensor:
    images = images.detach().squeeze(1) if images.ndim > 3 else images.detach()
    if images.ndim not in (3, 4):
        raise ReconError(f"A batch of {by(images.shape)} is no batch of 2D or 3D images.")
    return images > 0.5 if phase is None else images == phase


def error_metrics(**options: Any) -> MetricCollection:
    """The errors that are cheap enough to log often, together.

    Parameters
    ----------
    **options
        Those of `DescriptorError`.

    Returns
    -------
    MetricCollection
        With `fraction`, `s2` and `lineal_path`, each in percent.

    Examples
    --------
    >>> rows = torch.tensor([[[1, 1, 0, 0]] * 4])
    >>> float(error_metrics(max_lag=2)(rows, rows)["s2"])
    0.0
    """
    kinds = {"fraction": FractionError, "s2": S2Error, "lineal_path": LinealPathError}
    return MetricCollection({n: kind(**options) for n, kind in kinds.items()}, compute_groups=False)
