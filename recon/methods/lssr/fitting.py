"""Learning the paired dictionaries, and fine-tuning them end to end."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import linalg
from sklearn.utils.extmath import randomized_svd
from torch import Tensor

from recon.image.resampling import cubic
from recon.methods.lssr import coding
from recon.methods.lssr.module import SparseUpscaler, with_constant
from recon.methods.lssr.settings import LssrSettings
from recon.methods.symmetry import transformed
from recon.methods.training import Stage

MAX_VALUES = 1 << 25  # Of fine cubes held at once.
CUBES_A_STEP = 700
LOG_EVERY = 25


@dataclass(frozen=True)
class Examples:
    """A coarse image and the fine one that is to be predicted, on one grey scale."""

    low: np.ndarray
    high: np.ndarray
    factor: int
    symmetries: np.ndarray

    def blocks(self, count: int, side: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Matching blocks of `side` coarse voxels, at random places and through random symmetries."""
        lows, highs = [], []
        for corner in rng.integers(np.array(self.low.shape) - side + 1, size=(count, self.low.ndim)).tolist():
            symmetry = self.symmetries[rng.integers(len(self.symmetries))]
            lows.append(transformed(self.low[tuple(slice(c, c + side) for c in corner)], symmetry))
            window = tuple(slice(c * self.factor, (c + side) * self.factor) for c in corner)
            highs.append(transformed(self.high[window], symmetry))
        return np.stack(lows), np.stack(highs)


def paired_dictionaries(
    examples: Examples, settings: LssrSettings, rng: np.random.Generator
) -> SparseUpscaler:
    if settings.residual:
        examples = Examples(
            examples.low,
            examples.high - cubic(examples.low, examples.factor),
            examples.factor,
            examples.symmetries,
        )
    at_once = max(64, MAX_VALUES // (settings.cube * examples.factor) ** examples.low.ndim)
    lows, scores, components = [], [], None
    for done in range(0, settings.pairs, at_once):
        low, high = examples.blocks(min(at_once, settings.pairs - done), settings.cube, rng)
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
    return SparseUpscaler(*parts, settings.sparsity, examples.factor, settings.residual)  # type: ignore[call-arg,arg-type]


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
    """Least squares, damped by `strength` times the median input's energy so that rare atoms stay tame."""
    normal = inputs.T @ inputs
    normal = (normal if isinstance(normal, np.ndarray) else normal.toarray()).astype(float)
    normal[np.diag_indices(len(normal))] += (
        strength * np.median(normal.diagonal()) + 1e-6 * normal.diagonal().mean() + 1e-12
    )
    return linalg.cho_solve(linalg.cho_factor(normal), inputs.T @ outputs).astype(np.float32)


class FineTuning(Stage):
    """Lowers the squared error of the averaged cubes, through the pursuit's least squares."""

    def __init__(self, upscaler: SparseUpscaler, examples: Examples, settings: LssrSettings) -> None:
        super().__init__("fine_tuning", settings.steps)
        self.upscaler, self.examples, self.learning_rate = (upscaler, examples, settings.learning_rate)
        self.side = min(2 * settings.cube + 1, *examples.low.shape)
        self.rim = min(settings.cube // 2, (self.side - 1) // 2) * examples.factor  # Few cubes reach it.

    def make_batch(self, rng: np.random.Generator) -> list[Tensor]:
        count = max(1, CUBES_A_STEP // (self.side - self.upscaler.cube + 1) ** self.examples.low.ndim)
        return list(map(torch.from_numpy, self.examples.blocks(count, self.side, rng)))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        low, high = batch
        loss = (
            (self.upscaler(low) - high)[(..., *[slice(self.rim, -self.rim)] * (low.ndim - 1))].square().mean()
        )
        if self.step % LOG_EVERY == 0:
            self.record(loss=loss)
        return loss

    def configure_optimizers(self) -> Any:
        steps, network = self.steps, self.upscaler
        scale = (
            float(network.linear.detach().std())
            if network.is_residual
            else float(network.fine.detach().std())
        )
        groups = [
            {"params": [network.coarse], "lr": self.learning_rate / 4},
            {"params": [network.fine, network.linear], "lr": self.learning_rate * 10 * scale},
        ]
        optimiser = torch.optim.Adam(groups)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimiser, lambda step: min((step + 1) / 20, 1 - step / steps)
        )
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]
