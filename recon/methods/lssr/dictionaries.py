"""Learning the paired dictionaries."""

from typing import Any

import numpy as np
import torch
from scipy import linalg
from sklearn.utils.extmath import randomized_svd

from recon.data.pair_patches import PairDataModule
from recon.image.resampling import cubic
from recon.methods.lssr import coding
from recon.methods.lssr.networks import SparseUpscaler, with_constant
from recon.methods.lssr.settings import LssrSettings

MAX_VALUES = 1 << 25  # Of fine cubes held at once.


def paired_dictionaries(data: PairDataModule, settings: LssrSettings) -> SparseUpscaler:
    """K-SVD on coarse cubes, then least squares from their codes to the fine cubes' principal components."""
    rng = np.random.default_rng(data.seed)
    wanted_image = data.high - cubic(data.low, data.factor) if settings.residual else data.high
    at_once = max(64, MAX_VALUES // (settings.cube * data.factor) ** data.low.ndim)
    lows, scores, components = [], [], None
    for done in range(0, settings.pairs, at_once):
        low, high = data.draw(min(at_once, settings.pairs - done), settings.cube, rng, wanted_image)
        components = _principal_components(high, settings, rng) if components is None else components
        lows.append(low.reshape(len(low), -1))
        scores.append(
            (high - components[-1]).reshape(len(high), -1)
            @ components[:-1].reshape(len(components) - 1, -1).T
        )
    features, wanted = (
        with_constant(torch.from_numpy(np.vstack(lows)), settings.residual).numpy(),
        np.vstack(scores),
    )
    linear = _ridge(features, wanted, 1e-6) * settings.residual
    coarse = coding.ksvd(features, settings.atoms, settings.sparsity, settings.rounds, rng)
    codes = coding.as_matrix(*coding.pursue(features, coarse, settings.sparsity), settings.atoms)
    fine = _ridge(codes, wanted - features @ linear, 0.2 if settings.residual else 1e-3)
    parts = (torch.tensor(part, dtype=torch.float32) for part in (coarse, fine, linear, components))
    return SparseUpscaler(*parts, settings.sparsity, data.factor, settings.residual)  # type: ignore[call-arg,arg-type]


def _principal_components(cubes: np.ndarray, settings: LssrSettings, rng: np.random.Generator) -> np.ndarray:
    """The leading components, then the mean. A randomised SVD needs no covariance matrix."""
    mean = cubes.mean(axis=0)
    rows = (cubes - mean).reshape(len(cubes), -1)
    _, sizes, directions = randomized_svd(
        rows, min(settings.components, *rows.shape), n_iter=2, random_state=int(rng.integers(2**31))
    )
    count = np.searchsorted(np.cumsum(sizes**2), settings.energy * np.square(rows).sum(dtype=float)) + 1
    return np.concatenate([directions[:count].reshape(-1, *mean.shape), mean[None]])


def _ridge(inputs: Any, outputs: np.ndarray, strength: float) -> np.ndarray:
    """Least squares, damped by `strength` times the median input's energy for the sake of rare atoms."""
    normal = inputs.T @ inputs
    normal = (normal if isinstance(normal, np.ndarray) else normal.toarray()).astype(float)
    normal[np.diag_indices(len(normal))] += (
        strength * np.median(normal.diagonal()) + 1e-6 * normal.diagonal().mean() + 1e-12
    )
    return linalg.cho_solve(linalg.cho_factor(normal), inputs.T @ outputs).astype(np.float32)
