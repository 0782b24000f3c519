"""Moving a sample's walls by a field of distances. With no field, every voxel stays as it is."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, special

from recon.data.profiles import smoothed
from recon.kernels.descriptors.distances import squared_distance_transform

PATCH = 1.5  # In voxels. A wall that moves by part of a voxel does so in patches of about this radius.
# How much sooner corners and specks go than flat walls. More loses surface, and less adds some.
ROUNDING = 0.3
PROFILE_STEPS, SWEPT_STEPS = 6, 3  # The last steps allow for what the sweeps do, which takes longer.
PROFILE_SMOOTHING = 1 / 32  # Of the longest side along which it changes.
PROFILE_FEATURES = (
    40  # A profile is met as a mean over so many features, which leaves them their own scatter.
)
PROFILE_GAIN = 0.7  # A sweep can carry a wall further than it was moved.
FURTHEST = 2.0  # Voxels that a wall may move in one step.


def depths(labels: np.ndarray, phases: int, periodic: bool, rng: np.random.Generator) -> np.ndarray:
    """How far each voxel lies inside each phase, negative outside: (phases, *shape) float32.

    Voxels that are equally deep are told apart by less than half a voxel.
    """
    mode, found = "wrap" if periodic else "reflect", np.empty((phases, *labels.shape), np.float32)
    rim = 4 * periodic
    for phase in range(1 if phases == 2 else phases):
        mask, inner = labels == phase, tuple(slice(rim, rim + side) for side in labels.shape)
        padded = np.pad(mask, rim, "wrap")
        inside, outside = (
            np.sqrt(squared_distance_transform(mask, np.ones(labels.ndim))[inner].clip(max=1e4))
            for mask in (padded, ~padded)
        )
        noise = ndimage.gaussian_filter(rng.standard_normal(labels.shape, np.float32), PATCH, mode=mode)
        # In a flat wall, this is about zero on either side.
        bend = 7 * (
            ndimage.uniform_filter(mask.astype(np.float32), 3, mode=mode) - np.where(mask, 2 / 3, 1 / 3)
        )
        ties = 0.98 * (special.ndtr(ROUNDING * bend + noise / noise.std()) - 0.5)
        found[phase] = np.where(mask, inside - 0.5, 0.5 - outside) + ties
    if phases == 2:
        found[1] = -found[0]
    return found


class Walls:
    """The walls between some phases and the others."""

    def __init__(self, depths: np.ndarray, phases: tuple[int, ...]) -> None:
        is_moved = np.isin(np.arange(len(depths)), phases)
        self.chosen, self.other = (
            np.flatnonzero(side).astype(np.uint8)[depths[side].argmax(axis=0)]
            for side in (is_moved, ~is_moved)
        )
        self.depth = (depths[is_moved].max(axis=0) - depths[~is_moved].max(axis=0)) / 2
        self.count = int(np.count_nonzero(self.depth > 0))

    def moved(self, outwards: np.ndarray, keeps_fraction: bool) -> tuple[np.ndarray, np.ndarray]:
        """The labels once the walls have moved `outwards`, in voxels, and which voxels then lie at a wall."""
        depth = self.depth + outwards
        if keeps_fraction and 0 < self.count < depth.size:
            depth -= np.partition(depth.ravel(), depth.size - self.count - 1)[depth.size - self.count - 1]
        return np.where(depth > 0, self.chosen, self.other), np.abs(depth) < 1


def following(
    profile: np.ndarray, depths: np.ndarray, feature: float, swept: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The labels that have `profile` once they are `swept`. Features are about `feature` voxels wide."""
    labels, shifts = depths.argmax(axis=0).astype(np.uint8), np.zeros_like(profile)
    # Moving a wall by a voxel changes the fraction by half the share of the voxels that are at a wall.
    at_wall = np.moveaxis(np.abs(depths) < 1, 0, -1)
    response = smoothed(at_wall, profile, filter_width(profile, labels.shape, feature)) / 2 + 0.005
    for left in reversed(range(PROFILE_STEPS)):
        missing = shortfall(profile, swept(labels) if left < SWEPT_STEPS else labels, feature)
        shifts += np.clip(PROFILE_GAIN * missing / response, -FURTHEST, FURTHEST)
        labels = (depths + np.moveaxis(shifts, -1, 0)).argmax(axis=0).astype(np.uint8)
    return np.asarray(labels)


def shortfall(profile: np.ndarray, labels: np.ndarray, feature: float) -> np.ndarray:
    """What the local fractions of `labels` lack of `profile`, in its shape."""
    width, one_hot = (
        filter_width(profile, labels.shape, feature),
        labels[..., None] == np.arange(profile.shape[-1]),
    )
    return np.asarray(smoothed(profile, profile, width) - smoothed(one_hot, profile, width))


def filter_width(profile: np.ndarray, shape: tuple[int, ...], feature: float) -> float:
    """Of the filter that gives local fractions."""
    sides, changes = np.array(shape), np.array(profile.shape[:-1]) > 1
    needed = PROFILE_FEATURES * feature ** len(sides) / sides[~changes].prod()
    least = PROFILE_SMOOTHING * sides[changes].max(initial=0)
    return float(max(needed ** (1 / max(changes.sum(), 1)) / (2 * np.pi) ** 0.5, least))
