"""Starting a `GrainGenerator` near its material, and holding it to the material's conductivity.

A discriminator sees a few pores at a time, and cannot tell how they join up. So the generator's `sharpness`
is not learnt. It follows the solved conductivity of samples.
"""

from typing import TypedDict

import numpy as np
import torch
from torch import Tensor

from recon import transport
from recon.data.encoding import PhaseEncoder
from recon.methods.core.tensors import seeded
from recon.methods.gan import validation
from recon.methods.gan.grains import GrainGenerator

SHARPNESS = (0.3, 8.0)  # Beyond these it makes no more difference.
TRIED = (1.0, 2.0, 4.0)  # Sharpnesses, at the start.
GAIN, LARGEST_MISS = 0.8, 0.6  # Of a correction, in logarithms. The conductivity goes as √sharpness or less.
LEAST_CONDUCTIVITY = 0.02  # Over the phase's fraction. A phase below that is hardly connected.
PHASE_SPREAD = 4.0  # Of the logits. So wide, the straight-through gradient acts on interfaces alone.
REAL_SIDE = 256


class Grains(TypedDict):
    """What a checkpoint keeps of a granular image."""

    gaps: list[int]  # The labels of the phase between the grains.
    conductivity: float  # Of that phase, as the mean over the axes.
    sharpness: float
    doublings: int


def find_grains(
    image: np.ndarray, encoder: PhaseEncoder, threshold: float | None, side: int
) -> Grains | None:
    """The start for the labels `image` (z, y, x), by trials of `side`³. None if no phase can be its gaps.

    The gaps are the least abundant phase that conducts, or the dark side of a grey image's `threshold`.
    A phase that fills most of the volume is a matrix around inclusions instead.
    """
    image, fractions = image[(slice(REAL_SIDE),) * 3], encoder.material.fractions
    labels = np.arange(len(fractions))
    for gaps in np.argsort(fractions)[:, None] if threshold is None else [labels[labels <= threshold]]:
        mask = np.isin(image, gaps)
        if mask.mean() <= 0.5 and (wanted := conductivity(mask)) > LEAST_CONDUCTIVITY * mask.mean():
            break
    else:
        return None
    grains = Grains(gaps=gaps.tolist(), conductivity=wanted, sharpness=1.0, doublings=3)
    trials = {}
    for sharpness in TRIED if threshold is None else TRIED[-1:]:  # Grey grains are flat only if it is high.
        with seeded(0):
            generator = untrained(
                grains | {"sharpness": sharpness}, encoder, latent=24, width=16, doublings=3
            )
        trials[sharpness] = _gaps_of(generator, grains, encoder, side, np.random.default_rng(0))
    grains["sharpness"] = min(trials, key=lambda sharpness: abs(conductivity(trials[sharpness]) - wanted))
    # Training soon makes grains finer, and hardly ever coarser.
    too_fine = _interface(trials[grains["sharpness"]]) / _interface(mask)
    grains["doublings"] = 4 if too_fine > 1.25 else 3 if too_fine > 0.625 else 2
    return grains


def untrained(
    grains: Grains, encoder: PhaseEncoder, latent: int, width: int, doublings: int
) -> GrainGenerator:
    """A generator that draws grains, with about the material's histogram."""
    is_grey, channels = encoder.material.is_grey, range(encoder.channels)
    sides = [-1.0 if channel in grains["gaps"] and not is_grey else 1.0 for channel in channels]
    generator = GrainGenerator(latent, width, doublings, sides)
    generator.sharpness.fill_(grains["sharpness"])
    measured, logits = validation.for_sampling(generator, 8 * generator.stride, np.random.default_rng(0))
    generator.load_state_dict(measured.state_dict())
    if is_grey:
        greys, shares = np.arctanh(0.99 * encoder.table[:, 0]), encoder.material.fractions
        generator.scale_output(float(np.cov(greys, aweights=shares) ** 0.5), torch.tensor([greys @ shares]))
    else:
        offsets = encoder.calibrate(logits)
        generator.scale_output(PHASE_SPREAD, PHASE_SPREAD * (offsets - offsets.mean()))
    return generator


def correction(
    generator: GrainGenerator, grains: Grains, encoder: PhaseEncoder, side: int, rng: np.random.Generator
) -> Tensor:
    """The generator's next sharpness, from how well one new sample of `side`³ conducts."""
    ratio = conductivity(_gaps_of(generator, grains, encoder, side, rng)) / grains["conductivity"]
    miss = np.log(np.clip(ratio, np.exp(-LARGEST_MISS), np.exp(LARGEST_MISS)))
    return (generator.sharpness * float(np.exp(-GAIN * miss))).clamp(*SHARPNESS)


def conductivity_error(labels: Tensor, grains: Grains) -> float:
    """In percent."""
    return 100 * abs(conductivity(np.isin(labels.cpu().numpy(), grains["gaps"])) / grains["conductivity"] - 1)


def conductivity(mask: np.ndarray) -> float:
    return float(np.mean([transport.diffuse(mask, axis, tolerance=1e-2).conductivity for axis in "zyx"]))


def _gaps_of(
    generator: GrainGenerator, grains: Grains, encoder: PhaseEncoder, side: int, rng: np.random.Generator
) -> np.ndarray:
    logits = validation.for_sampling(generator, side, rng)[1].nan_to_num()
    labels = encoder.decode(logits, encoder.calibrate(logits).to(logits.device))
    return np.isin(labels.cpu().numpy(), grains["gaps"])


def _interface(mask: np.ndarray) -> float:
    """How often the phase changes over two voxels, which a scan's noise sways less than over one."""
    return float(
        np.mean([np.mean(each[2:] != each[:-2]) for each in (mask.swapaxes(0, a) for a in range(3))])
    )
