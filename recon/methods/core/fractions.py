"""Phase fractions that are asked for, and are exact to the voxel."""

import numpy as np
from scipy import ndimage

from recon.data.material import Material
from recon.data.profiles import mean_of
from recon.errors import warn
from recon.methods.core.sample_spec import SampleSpec

SUPPORTED_ODDS = 2.0  # How many times greater or smaller than the image's a phase's odds may be.


def warn_if_far(material: Material, spec: SampleSpec) -> None:
    """For a method that has learnt the image's own fractions alone."""
    if (wanted := spec.fractions if spec.profile is None else mean_of(spec.profile)) is None:
        return
    learnt, wanted = material.fractions, wanted.clip(1e-9, 1 - 1e-9)
    ratios = np.abs(np.log(wanted * (1 - learnt) / (learnt * (1 - wanted))))
    if ratios.max() > np.log(SUPPORTED_ODDS):
        worst = material.phase if material.phases == 2 else ratios.argmax()
        warn(
            f"A fraction of {wanted[worst]:.3g} is far from the image's {learnt[worst]:.3g}. "
            "The samples will have it, but may not look like the material."
        )


def whole_counts(fractions: np.ndarray, voxels: int) -> np.ndarray:
    """The counts nearest to `fractions` that add up to `voxels`."""
    exact = fractions * voxels
    counts = np.floor(exact).astype(np.int64)
    counts[np.argsort(counts - exact, kind="stable")[: voxels - counts.sum()]] += 1
    return counts


def match_fractions(
    labels: np.ndarray,
    fractions: np.ndarray,
    rng: np.random.Generator,
    periodic: bool = False,
    free: np.ndarray | None = None,
) -> None:
    """Move interfaces in place until the counts are exact, or no `free` voxel is left to turn.

    The voxels that turn are those most surrounded by the phase that is short, so it grows on its
    own surfaces and no speck appears.
    """
    wanted = whole_counts(fractions, labels.size)
    while True:
        excess = np.array([np.count_nonzero(labels == p) for p in range(len(wanted))]) - wanted
        short, ample = int(excess.argmin()), int(excess.argmax())
        pool = labels == ample if free is None else (labels == ample) & free
        if short == ample or not pool.any():
            return
        nearby = (labels == short).view(np.uint8) * np.uint8(255)
        ndimage.uniform_filter(nearby, 3, nearby, "wrap" if periodic else "nearest")
        touching = pool & (nearby > 0)
        candidates = np.flatnonzero(touching if touching.any() else pool)
        # Half the candidates at most, so that a large change grows layer by layer.
        count = min(-excess[short], excess[ample], (len(candidates) + 1) // 2)
        rank = nearby.ravel()[candidates] + 4 * rng.random(len(candidates), np.float32)
        np.put(labels, candidates[np.argpartition(-rank, count - 1)[:count]], short)
