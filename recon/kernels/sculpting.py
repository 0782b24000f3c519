"""Growing one synthetic cluster to a given interface, by swapping voxels on its edge.

Grids are flat, with an empty rim. `ring` holds the offsets of a voxel's 8 or 26 neighbours, the
face neighbours first, and `links[k]` has a bit for each of them that shares a face with number k.
"""

from typing import NamedTuple

import numpy as np

from recon.kernels.jit import kernel, lean

SET, LOCKED = 1, 2  # Bits of a cell. A locked cell is never set.


class Workpiece(NamedTuple):
    cells: np.ndarray
    places: np.ndarray  # (cells, 3) float32
    ring: np.ndarray
    links: np.ndarray
    faces: int
    edge: np.ndarray  # The cells at the edge, in its first `size[0]` entries.
    edge_places: np.ndarray  # (3, cells) float32, their coordinates.
    slots: np.ndarray  # Each cell's entry in `edge`, or −1.
    size: np.ndarray
    histogram: np.ndarray  # Of the distances between edge cells, in unit bins.
    bins: np.ndarray  # Scratch.
    free: np.ndarray  # For each cell, a bit for each face that lies on the image's border.


@lean
def _is_one_piece(members: int, links: np.ndarray, faces: int) -> bool:
    """Whether the face neighbours among `members` are joined to each other within the ring."""
    touching = members & (1 << faces) - 1
    reached, frontier = touching & -touching, touching & -touching
    while frontier:
        spread = 0
        for k in range(len(links)):
            spread |= links[k] * (frontier >> k & 1)
        frontier = spread & members & ~reached
        reached |= frontier
    return touching != 0 and touching & ~reached == 0


@lean
def _is_simple(w: Workpiece, cell: int) -> bool:
    """Turning the cell neither splits the cluster nor closes a pore. In 2D: the paper's two walls."""
    members = 0
    for k in range(len(w.ring)):
        members |= (w.cells[cell + w.ring[k]] & SET) << k
    others = (1 << len(w.ring)) - 1 & ~members
    return _is_one_piece(members, w.links, w.faces) and _is_one_piece(others, w.links, w.faces)


@lean
def _open_faces(w: Workpiece, cell: int) -> int:
    count = 0
    for k in range(w.faces):
        count += not w.cells[cell + w.ring[k]] & SET and not w.free[cell] >> k & 1
    return count


@lean
def _interface_change(w: Workpiece, cell: int) -> int:
    """Of setting the cell."""
    change = _open_faces(w, cell)
    for k in range(w.faces):
        change -= w.cells[cell + w.ring[k]] & SET
    return change


@lean
def update_edge(w: Workpiece, cell: int) -> None:
    """Enter the cell in the edge and its histogram, or take it out, as it now deserves."""
    belongs = w.cells[cell] & SET != 0 and _open_faces(w, cell) > 0
    if belongs == (w.slots[cell] >= 0):
        return
    count, sign = w.size[0] + belongs, 1 if belongs else -1
    if belongs:
        _place(w, cell, count - 1)
    z, y, x = w.places[cell, 0], w.places[cell, 1], w.places[cell, 2]
    for k in range(count):
        dz, dy, dx = w.edge_places[0, k] - z, w.edge_places[1, k] - y, w.edge_places[2, k] - x
        w.bins[k] = np.uint32(np.sqrt(dz * dz + dy * dy + dx * dx))
    for k in range(count):
        w.histogram[w.bins[k]] += sign
    if not belongs:
        _place(w, w.edge[count - 1], w.slots[cell])
        w.slots[cell] = -1
    w.size[0] += sign


@lean
def _place(w: Workpiece, cell: int, slot: int) -> None:
    w.edge[slot], w.slots[cell] = cell, slot
    for axis in range(3):
        w.edge_places[axis, slot] = w.places[cell, axis]


@lean
def _swap(w: Workpiece, leaving: int, joining: int) -> None:
    w.cells[leaving] &= ~SET
    w.cells[joining] |= SET
    for cell in (leaving, joining):
        update_edge(w, cell)
        for k in range(w.faces):
            update_edge(w, cell + w.ring[k])


@lean
def _mismatch(histogram: np.ndarray, wanted: np.ndarray) -> int:
    total = 0
    for k in range(len(wanted)):
        total += (histogram[k] - wanted[k]) ** 2
    return total


@kernel
def measure_edge(w: Workpiece) -> int:
    """Fill in the edge and its histogram. Gives the interface."""
    interface = 0
    for cell in np.flatnonzero(w.cells & SET):
        update_edge(w, cell)
        interface += _open_faces(w, cell)
    return interface


@kernel
def sculpt(w: Workpiece, excess: int, wanted: np.ndarray, attempts: int, rng: np.random.Generator) -> int:
    """Swap cells until `attempts` are spent. `excess` is the interface less its target, before and after.

    A swap may never worsen the interface. It must improve the histogram too, unless three
    attempts for each edge cell have failed in a row.
    """
    mismatch, failures = _mismatch(w.histogram, wanted), 0
    for _ in range(attempts):
        if not w.size[0] or (not excess and not mismatch):
            break
        leaving = w.edge[int(rng.random() * w.size[0])]
        joining = w.edge[int(rng.random() * w.size[0])] + w.ring[int(rng.random() * w.faces)]
        failures += 1
        if w.cells[joining] or not _is_simple(w, leaving):
            continue
        w.cells[leaving] &= ~SET
        after = excess - _interface_change(w, leaving) + _interface_change(w, joining)
        is_allowed = abs(after) <= abs(excess) and _is_simple(w, joining)
        w.cells[leaving] |= SET
        if not is_allowed:
            continue
        _swap(w, leaving, joining)
        now = _mismatch(w.histogram, wanted)
        if now < mismatch or (failures > 3 * w.size[0] and excess):
            excess, mismatch, failures = after, now, 0
        else:
            _swap(w, joining, leaving)
    return excess
