"""The largest box that lies wholly in a mask."""

import itertools

import numpy as np

CELLS = {2: 96, 3: 20}  # The search runs on a grid of at most so many cells a side.


def largest_box(mask: np.ndarray) -> tuple[slice, ...]:
    """The best box of whole cells, with each face then moved outwards voxel by voxel as far as it goes."""
    edges = [np.linspace(0, side, min(side, CELLS[mask.ndim]) + 1).astype(int) for side in mask.shape]
    cells = mask
    for axis, cuts in enumerate(edges):
        cells = np.logical_and.reduceat(cells, cuts[:-1], axis)
    if cells.any():
        ends = np.array([cuts[pair] for cuts, pair in zip(edges, _best_cells(cells), strict=True)])
    else:  # The mask has holes all over.
        ends = np.add.outer(np.unravel_index(mask.argmax(), mask.shape), (0, 1))
    faces = list(itertools.product(range(mask.ndim), (0, 1)))
    while faces := [face for face in faces if _move_face(mask, ends, *face)]:
        pass
    return tuple(slice(*pair) for pair in ends.tolist())


def _best_cells(cells: np.ndarray) -> np.ndarray:
    """A start and a stop for each axis."""
    layers = cells.reshape(-1, *cells.shape[-2:])
    best: tuple[int, tuple[int, ...]] = (0, ())
    for first, last in sorted(
        itertools.combinations(range(len(layers) + 1), 2), key=lambda ends: ends[0] - ends[1]
    ):
        common = np.logical_and.reduce(layers[first:last])
        if (last - first) * common.sum() > best[0]:
            area, corners = _largest_rectangle(common)
            best = max(best, ((last - first) * area, (first, last, *corners)))
    return np.reshape(best[1], (3, 2))[-cells.ndim :]


def _largest_rectangle(cells: np.ndarray) -> tuple[int, tuple[int, ...]]:
    """Its area, and (top, bottom, left, right)."""
    best: tuple[int, tuple[int, ...]] = (0, (0, 0, 0, 0))
    columns = np.arange(cells.shape[1])
    for top in range(len(cells)):
        common = np.logical_and.accumulate(cells[top:], axis=0)
        widths = columns - np.maximum.accumulate(np.where(common, -1, columns), axis=1)
        areas = widths * np.arange(1, len(common) + 1)[:, None]
        row, column = map(int, np.unravel_index(areas.argmax(), areas.shape))
        best = max(
            best,
            (int(areas[row, column]), (top, top + row + 1, column + 1 - widths[row, column], column + 1)),
        )
    return best


def _move_face(mask: np.ndarray, ends: np.ndarray, axis: int, side: int) -> bool:
    layer = ends[axis, 1] if side else ends[axis, 0] - 1
    window = [slice(layer, layer + 1) if k == axis else slice(*pair) for k, pair in enumerate(ends)]
    is_free = 0 <= layer < mask.shape[axis] and bool(mask[tuple(window)].all())
    ends[axis, side] += (2 * side - 1) * is_free
    return is_free
