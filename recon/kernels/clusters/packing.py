"""Moving whole clusters: where one fits, and what a move does to the sliding-cell counts.

Images are (z, y, x), with one layer in 2D. A cluster is a list of voxel offsets from its corner.
"""

from typing import NamedTuple

import numpy as np

from recon.kernels.jit import float_kernel, inline, kernel, lean_call


class Packing(NamedTuple):
    periodic: bool
    crowding: np.ndarray  # (z, y, x): how many clusters hold or touch each voxel.
    voxels: np.ndarray  # (count, 3), cluster after cluster,
    starts: np.ndarray  # from these rows.
    halos: np.ndarray  # The same with each cluster's face neighbours.
    halo_starts: np.ndarray
    lowest: np.ndarray  # (clusters, 3): the range of each corner.
    highest: np.ndarray
    corners: np.ndarray


class Cells(NamedTuple):
    """The sliding cells of every scale."""

    sides: np.ndarray  # (scales, 3)
    shapes: np.ndarray  # (scales, 3): how many cells there are along each axis.
    counts: np.ndarray  # Scale after scale,
    starts: np.ndarray  # from these places.
    table: np.ndarray  # ln C(volume, n) for each scale,
    table_starts: np.ndarray  # from these places.
    entropy: np.ndarray
    totals: np.ndarray
    wanted: np.ndarray  # (3, scales)
    weights: np.ndarray  # (3, scales)


@inline
def _wrap(p: Packing, coordinate: int, axis: int) -> int:
    """−1 if it is outside."""
    side = p.crowding.shape[axis]
    if 0 <= coordinate < side:
        return coordinate
    return coordinate % side if p.periodic else -1


@inline
def _move(p: Packing, cluster: int, corner: np.ndarray) -> None:
    """Axis by axis, since Numba takes seconds to compile the assignment of a whole array."""
    for axis in range(3):
        p.corners[cluster, axis] = corner[axis]


@lean_call
def mark(p: Packing, cluster: int, sign: int) -> None:
    corner = p.corners[cluster]
    for k in range(p.halo_starts[cluster], p.halo_starts[cluster + 1]):
        z, y = _wrap(p, corner[0] + p.halos[k, 0], 0), _wrap(p, corner[1] + p.halos[k, 1], 1)
        x = _wrap(p, corner[2] + p.halos[k, 2], 2)
        if min(z, y, x) >= 0:
            p.crowding[z, y, x] += sign


@lean_call
def clashes(p: Packing, cluster: int, corner: np.ndarray, most: int) -> int:
    """How many of the cluster's voxels would overlap or touch others, counting no further than `most`."""
    total = 0
    for k in range(p.starts[cluster], p.starts[cluster + 1]):
        z, y = _wrap(p, corner[0] + p.voxels[k, 0], 0), _wrap(p, corner[1] + p.voxels[k, 1], 1)
        total += p.crowding[z, y, _wrap(p, corner[2] + p.voxels[k, 2], 2)]
        if total >= most:
            break
    return total


@kernel
def _pick_corner(p: Packing, cluster: int, reach: int, rng: np.random.Generator, out: np.ndarray) -> None:
    """A corner within `reach` of the present one, or anywhere if that is 0."""
    for axis in range(3):
        low, high, now = p.lowest[cluster, axis], p.highest[cluster, axis], p.corners[cluster, axis]
        if not reach:
            out[axis] = low + int(rng.random() * (high - low + 1))
        else:
            moved = now - reach + int(rng.random() * (2 * reach + 1))
            out[axis] = moved % (high + 1) if p.periodic else min(max(moved, low), high)


@kernel
def relocate(p: Packing, cluster: int, tries: int, is_placed: bool, rng: np.random.Generator) -> int:
    """Put the cluster in the least crowded of `tries` places. Gives its clashes there."""
    corner, least = np.empty(3, np.int64), 1 << 30
    if is_placed:
        mark(p, cluster, -1)
        least = clashes(p, cluster, p.corners[cluster], least)
    for attempt in range(tries):
        if not least:
            break
        _pick_corner(p, cluster, 3 * (attempt & 1) * is_placed, rng, corner)
        found = clashes(p, cluster, corner, least + 1)
        if found <= least:
            least = found
            _move(p, cluster, corner)
    mark(p, cluster, 1)
    return least


@kernel
def jiggle(p: Packing, rng: np.random.Generator) -> None:
    """One small free step for every cluster, which opens gaps in a jammed packing."""
    corner = np.empty(3, np.int64)
    for cluster in range(len(p.corners)):
        mark(p, cluster, -1)
        now = clashes(p, cluster, p.corners[cluster], 1 << 30)
        _pick_corner(p, cluster, 2, rng, corner)
        if clashes(p, cluster, corner, now + 1) <= now:
            _move(p, cluster, corner)
        mark(p, cluster, 1)


