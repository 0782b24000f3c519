"""A classifier two-sample test (Lopez-Paz and Oquab, 2017) on blocks of images.

A block is the mean of random features of its points. So the classifier can be linear, and is quick enough
to be trained again for many divisions of the real blocks. Those show what it finds within one material.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

FEATURES = 160
FOLDS, DIVISIONS = 4, 48
LEAST_BLOCKS = 2 * FOLDS  # On each side.
RIDGE = 3.0  # Added to the scatter of each standardised feature, in units of one block's.


@dataclass(frozen=True)
class RandomFeatures:
    """Rectified random projections of standardised points."""

    weights: np.ndarray
    biases: np.ndarray

    @classmethod
    def for_points(cls, points: np.ndarray) -> "RandomFeatures":
        rng, count = np.random.default_rng(0), points.shape[1]
        # Sparse, so that a feature sees the joint distribution of a few columns, however many there are.
        weights = (
            rng.standard_normal((count, FEATURES)) * (rng.random((count, FEATURES)).argsort(axis=0) < 4) / 2
        )
        weights /= points.std(axis=0)[:, None] + 1e-3
        biases = rng.standard_normal(FEATURES) * 0.7 - points.mean(axis=0) @ weights
        return cls(weights.astype(np.float32), biases.astype(np.float32))

    def means(self, points: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """(blocks, features), of the runs of `points` that begin at `starts`."""
        features = np.maximum(points @ self.weights + self.biases, 0)
        return np.add.reduceat(features, starts).astype(float) / np.diff(starts, append=len(points))[:, None]


@dataclass(frozen=True)
class Discrimination:
    """`auc` is the chance that a block of a sample scores above a real one."""

    auc: float
    within: np.ndarray  # The same for divisions of the real blocks.
    scores: tuple[np.ndarray, np.ndarray]  # Of each block of the samples, and of each real one.

    @classmethod
    def of(cls, samples: np.ndarray, real: np.ndarray, places: np.ndarray) -> "Discrimination | None":
        """Blocks are rows, with neighbours next to each other. `places` are the real ones' centres.

        The real blocks are divided by random planes, since a material changes from place to place.
        """
        if len(samples) < LEAST_BLOCKS or len(real) < 2 * LEAST_BLOCKS:
            return None
        rng, count, within = np.random.default_rng(0), min(len(samples), len(real) // 2), []
        for _ in range(DIVISIONS):
            is_beyond = (places @ rng.standard_normal(places.shape[1])).argsort().argsort() < count
            within.append(_cross_validated(real[is_beyond], real[~is_beyond])[0])
        auc, scores = _cross_validated(samples, real)
        return cls(auc, np.array(within), scores)

    @property
    def errors(self) -> tuple[float, float]:
        """The parts of the variance of `auc` that are due to the few samples, and to the few real blocks."""
        samples, real = (1 / (12 * len(scores)) for scores in self.scores)
        return samples, real

    @property
    def usual(self) -> tuple[float, float]:
        """The mean and the standard deviation of `auc` for another piece of the real material."""
        return max(float(self.within.mean()), 0.5), max(float(self.within.std()), sum(self.errors) ** 0.5)

    @property
    def p_value(self) -> float:
        """The divisions share their blocks, so their scatter is known only about as well as that of eight."""
        mean, deviation = self.usual
        return float(special.stdtr(7, (mean - self.auc) / deviation))

    def threshold(self, level: float) -> float:
        mean, deviation = self.usual
        return min(mean + float(special.stdtrit(7, 1 - level)) * deviation, 1)


def _cross_validated(first: np.ndarray, second: np.ndarray) -> tuple[float, tuple[np.ndarray, np.ndarray]]:
    """Fisher's discriminant, with each quarter of the blocks scored by what the others have taught it."""
    both = np.vstack([first, second])
    sides = [
        np.array_split((blocks - both.mean(axis=0)) / (both.std(axis=0) + 1e-9), FOLDS)
        for blocks in (first, second)
    ]
    areas, scores = [], []
    for fold in range(FOLDS):
        learnt = [np.vstack(side[:fold] + side[fold + 1 :]) for side in sides]
        centred = np.vstack([fold - fold.mean(axis=0) for fold in learnt])
        scatter = centred.T @ centred + RIDGE * np.eye(centred.shape[1])
        direction = linalg.solve(scatter, learnt[0].mean(axis=0) - learnt[1].mean(axis=0), assume_a="pos")
        ours, theirs = (side[fold] @ direction for side in sides)
        areas.append(np.mean(np.sign(ours[:, None] - theirs) + 1) / 2)
        scale = np.std(centred @ direction) + 1e-9
        scores.append([(scores - theirs.mean()) / scale for scores in (ours, theirs)])
    first_scores, second_scores = map(np.concatenate, zip(*scores, strict=True))
    return float(np.mean(areas)), (first_scores, second_scores)
