"""Growing one synthetic cluster to a given interface, by swapping voxels on its edge.

Grids are flat, with an empty rim. `ring` holds the offsets of a voxel's 8 or 26 neighbours, the
face neighbours first, and `links[k]` has a bit for each of them that shares a face with number k.
"""

from typing import NamedTuple

import numpy as np

from recon.kernels.jit import kernel, lean

SET, LOCKED = 1, 2  # Bits of a cell. A locked cell is never set.


class ClusterState(NamedTuple):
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
def _is_simple(state: ClusterState, cell: int) -> bool:
    """Turning the cell neither splits the cluster nor closes a pore. In 2D: the paper's two walls."""
    members = 0
    for k in range(len(state.ring)):
        members |= (state.cells[cell + state.ring[k]] & SET) << k
    others = (1 << len(state.ring)) - 1 & ~members
    return _is_one_piece(members, state.links, state.faces) and _is_one_piece(
        others, state.links, state.faces
    )


@lean
def _open_faces(state: ClusterState, cell: int) -> int:
    count = 0
    for k in range(state.faces):
        count += not state.cells[cell + state.ring[k]] & SET and not state.free[cell] >> k & 1
    return count


@lean
def _interface_change(state: ClusterState, cell: int) -> int:
    """Of setting the cell."""
    change = _open_faces(state, cell)
    for k in range(state.faces):
        change -= state.cells[cell + state.ring[k]] & SET
    return change


@lean
def update_edge(state: ClusterState, cell: int) -> None:
    """Enter the cell in the edge and its histogram, or take it out, as it now deserves."""
    belongs = state.cells[cell] & SET != 0 and _open_faces(state, cell) > 0
    if belongs == (state.slots[cell] >= 0):
        return
    count, sign = state.size[0] + belongs, 1 if belongs else -1
    if belongs:
        _place(state, cell, count - 1)
    z, y, x = state.places[cell, 0], state.places[cell, 1], state.places[cell, 2]
    for k in range(count):
        dz, dy, dx = state.edge_places[0, k] - z, state.edge_places[1, k] - y, state.edge_places[2, k] - x
        state.bins[k] = np.uint32(np.sqrt(dz * dz + dy * dy + dx * dx))
    for k in range(count):
        state.histogram[state.bins[k]] += sign
    if not belongs:
        _place(state, state.edge[count - 1], state.slots[cell])
        state.slots[cell] = -1
    state.size[0] += sign


@lean
def _place(state: ClusterState, cell: int, slot: int) -> None:
    state.edge[slot], state.slots[cell] = cell, slot
    for axis in range(3):
        state.edge_places[axis, slot] = state.places[cell, axis]


@lean
def _swap(state: ClusterState, leaving: int, joining: int) -> None:
    state.cells[leaving] &= ~SET
    state.cells[joining] |= SET
    for cell in (leaving, joining):
        update_edge(state, cell)
        for k in range(state.faces):
            update_edge(state, cell + state.ring[k])


@lean
def _mismatch(histogram: np.ndarray, wanted: np.ndarray) -> int:
    total = 0
    for k in range(len(wanted)):
        total += (histogram[k] - wanted[k]) ** 2
    return total


@kernel
def measure_edge(state: ClusterState) -> int:
    """Fill in the edge and its histogram. Gives the interface."""
    interface = 0
    for cell in np.flatnonzero(state.cells & SET):
        update_edge(state, cell)
        interface += _open_faces(state, cell)
    return interface


@kernel
def swap_edge_voxels(
    state: ClusterState, excess: int, wanted: np.ndarray, attempts: int, rng: np.random.Generator
) -> int:
    """Swap cells until `attempts` are spent. `excess` is the interface less its target, before and after.

    A swap may never worsen the interface. It must improve the histogram too, unless three
    attempts for each edge cell have failed in a row.
    """
    mismatch, failures = _mismatch(state.histogram, wanted), 0
    for _ in range(attempts):
        if not state.size[0] or (not excess and not mismatch):
            break
        leaving = state.edge[int(rng.random() * state.size[0])]
        joining = state.edge[int(rng.random() * state.size[0])] + state.ring[int(rng.random() * state.faces)]
        failures += 1
        if state.cells[joining] or not _is_simple(state, leaving):
            continue
        state.cells[leaving] &= ~SET
        after = excess - _interface_change(state, leaving) + _interface_change(state, joining)
        is_allowed = abs(after) <= abs(excess) and _is_simple(state, joining)
        state.cells[leaving] |= SET
        if not is_allowed:
            continue
        _swap(state, leaving, joining)
        now = _mismatch(state.histogram, wanted)
        if now < mismatch or (failures > 3 * state.size[0] and excess):
            excess, mismatch, failures = after, now, 0
        else:
            _swap(state, joining, leaving)
    return excess
