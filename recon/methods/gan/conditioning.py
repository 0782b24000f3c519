"""Honouring known voxels by searching the latent space, after Yeh and co-workers."""

from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor

from recon import progress
from recon.data.encoding import PhaseEncoder
from recon.methods.core.sample_spec import FREE
from recon.methods.core.tensors import cross_entropy
from recon.methods.gan import tiles
from recon.methods.gan.networks import BaseGenerator
from recon.methods.gan.settings import GanSettings
from recon.resources import hiding_gpus

STEP = 0.1
STIFFNESS = 0.02  # The weight of a penalty that keeps the field near its random start.
TILE = 64  # Smaller than for sampling, since gradients keep every layer's activations.


def condition(
    generator: BaseGenerator,
    start: Tensor,
    known: np.ndarray,
    encoder: PhaseEncoder,
    calibration: Tensor,
    settings: GanSettings,
) -> Tensor:
    """A latent field near `start` whose image agrees with `known` wherever that is not FREE."""
    blocks = [
        (window, torch.tensor(known[window], device=start.device).long())
        for window in tiles.windows(generator, known.shape, TILE)
        if (known[window] != FREE).any()
    ]
    field = start.clone().requires_grad_(True)
    optimiser = torch.optim.Adam([field], STEP)
    on_its_device = hiding_gpus() if start.is_cpu else nullcontext()
    with (
        on_its_device,
        torch.enable_grad(),
        progress.track("honour known", settings.conditioning_steps) as advance,
    ):
        for step in range(settings.conditioning_steps):
            optimiser.zero_grad()
            (STIFFNESS * (field - start).square().sum()).backward()
            for window, labels in blocks:
                logits = tiles.logits_in(generator, field, window)[:, labels != FREE]
                _mismatch(logits, labels[labels != FREE], encoder, calibration).backward()
            optimiser.step()
            advance(step + 1)
    return field.detach()


def _mismatch(logits: Tensor, labels: Tensor, encoder: PhaseEncoder, calibration: Tensor) -> Tensor:
    if encoder.material.is_grey:
        wanted = calibration[labels.clamp(max=len(calibration) - 1)].tanh()
        return 20 * (logits[0].tanh() - wanted).square().sum()
    return cross_entropy(logits.T + calibration, labels) * len(labels)
