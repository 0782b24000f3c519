"""Thinning out specks, the clusters of a few voxels, to as many as the image has.

A sweep turns one voxel at a time, so it would take many to wear a speck away.
"""

import numpy as np

from recon.kernels.mrf.specks import find_specks
from recon.methods.pyramid.sampling.randomness import CounterRandom

LARGEST = 8
KINDS = 2  # Single voxels, and larger specks.


def counts(labels: np.ndarray, phases: int) -> np.ndarray:
    """(phases, KINDS)"""
    members, kinds = _found(labels)
    phase_of = labels.ravel()[members[:, 0]].astype(int)
    return np.bincount(phase_of * KINDS + kinds, minlength=phases * KINDS).reshape(phases, KINDS)


def thin_out(labels: np.ndarray, survival: np.ndarray, random: CounterRandom) -> None:
    """Each speck stays with its chance of `survival` (phases, KINDS), or else joins the phase beside it."""
    members, kinds = _found(labels)
    luck = random.uniforms(np.unravel_index(members[:, 0], labels.shape), 1)[:, 0]
    members = members[luck >= survival[labels.take(members[:, 0]), kinds]]
    beside = np.broadcast_to(labels.take(members[:, :1] - 1), members.shape)
    labels.put(members[members >= 0], beside[members >= 0])


def _found(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    members = find_specks(np.ascontiguousarray(labels).reshape(-1, *labels.shape[-2:]), LARGEST)
    return members, (members[:, 1] >= 0).astype(int)