@kernel
def _running_totals(p: Packing, cluster: int) -> np.ndarray:
    members = p.voxels[p.starts[cluster] : p.starts[cluster + 1]]
    totals = np.zeros((members[:, 0].max() + 2, members[:, 1].max() + 2, members[:, 2].max() + 2), np.int32)
    for z, y, x in members:
        totals[z + 1, y + 1, x + 1] = 1
    for z in range(1, totals.shape[0]):
        for y in range(1, totals.shape[1]):
            in_row = 0
            for x in range(1, totals.shape[2]):
                in_row += totals[z, y, x]
                totals[z, y, x] = in_row + totals[z, y - 1, x] + totals[z - 1, y, x] - totals[z - 1, y - 1, x]
    return totals


@float_kernel
def count_in(p: Packing, c: Cells, totals: np.ndarray, corner: np.ndarray, sign: int) -> None:
    """Add a cluster, given by its `totals`, to the cells that it reaches, or take it out."""
    depth, height, width = totals.shape[0] - 1, totals.shape[1] - 1, totals.shape[2] - 1
    band, change = np.empty(width + 1, np.int32), np.empty(width + c.sides[:, 2].max(), np.int32)
    for scale in range(len(c.sides)):
        (kz, ky, kx), (nz, ny, nx) = c.sides[scale], c.shapes[scale]
        counts, table = c.counts[c.starts[scale] :], c.table[c.table_starts[scale] :]
        first, last = 1 - kx, width  # Where a cell may start, from the cluster's corner.
        if not p.periodic:
            first, last = max(first, -corner[2]), min(last, nx - corner[2])
        entropy, total, rows, row_total = 0.0, 0, (-1, -1, -1, -1), 0
        for z in range(1 - kz, depth):
            if not (p.periodic or 0 <= corner[0] + z < nz):
                continue
            for y in range(1 - ky, height):
                if not (p.periodic or 0 <= corner[1] + y < ny):
                    continue
                spans = (max(z, 0), min(z + kz, depth), max(y, 0), min(y + ky, height))
                if spans != rows:  # Cells that hold the cluster's whole height share a row.
                    z0, z1, y0, y1 = rows = spans
                    for x in range(width + 1):
                        band[x] = (
                            totals[z1, y1, x] - totals[z0, y1, x] - totals[z1, y0, x] + totals[z0, y0, x]
                        )
                    row_total = 0
                    for x in range(first, last):
                        change[x - first] = sign * (band[min(x + kx, width)] - band[max(x, 0)])
                        row_total += change[x - first]
                total += row_total
                row, done = ((corner[0] + z) % nz * ny + (corner[1] + y) % ny) * nx, 0
                while done < last - first:
                    x = (corner[2] + first + done) % nx
                    length = min(last - first - done, nx - x)
                    entropy += _add_row(counts[row + x : row + x + length], change[done:], table)
                    done += length
        c.entropy[scale] += entropy
        c.totals[scale] += total


@inline
def _recount(p: Packing, c: Cells, totals: np.ndarray, source: np.ndarray, goal: np.ndarray) -> None:
    for corner, sign in ((source, -1), (goal, 1)):
        count_in(p, c, totals, corner, sign)


@inline
def _add_row(counts: np.ndarray, change: np.ndarray, table: np.ndarray) -> float:
    gain = 0.0
    for k in range(len(counts)):
        before = counts[k]
        counts[k] = after = before + change[k]
        gain += table[np.uint32(after)] - table[np.uint32(before)]
    return gain


@kernel
def energy(c: Cells) -> float:
    """The weighted squared difference of the three entropic curves from their targets."""
    total = 0.0
    for scale in range(len(c.sides)):
        table, cells, volume = (
            c.table[c.table_starts[scale] :],
            c.shapes[scale].prod(),
            c.sides[scale].prod(),
        )
        even, extra = divmod(c.totals[scale], cells)
        most = (cells - extra) * table[even] + extra * table[min(even + 1, volume)]
        least = table[c.totals[scale] % volume]
        gamma = (c.entropy[scale] - least) / (most - least) if most - least > 1e-9 else 0.0
        value = max(most - c.entropy[scale], 0.0) / cells
        for power in range(3):
            total += c.weights[power, scale] * (value - c.wanted[power, scale]) ** 2
            value *= gamma
    return total


@kernel
def anneal(
    p: Packing, c: Cells, moves: int, temperature: float, tolerance: float, rng: np.random.Generator
) -> tuple[float, int]:
    """Try `moves` moves that end in a free place. Gives the energy, and how many were accepted."""
    now, accepted, corner, longest = energy(c), 0, np.empty(3, np.int64), max(p.crowding.shape)
    for _ in range(moves):
        if now <= tolerance:
            break
        cluster = int(rng.random() * len(p.corners))
        mark(p, cluster, -1)
        for _ in range(20):
            _pick_corner(p, cluster, int(longest ** rng.random()), rng, corner)
            if (corner != p.corners[cluster]).any() and not clashes(p, cluster, corner, 1):
                totals = _running_totals(p, cluster)
                _recount(p, c, totals, p.corners[cluster], corner)
                after = energy(c)
                if after - now <= -temperature * np.log(1 - rng.random()):
                    now, accepted = after, accepted + 1
                    _move(p, cluster, corner)
                else:
                    _recount(p, c, totals, corner, p.corners[cluster])
                break
        mark(p, cluster, 1)
    return now, accepted
