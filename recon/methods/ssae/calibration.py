"""Removing the drift that a classifier shows when it is fed its own output."""

from collections.abc import Callable

import numpy as np

from recon import progress
from recon.methods.ssae.template import Template

PROBE = 0.1  # The trial bias with which the slopes of the metrics are measured.
LEAST_RESPONSE = 0.05
LINEAR_RANGE = 0.6  # Of a metric, and so of a logarithm.
MAX_STEP = 0.5


def bias_features(template: Template) -> np.ndarray:
    """What the biases act on in each pattern: its voxels of each phase, then its unlike neighbours."""
    blocks = template.patterns.reshape(-1, *[template.block] * template.ndim)
    faces = [(np.diff(blocks, axis=axis) != 0).reshape(len(blocks), -1) for axis in range(1, blocks.ndim)]
    counts = [template.patterns == phase for phase in range(template.phases)]
    return np.column_stack([part.sum(axis=1) for part in (*counts, np.hstack(faces))])


def metrics(labels: np.ndarray, phases: int) -> np.ndarray:
    """The logarithms of what the biases move: each fraction, then the share of unlike neighbours."""
    interface = np.mean([np.mean(np.diff(labels, axis=axis) != 0) for axis in range(labels.ndim)])
    return np.log(np.array([*(np.mean(labels == phase) for phase in range(phases)), interface]) + 1e-3)


def fit_biases(
    logit_bias: np.ndarray,
    measure: Callable[[int], np.ndarray],
    wanted: np.ndarray,
    rounds: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Move `logit_bias` in place until `measure(seed)` is `wanted` on average.

    Only as many metrics count as there are biases. The first bias stays at zero, since odds are relative.
    Where features are few and large, trials scatter widely and a tiny bias doubles a fraction. So each round
    fits a plane to the recent trials, and the next is set off from the solution by about their scatter.
    Gives the mean miss of the later rounds.
    """
    classes, tried, misses = slice(len(logit_bias)), [], []

    def trial(biases: np.ndarray, seed: int) -> np.ndarray:
        logit_bias[1:] = biases
        tried.append(biases)
        misses.append((wanted - measure(seed))[classes])
        return misses[-1]

    best, seed = logit_bias[1:].copy(), int(rng.integers(2**31))
    base = trial(best, seed)
    for nudge in PROBE * np.eye(len(best)):
        response = np.abs(trial(best + nudge, seed) - base).max()
        if response > LINEAR_RANGE:
            del tried[-1], misses[-1]
            trial(best + nudge * LINEAR_RANGE / response / 2, seed)
    with progress.track("calibrate", rounds) as advance:
        for done in range(rounds + 1):
            recent = slice(done // 4, None)
            best, inverse, scatter = _solution(np.array(tried[recent]), np.array(misses[recent]))
            if done < rounds:
                aside = inverse @ (rng.choice((-1, 1), len(base)) * min(max(scatter, 0.01), LINEAR_RANGE / 2))
                trial(best + aside / max(1, np.abs(aside).max() / PROBE), int(rng.integers(2**31)))
                advance(done + 1)
    logit_bias[1:] = best
    return np.mean(misses[-max(rounds // 2, 1) :], axis=0)


def _solution(tried: np.ndarray, misses: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Of the plane through some trials: the biases with no miss, the inverse slopes, and the scatter."""
    weights = 1 / (1 + (misses**2).sum(axis=1) / LINEAR_RANGE**2) ** 2
    centre, miss = (np.average(each, axis=0, weights=weights) for each in (tried, misses))
    moves, changes = ((each * weights[:, None] ** 0.5) for each in (tried - centre, miss - misses))
    slopes = np.linalg.lstsq(moves, changes)[0]
    scatter = np.sqrt(((changes - moves @ slopes) ** 2).sum(axis=0).max() / weights.sum())
    inverse = np.linalg.solve(slopes @ slopes.T + LEAST_RESPONSE**2 * np.eye(len(slopes)), slopes)
    step = inverse @ miss
    return centre + step / max(1, np.abs(step).max() / MAX_STEP), inverse, float(scatter)
