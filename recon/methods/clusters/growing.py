"""Stage one: a synthetic cluster with the volume, the interface and the edge distances of a real one."""

import itertools

import numpy as np
from scipy import ndimage

from recon.kernels.clusters.growth import LOCKED, SET, ClusterState, measure_edge, swap_edge_voxels
from recon.kernels.descriptors.runs import run_lengths
from recon.methods.clusters.library import Cluster
from recon.methods.clusters.settings import ClusterSettings

SMALLEST_NOVEL = 30  # Smaller clusters have so few shapes that a match may be a copy.
LARGE, LUMPY_STARTS = 1000, 12  # Swaps hardly change the outline of so many voxels, so starts vary.
MAX_WORK = 4e9  # Attempts times edge voxels for one cluster, which bounds the time for large ones.


def cluster_state(mask: np.ndarray, cuts: tuple[int, ...], shape: tuple[int, ...]) -> ClusterState:
    """`mask` in a grid of `shape`: in the middle, or against the faces that cut it."""
    spare = np.subtract(shape, mask.shape)
    before = np.choose(np.add(cuts, 1), [0 * spare, spare // 2, spare])
    inner = np.pad(mask, np.column_stack([before, spare - before])).astype(np.uint8) * SET
    cells = np.pad(inner, 1, constant_values=LOCKED)
    steps = np.argwhere(np.ones((3,) * mask.ndim)) - 1
    steps = steps[np.argsort(np.abs(steps).sum(axis=1), kind="stable")[1:]]
    links = (np.abs(steps[:, None] - steps).sum(axis=2) == 1) @ (1 << np.arange(len(steps)))
    places = np.argwhere(np.ones(cells.shape))
    free = np.zeros(cells.size, np.uint8)
    for face, step in enumerate(steps[: 2 * mask.ndim]):
        axis = int(np.abs(step).argmax())
        if cuts[axis] == step[axis]:
            free[places[:, axis] == (1 if step[axis] < 0 else shape[axis])] |= 1 << face
    return ClusterState(
        cells=cells.ravel(),
        places=np.pad(places, ((0, 0), (3 - mask.ndim, 0))).astype(np.float32),
        ring=steps @ np.array(cells.strides),
        links=links,
        faces=2 * mask.ndim,
        edge=np.empty(cells.size, np.int64),
        edge_places=np.empty((3, cells.size), np.float32),
        slots=np.full(cells.size, -1),
        size=np.zeros(1, np.int64),
        histogram=np.zeros(int(np.linalg.norm(cells.shape)) + 1, np.int64),
        bins=np.empty(cells.size, np.uint32),
        free=free,
    )


def seed_shape(real: Cluster, rng: np.random.Generator, lumpiness: float = 0) -> np.ndarray:
    """A compact start: the voxels nearest to the middle of an ellipsoid with the real one's inertia.

    The paper starts from a square. That forgets which way the inclusions lie, and large clusters
    never lose its straight sides.
    """
    points = np.argwhere(real.mask)
    spread = np.cov(points.T, bias=True).reshape(real.mask.ndim, -1) + np.eye(real.mask.ndim) / 12
    margins = [(0 if cut < 0 else 2, 0 if cut > 0 else 2) for cut in real.cuts]
    room = np.ones_like(np.pad(real.mask, margins))
    centre = points.mean(axis=0) + np.array(margins)[:, 0] + rng.uniform(-0.5, 0.5, real.mask.ndim)
    offsets = np.argwhere(room) - centre
    distance = np.einsum("ij,jk,ik->i", offsets, np.linalg.inv(spread), offsets).reshape(room.shape)
    if lumpiness:
        width = rng.uniform(0.1, 0.3) * real.volume ** (1 / room.ndim)
        lumps = ndimage.gaussian_filter(rng.standard_normal(room.shape, np.float32), width)
        distance = np.sqrt(distance) + lumpiness * lumps / lumps.std()
    mask = np.zeros(room.shape, bool)
    mask.flat[distance.argmin()] = True
    for axis, cut in enumerate(real.cuts):  # It must reach the faces that cut it.
        if cut:
            line = [*np.unravel_index(distance.argmin(), room.shape)]
            line[axis] = slice(line[axis] + 1) if cut < 0 else slice(line[axis], None)
            mask[tuple(line)] = True
    if mask.sum() > real.volume:
        return real.mask
    labels, _ = ndimage.label(
        mask | (distance < np.partition(distance, real.volume // 2, None)[real.volume // 2])
    )
    if np.count_nonzero(core := labels == labels.flat[distance.argmin()]) <= real.volume:
        mask = core
    while missing := real.volume - int(mask.sum()):  # Growing across faces keeps it in one piece.
        rim = np.flatnonzero(ndimage.binary_dilation(mask) & ~mask)
        mask.flat[rim[np.argsort(distance.flat[rim])[: min(missing, len(rim) // 3 + 1)]]] = True
    return mask


def square_shape(real: Cluster) -> np.ndarray:
    """The paper's start: the smallest square or cube that holds the volume, filled column by column."""
    ndim = real.mask.ndim
    side = next(side for side in itertools.count(1) if side**ndim >= real.volume)
    filled = (np.arange(side**ndim) < real.volume).reshape((side,) * ndim).T
    return filled[ndimage.find_objects(filled.view(np.uint8))[0]]


def grow(
    real: Cluster, attempts: int, rng: np.random.Generator, is_square: bool = False
) -> tuple[Cluster, int]:
    """The synthetic cluster, and by how much its interface exceeds the real one's."""
    if is_square:  # It may stretch along any axis.
        start, sides = square_shape(real), [max(real.mask.shape)] * real.mask.ndim
    else:
        lumpiness = np.linspace(0, 0.8, LUMPY_STARTS if real.volume > LARGE else 1)
        starts = (seed_shape(real, rng, amount) for amount in lumpiness)
        start, sides = min(starts, key=lambda mask: _misfit(mask, real)), list(real.mask.shape)
    shape = tuple(side + 4 + side // 4 for side in sides)
    model = cluster_state(real.mask, real.cuts, shape)
    interface = measure_edge(model)
    edge = max(int(model.size[0]), 1)
    budget = int(min(3 * attempts * edge, max(MAX_WORK / edge, 30 * edge)))
    state = cluster_state(start, real.cuts, shape)
    excess = measure_edge(state) - interface
    for share in (1, 4, 4):  # Further rounds only for those whose interface is still wrong.
        swap_edge_voxels(state, excess, model.histogram, budget // share, rng)
        mask = (state.cells & SET).astype(bool).reshape(np.add(shape, 2))
        mask = mask[ndimage.find_objects(mask.view(np.uint8))[0]]
        state = cluster_state(mask, real.cuts, shape)  # Back against its faces, if it has drifted off them.
        if not (excess := measure_edge(state) - interface):
            break
    return Cluster(mask, real.cuts), excess


def best_of(real: Cluster, settings: ClusterSettings, rng: np.random.Generator) -> Cluster:
    """Of several, one that is no copy, has the right interface, and has the closest lineal path."""

    def faults(grown: tuple[Cluster, int]) -> tuple[bool, int, float]:
        cluster, excess = grown
        is_copy = settings.regrow_copies and real.volume > SMALLEST_NOVEL and cluster.is_copy_of(real)
        return is_copy, abs(excess), _misfit(cluster.mask, real)

    attempts, is_square = settings.attempts, settings.start == "square"
    found = [grow(real, attempts, rng, is_square) for _ in range(settings.libraries)]
    for _ in range(8):  # Few shapes match a near-perfect disc, so the first tries may all be copies.
        if faults(min(found, key=faults))[0]:
            found.append(grow(real, max(attempts // 100, 1), rng, is_square))
    return min(found, key=faults)[0]


def _misfit(mask: np.ndarray, real: Cluster) -> float:
    """The squared difference in how many segments of each length fit, along each axis."""
    longest, total = max(*mask.shape, *real.mask.shape) + 1, 0.0
    for axis in range(mask.ndim):
        ours, theirs = (run_lengths(each, axis, False).sum(axis=0) for each in (mask, real.mask))
        gaps = np.pad(ours, (0, longest - len(ours))) - np.pad(theirs, (0, longest - len(theirs)))
        total += float(np.sum(gaps[:0:-1].cumsum().cumsum() ** 2.0))
    return total
