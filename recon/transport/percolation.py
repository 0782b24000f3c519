"""Whether a phase crosses an image that stays on disk, decided on every voxel."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from recon.image import blocks
from recon.image.blocks import Window
from recon.image.lazy import LazyMicrostructure
from recon.image.microstructure import axis_names
from recon.kernels.descriptors.labelling import label

THROTTLE = 0.25  # Of the median layer's open area.


class Crossing(NamedTuple):
    percolates: bool
    is_throttled: bool  # Whether some layer is nearly shut, as a membrane or a seam makes it.


class Block(NamedTuple):
    count: int  # type: ignore[assignment]
    faces: list[np.ndarray]  # For each axis, the labels of the first and of the last layer.
    links: list[np.ndarray]  # For each axis, how many voxels join each layer to the next.


def crossings(image: LazyMicrostructure, values: Sequence[float]) -> dict[str, Crossing]:
    """By axis, for the phases `values` together. The blocks' clusters are joined across their faces."""
    axes, total = range(image.ndim), 0
    joins, waiting = [np.zeros((2, 0), np.int64)], dict[tuple[int, ...], np.ndarray]()
    ends: list[list[list[np.ndarray]]] = [[[], []] for _ in axes]
    links = [np.zeros(side - 1, np.int64) for side in image.shape]
    for window, block in image.streamed(partial(_block, image, values), "percolation"):
        corner = blocks.corner_of(window)
        for axis, part in enumerate(window):
            first, last = np.where(block.faces[axis], block.faces[axis] + np.int64(total), 0)
            links[axis][part.start : part.stop - 1] += block.links[axis]
            place = (axis, *np.delete(corner, axis).tolist())
            if part.start:
                pairs = np.stack([waiting.pop(place), first]).reshape(2, -1)
                pairs = pairs[:, pairs.all(axis=0)]
                links[axis][part.start - 1] += pairs.shape[1]
                joins.append(np.unique(pairs[:, np.diff(pairs, prepend=0).any(axis=0)], axis=1))
            else:
                ends[axis][0].append(np.unique(first[first > 0]))
            if part.stop < image.shape[axis]:
                waiting[place] = last
            else:
                ends[axis][1].append(np.unique(last[last > 0]))
        total += block.count
    edges = np.hstack(joins)
    graph = sparse.coo_array((np.ones(edges.shape[1], bool), edges), (total + 1,) * 2)
    clusters = sparse.csgraph.connected_components(graph, directed=False)[1]
    return {
        name: Crossing(
            bool(np.isin(*(clusters[np.hstack(face)] for face in faces)).any()),
            bool(counts.min() < THROTTLE * np.median(counts)),
        )
        for name, faces, counts in zip(axis_names(image.ndim), ends, links, strict=True)
    }


def _block(image: LazyMicrostructure, values: Sequence[float], window: Window) -> Block:
    part = image.loaded(window)
    mask = np.isin(part, values) if part.inside is None else np.isin(part, values) & part.inside
    labels, count = label(mask)
    layers = [mask.swapaxes(0, axis) for axis in range(mask.ndim)]
    return Block(
        count,
        [np.moveaxis(labels.take((0, -1), axis), axis, 0) for axis in range(mask.ndim)],
        [np.count_nonzero(stack[1:] & stack[:-1], tuple(range(1, mask.ndim))) for stack in layers],
    )
