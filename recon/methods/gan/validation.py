"""Judging a generator during training, by the descriptors of one large sample."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from recon.data.encoding import PhaseEncoder, slices_of
from recon.evaluation.metrics import error_metrics
from recon.methods.gan.networks import BaseGenerator

SIDE = {2: 512, 3: 160}  # Of that sample, at most.
# A generator has collapsed if the phase changes this little from one latent cell to the next, as a share
# of the variance. That adds a penalty to its score which no working generator reaches.
COLLAPSED, COLLAPSE_PENALTY = 0.01, 1000


@torch.no_grad()
def for_sampling(
    generator: BaseGenerator, side: int, rng: np.random.Generator
) -> tuple[BaseGenerator, Tensor]:
    """A copy of `generator`, and the logits (channels, *side) of one sample from it.

    The copy's batch normalisation has the statistics of that sample. Those from training belong to other
    weights than the averaged ones.
    """
    generator = copy.deepcopy(generator).eval()
    for layer in generator.modules():
        if isinstance(layer, nn.BatchNorm2d | nn.BatchNorm3d | nn.SyncBatchNorm):
            layer.train().momentum = 1.0
    field = rng.standard_normal(
        (1, generator.latent, *[generator.latent_side(side)] * generator.ndim), np.float32
    )
    logits = generator(torch.from_numpy(field).to(next(generator.parameters()).device))
    return generator.eval(), logits[(0, slice(None), *[slice(side)] * generator.ndim)]


class SampleErrors(nn.Module):
    """The errors of a sample's fraction, S2 and lineal path in percent, and their mean as `score`."""

    def __init__(self, encoder: PhaseEncoder, threshold: float | None, max_lag: int) -> None:
        """Of a grey material, the labels up to `threshold` are measured."""
        super().__init__()
        self.encoder, self.threshold, self.metrics = encoder, threshold, error_metrics(max_lag=max_lag)

    def forward(
        self, labels: Tensor, real: Sequence[Sequence[Tensor]], normals: Sequence[Sequence[int]], stride: int
    ) -> dict[str, Tensor]:
        """`real` and `normals` have an entry for each discriminator."""
        for images, axes in zip(real, normals, strict=True):
            self.metrics.update(self._mask(slices_of(labels[None, None], axes)), None)
            for image in images:
                self.metrics.update(None, self._mask(image[None]))
        errors = {f"{name}_error": value.nan_to_num(100) for name, value in self.metrics.compute().items()}
        self.metrics.reset()
        mask = self._mask(labels)
        is_collapsed = (mask[stride:] != mask[:-stride]).float().mean() <= COLLAPSED * mask.float().var()
        score = torch.stack(list(errors.values())).mean() + COLLAPSE_PENALTY * is_collapsed
        return errors | {"score": score, "collapsed": is_collapsed.float()}

    def _mask(self, labels: Tensor) -> Tensor:
        return labels == self.encoder.material.phase if self.threshold is None else labels <= self.threshold
