"""Thinning out specks, the clusters of a few voxels, in the models of format 2 that hold their survival."""

import numpy as np

from recon.kernels.mrf.specks import find_specks
from recon.methods.pyramid.sampling.randomness import CounterRandom

LARGEST = 8
KINDS = 2  # Single voxels, and larger specks.


def thin_out(labels: np.ndarray, survival: np.ndarray, random: CounterRandom) -> None:
    """Each speck stays with its chance of `survival` (phases, KINDS), or else joins the phase beside it."""
    members = find_specks(np.ascontiguousarray(labels).reshape(-1, *labels.shape[-2:]), LARGEST)
    kinds = (members[:, 1] >= 0).astype(int)
    luck = random.uniforms(np.unravel_index(members[:, 0], labels.shape), 1)[:, 0]
    members = members[luck >= survival[labels.take(members[:, 0]), kinds]]
    beside = np.broadcast_to(labels.take(members[:, :1] - 1), members.shape)
    labels.put(members[members >= 0], beside[members >= 0])
