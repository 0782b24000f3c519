"""The main job at a small size: a fit, samples and their comparison, by each method that trains a network."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from recon.errors import ReconWarning
from recon.image import read
from recon.image.resampling import block_means
from recon.progress import log
from recon.workflow.compare import compare
from recon.workflow.fit import fit
from recon.workflow.upscale import upscale

SIDE = 128
_GAN = {"steps": 60, "batch": 4, "patch": 32, "width": 8, "critic_width": 8, "latent": 8}
_SSAE = {"steps": 150, "hidden": [32, 16], "pretrain": False, "calibration_rounds": 6}
JOBS: dict[str, dict[str, Any]] = {
    "pyramid": {"steps": 100, "levels": 2, "width": 32, "calibration_rounds": 2},
    "flow": {"steps": 150, "width": 8, "batch": 4, "guidance": 1},
    "ssae": _SSAE,
    "ssae_pyramid": _SSAE | {"levels": 2},
    "dcgan": _GAN,
    "slicegan": _GAN | {"steps": 20, "batch": 1},
    "lssr": {"atoms": 40, "pairs": 2000, "rounds": 2, "steps": 20},
}


def main_job(method: str, device: str) -> float:
    """The samples' error in S2, in percent."""
    image, keys = read("example:section", crop=SIDE), {"name": method, **JOBS[method]}
    with _quietly():
        if method == "lssr":
            samples = [upscale(block_means(np.asarray(image), 4), image, method=keys, device=device)]
        else:
            samples = fit(image, keys, device=device).sample(4, (SIDE, SIDE), device=device)
        return _error(samples, device)


def error_of_noise() -> float:
    """Of the image's voxels in a random order. Any method that works does better."""
    voxels = np.asarray(read("example:section", crop=SIDE))
    with _quietly():
        return _error([np.random.default_rng(0).permuted(voxels)], "cpu")


@contextmanager
def _quietly() -> Iterator[None]:
    """So small a fit has many doubts, and its decisions are of no interest."""
    level = log.level
    log.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore", category=ReconWarning):
            yield
    finally:
        log.setLevel(level)


def _error(samples: list[Any], device: str) -> float:
    found = compare(read("example:section", crop=SIDE), samples, max_lag=8, device=device)
    return float(found.errors["s2"] or 0)
