"""Removing the drift that a classifier shows when it is fed its own output."""

from collections.abc import Callable

import numpy as np

from recon import progress
from recon.methods.ssae.template import Template

PROBE = 0.1  # The trial bias with which the slopes of the metrics are measured.
LEAST_RESPONSE = 0.05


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
    """Move `logit_bias` in place until `measure(seed)` is `wanted` on average (Robbins and Monro).

    Only as many metrics count as there are biases. The first bias stays at zero, since odds are relative.
    Gives the mean miss of the later rounds.
    """
    seed, own = int(rng.integers(2**31)), slice(len(logit_bias))
    base, responses, misses = measure(seed)[own], [], []
    for nudge in PROBE * np.eye(len(logit_bias))[1:]:
        logit_bias += nudge
        responses.append((measure(seed)[own] - base) / PROBE)
        logit_bias -= nudge
    slopes = np.array(responses)
    inverse = np.linalg.solve(slopes @ slopes.T + LEAST_RESPONSE**2 * np.eye(len(slopes)), slopes)
    with progress.track("calibrate", rounds) as advance:
        for done in range(rounds):
            misses.append((wanted - measure(int(rng.integers(2**31))))[own])
            step = inverse @ misses[-1]
            logit_bias[1:] += step / max(1, 2 * np.abs(step).max()) / max(1, done - rounds // 5)
            advance(done + 1)
    return np.mean(misses[rounds // 2 :], axis=0)
