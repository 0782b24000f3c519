"""Flooding a distance transform from its heights downwards.

It is morphological reconstruction and the watershed in one pass. scikit-image has both, but neither joins
opposite faces, and they take ten times the time and the memory.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from recon.kernels.jit import kernel

# A neck splits two bodies if its radius is less than the smaller one's by both of these.
LEAST_NARROWING_VOXELS, LEAST_NARROWING_SHARE = 1.0, 0.1


class Flood(NamedTuple):
    levels: np.ndarray  # At which each voxel was reached, and 0 if it never was.
    basins: np.ndarray  # From which source, counted from 1.
    sources: np.ndarray  # The flat indices of the seeds that no flood had reached before their turn.


def flood(heights: np.ndarray, seeds: np.ndarray, starts: np.ndarray, wraps: Sequence[bool]) -> Flood:
    """Lower a level, and spread across faces over the positive `heights` that are at or above it.

    Each of `seeds` (flat indices) begins to spread when the level has fallen to its value in `starts`.
    `wraps` says for each axis whether its ends join.
    """
    volume = np.ascontiguousarray(heights).reshape(-1, *heights.shape[-2:])
    steps = np.unique(volume[volume > 0])
    order = np.argsort(-starts, kind="stable")
    index = np.int32 if volume.size < 2**31 else np.int64
    levels, basins = np.zeros(volume.size, volume.dtype), np.zeros(volume.size, index)
    joins = np.array([False, *wraps][-3:])
    turns = np.searchsorted(steps, starts[order])
    is_source = _flood(volume, steps, seeds[order], turns, joins, levels, basins, np.empty_like(basins))
    return Flood(levels.reshape(heights.shape), basins.reshape(heights.shape), seeds[order][is_source])


def bodies(squared: np.ndarray, wraps: Sequence[bool]) -> np.ndarray:
    """The watershed of squared distances, cut at the necks: labels from 1, the thickest first."""
    faces = ndimage.generate_binary_structure(squared.ndim, 1)
    highest = ndimage.maximum_filter(squared, footprint=faces, mode="wrap" if all(wraps) else "nearest")
    peaks = np.flatnonzero((squared > 0) & (squared == highest))
    peaks = peaks[np.argsort(-squared.take(peaks), kind="stable")]
    # A peak is a body of its own if no higher one's flood reaches it before the level is that of a neck.
    radii = np.sqrt(squared.take(peaks), dtype=float)
    necks = (radii - np.maximum(LEAST_NARROWING_VOXELS, LEAST_NARROWING_SHARE * radii)).clip(0)
    markers = flood(squared, peaks, necks**2 + 1e-4, wraps).sources
    return flood(squared, markers, squared.take(markers), wraps).basins


@kernel
def _flood(
    volume: np.ndarray,
    steps: np.ndarray,
    seeds: np.ndarray,
    turns: np.ndarray,
    joins: np.ndarray,
    levels: np.ndarray,
    basins: np.ndarray,
    following: np.ndarray,
) -> np.ndarray:
    """Each step has a queue, which is linked through `following`."""
    heights, (depth, height, width) = volume.ravel(), volume.shape
    strides, sides = (height * width, width, 1), (depth, height, width)
    first, last = np.full(len(steps), -1), np.full(len(steps), -1)
    is_source, seed, sources = np.zeros(len(seeds), np.bool_), 0, 0

    def enter(voxel: int, step: int, basin: int) -> None:
        levels[voxel], basins[voxel], following[voxel] = steps[step], basin, -1
        if first[step] < 0:
            first[step] = voxel
        else:
            following[last[step]] = voxel
        last[step] = voxel

    for step in range(len(steps) - 1, -1, -1):
        while first[step] >= 0 or (seed < len(seeds) and turns[seed] >= step):
            if first[step] < 0:
                if not basins[seeds[seed]]:
                    is_source[seed], sources = True, sources + 1
                    enter(seeds[seed], step, sources)
                seed += 1
                continue
            voxel = first[step]
            first[step] = following[voxel]
            places = (voxel // strides[0], voxel // width % height, voxel % width)
            for axis in range(3):
                for sense in (-1, 1):
                    other = voxel + sense * strides[axis]
                    if not 0 <= places[axis] + sense < sides[axis]:
                        if not joins[axis]:
                            continue
                        other -= sense * sides[axis] * strides[axis]
                    if heights[other] > 0 and not basins[other]:
                        level = (
                            step if heights[other] >= steps[step] else np.searchsorted(steps, heights[other])
                        )
                        enter(other, level, basins[voxel])
    return is_source
