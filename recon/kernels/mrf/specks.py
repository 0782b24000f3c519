"""Finding the clusters of a few voxels, without labelling the large ones."""

import numpy as np

from recon.kernels.jit import inline, kernel


@kernel
def find_specks(labels: np.ndarray, largest: int) -> np.ndarray:
    """The flat places of each cluster of up to `largest` voxels, first its first, then −1: (specks, largest).

    `labels` is contiguous and has three axes, of which the first has length 1 in 2D. A cluster that
    touches the border may go on beyond it, and is left out.
    """
    depth, height, width = labels.shape
    flat, plane, is_volume = labels.reshape(-1), height * width, int(depth > 1)
    steps = np.array([-1, 1, -width, width, -plane, plane])[: 4 + 2 * is_volume]
    found, members = [np.int64(0) for _ in range(0)], np.empty(largest, np.int64)
    is_corner = np.empty(width, np.bool_)
    for z in range(is_volume, depth - is_volume):
        for y in range(1, height - 1):
            row, before, below = labels[z, y], labels[z, y - 1], labels[z - is_volume, y - 1 + is_volume]
            # A cluster's first voxel differs from the neighbours that come before it.
            for x in range(np.uint64(1), np.uint64(width)):
                is_corner[x] = (
                    (row[x] != row[x - np.uint64(1)]) & (row[x] != before[x]) & (row[x] != below[x])
                )
            for column in range(1, width - 1):
                if is_corner[column] and _is_speck(
                    flat, z * plane + y * width + column, steps, labels.shape, members
                ):
                    found.extend(members)
    return np.array(found).reshape(-1, largest)


@inline
def _is_speck(
    flat: np.ndarray, first: int, steps: np.ndarray, shape: tuple[int, ...], members: np.ndarray
) -> bool:
    """Flood `members` from `first`, until the cluster proves too large or to have an earlier voxel."""
    depth, height, width = shape
    members[:] = -1
    members[0], size, done = first, 1, 0
    while done < size:
        place = members[done]
        z, y, x = place // (height * width), place // width % height, place % width
        if not (0 < y < height - 1 and 0 < x < width - 1 and (depth == 1 or 0 < z < depth - 1)):
            return False
        for step in steps:
            if flat[place + step] == flat[first] and place + step not in members:
                if size == len(members) or place + step < first:
                    return False
                members[size], size = place + step, size + 1
        done += 1
    return True
