"""Removing the drift that a classifier shows when it is fed its own output."""

from collections.abc import Callable

import numpy as np

from recon import progress
from recon.methods.mrf.paper.template import Template

PROBE = 0.1  # The tilt by which calibration finds how strongly the figures answer.
LEAST_RESPONSE = 0.05


def levers(template: Template) -> np.ndarray:
    """What a tilt acts on in each pattern: its voxels of each phase, then its unlike neighbours."""
    blocks = template.patterns.reshape(-1, *[template.block] * template.ndim)
    faces = [(np.diff(blocks, axis=axis) != 0).reshape(len(blocks), -1) for axis in range(1, blocks.ndim)]
    counts = [template.patterns == phase for phase in range(template.phases)]
    return np.column_stack([part.sum(axis=1) for part in (*counts, np.hstack(faces))])


def figures(labels: np.ndarray, phases: int) -> np.ndarray:
    """The logarithms of what the levers move: each fraction, then the share of unlike neighbours."""
    interface = np.mean([np.mean(np.diff(labels, axis=axis) != 0) for axis in range(labels.ndim)])
    return np.log(np.array([*(np.mean(labels == phase) for phase in range(phases)), interface]) + 1e-3)


def steer(
    tilt: np.ndarray,
    measure: Callable[[int], np.ndarray],
    wanted: np.ndarray,
    rounds: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Move `tilt` in place until `measure(seed)` is `wanted` on average (Robbins and Monro).

    Only as many figures count as there are tilts. The first tilt stays, since odds are relative.
    Gives the mean miss of the later rounds.
    """
    seed, own = int(rng.integers(2**31)), slice(len(tilt))
    base, responses, misses = measure(seed)[own], [], []
    for lever in PROBE * np.eye(len(tilt))[1:]:
        tilt += lever
        responses.append((measure(seed)[own] - base) / PROBE)
        tilt -= lever
    slopes = np.array(responses)
    inverse = np.linalg.solve(slopes @ slopes.T + LEAST_RESPONSE**2 * np.eye(len(slopes)), slopes)
    with progress.track("calibrate", rounds) as advance:
        for done in range(rounds):
            misses.append((wanted - measure(int(rng.integers(2**31))))[own])
            step = inverse @ misses[-1]
            tilt[1:] += step / max(1, 2 * np.abs(step).max()) / max(1, done - rounds // 5)
            advance(done + 1)
    return np.mean(misses[rounds // 2 :], axis=0)
