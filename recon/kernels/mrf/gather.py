"""The loops of the Markov random fields: reading, writing and finding cells."""

import numpy as np

from recon.kernels.jit import kernel


@kernel
def gather(
    values: np.ndarray, addresses: np.ndarray, offsets: np.ndarray, views: np.ndarray, scale: float
) -> np.ndarray:
    """`scale * values[addresses[i] + offsets[views[i]]]` for each row i, as float32."""
    out = np.empty((len(addresses), offsets.shape[1]), np.float32)
    factor = np.float32(scale)
    for row in range(len(addresses)):
        address, view = addresses[row], views[row]
        for column in range(offsets.shape[1]):
            out[row, column] = factor * values[np.uint64(address + offsets[view, column])]
    return out


@kernel
def scatter(values: np.ndarray, addresses: np.ndarray, offsets: np.ndarray, rows: np.ndarray) -> None:
    """The reverse of `gather`."""
    for row in range(len(addresses)):
        for column in range(len(offsets)):
            values[addresses[row] + offsets[column]] = rows[row, column]


@kernel
def cells_to_visit(
    classes: np.ndarray, start: np.ndarray, step: int, phases: int, chance: float, salt: int
) -> np.ndarray:
    """Cells that are mixed or differ from a face neighbour, and others by `chance`: (3, cells).

    Only the sublattice `start + step * k` of the 3D grid `classes` is searched.
    """
    depth, height, width = classes.shape
    found = np.empty((3, classes[::step, ::step, ::step].size + 1), np.int32)
    count, state, limit = 0, np.uint64(salt), np.uint64(chance * 2**32)
    for z in range(start[0], depth, step):
        for y in range(start[1], height, step):
            row = classes[z, y]
            below, above = classes[max(z - 1, 0), y], classes[min(z + 1, depth - 1), y]
            before, after = classes[z, max(y - 1, 0)], classes[z, min(y + 1, height - 1)]
            for x in range(start[2], width, step):
                own = row[x]
                odd = (own ^ below[x]) | (own ^ above[x]) | (own ^ before[x]) | (own ^ after[x])
                odd |= (own ^ row[max(x - 1, 0)]) | (own ^ row[min(x + 1, width - 1)])
                state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
                found[0, count], found[1, count], found[2, count] = z, y, x
                count += (odd != 0) | (own >= phases) | (state >> np.uint64(32) < limit)
    return found[:, :count]
