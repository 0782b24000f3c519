"""The loops of the Markov random fields: reading, writing and finding cells."""

import numpy as np

from recon.kernels.jit import inline, kernel, lean


@kernel
def gather(
    values: np.ndarray, addresses: np.ndarray, offsets: np.ndarray, views: np.ndarray, scale: float
) -> np.ndarray:
    """`scale * values[addresses[i] + offsets[views[i]]]` for each row i, as float32."""
    out = np.empty((len(addresses), offsets.shape[1]), np.float32)
    factor, found = np.float32(scale), np.empty(offsets.shape[1], values.dtype)
    for row in range(len(addresses)):
        address, view, scaled = addresses[row], offsets[views[row]], out[row]
        for column in range(len(view)):
            found[column] = values[np.uint64(address + view[column])]
        for column in range(len(view)):  # On its own, this loop is vectorised.
            scaled[column] = factor * np.float32(found[column])
    return out


@kernel
def scatter(values: np.ndarray, addresses: np.ndarray, offsets: np.ndarray, rows: np.ndarray) -> None:
    """The reverse of `gather`."""
    for row in range(len(addresses)):
        for column in range(len(offsets)):
            values[addresses[row] + offsets[column]] = rows[row, column]


@inline
def rows_around(classes: np.ndarray, z: int, y: int) -> tuple[np.ndarray, ...]:
    """A row, and the four beside it. Beyond a face, a row is its own neighbour."""
    depth, height, _ = classes.shape
    below, above = classes[max(z - 1, 0), y], classes[min(z + 1, depth - 1), y]
    return classes[z, y], below, above, classes[z, max(y - 1, 0)], classes[z, min(y + 1, height - 1)]


@lean
def unlike_neighbours(rows: tuple[np.ndarray, ...], column: int) -> int:
    """Indices are unsigned, or each would be checked for counting from the end."""
    row, below, above, before, after = rows
    x, left, right = (
        np.uint64(column),
        np.uint64(max(column - 1, 0)),
        np.uint64(min(column + 1, len(row) - 1)),
    )
    centre = row[x]
    unlike = (centre != below[x]) + (centre != above[x]) + (centre != before[x]) + (centre != after[x])
    return np.uint64(unlike + (centre != row[left]) + (centre != row[right]))


@kernel
def replace_cells(
    grid: np.ndarray, cells: np.ndarray, drawn: np.ndarray, classes: int, margin: int
) -> np.ndarray:
    """Write `drawn` into `cells` (ndim, n) of the contiguous `grid`.

    Gives the changes, counted by (class before, class after), except those within `margin` of a face.
    """
    flat, changes = grid.reshape(-1), np.zeros((classes, classes), np.int64)
    for row in range(len(drawn)):
        address, is_inside = 0, True
        for axis in range(len(cells)):
            address += cells[axis, row] * grid.strides[axis]
            is_inside &= margin <= cells[axis, row] < grid.shape[axis] - margin
        changes[flat[address], drawn[row]] += is_inside & (flat[address] != drawn[row])
        flat[address] = drawn[row]
    return changes
