"""The closed, smoothed surface of a phase, and its STL file.

Marching cubes give one vertex between each voxel of the phase and each neighbour that is not. Smoothing
only slides it along the line between those two centres. So the surface cannot tear or cross itself, and
every throat that is open in the image stays open.
"""

from pathlib import Path

import numpy as np
from scipy import ndimage, optimize, sparse

from recon.errors import warn

# Above a half, so that marching cubes keep apart all voxels that touch only at an edge or a corner.
LEVEL = 0.9
SMOOTHING = 1.0  # The Gaussian's width, in voxels.
AVERAGING_ROUNDS = 12  # Over about three voxels of the surface.
CLEARANCE = 0.05  # In voxels: between a vertex and a centre, and the bevel of the image's own edges.
STL_HEADER_BYTES, STL_TRIANGLE_BYTES = 84, 50
MEMORY_A_TRIANGLE = 420  # Bytes.


def triangle_count(mask: np.ndarray) -> int:
    """Close to that of the file: two for each face of a voxel that bounds the phase."""
    padded = np.pad(np.tile(mask, _layers(mask)), 1)
    return 2 * sum(int(np.count_nonzero(np.diff(padded, axis=axis))) for axis in range(3))


def surface(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Vertices (n, 3) as (z, y, x) in voxels from the image's corner, and triangles (m, 3).

    It encloses the volume of the voxels, and is flat where the image's faces cut the phase.
    """
    from skimage.measure import marching_cubes

    points, triangles, *_ = marching_cubes(np.pad(mask, 1), LEVEL)
    inner = np.rint(points).astype(np.int64)
    outwards = np.sign(points - inner).astype(np.int8)
    inner -= 1
    is_free = ((inner + outwards >= 0) & (inner + outwards < mask.shape)).all(axis=1)
    slides = np.zeros(len(points))
    slides[is_free] = _slides(mask, inner[is_free], outwards[is_free])
    # Smoothing shrinks thin features. Taking out the slides' local mean gives them their width back.
    slides -= _local_means(slides, triangles, is_free)

    def vertices(offset: float) -> np.ndarray:
        distances = np.where(is_free, (0.5 + slides + offset).clip(CLEARANCE, 1 - CLEARANCE), 0.5)
        return _out_to_the_faces(inner + 0.5 + distances[:, None] * outwards, mask.shape)

    def excess(offset: float) -> float:
        return abs(_volume(vertices(offset), triangles)) / np.count_nonzero(mask) - 1

    can_match = excess(-1) < 0 < (largest := excess(1))
    offset = optimize.brentq(excess, -1, 1, xtol=1e-4) if can_match else float(np.sign(-largest))
    if not can_match and abs(miss := excess(offset)) > 0.01:
        warn(f"The surface's volume is {miss:+.0%} off the voxels', since the features are a voxel wide.")
    return vertices(offset), triangles


def write_stl(path: Path, mask: np.ndarray, spacing: np.ndarray) -> None:
    """Binary, with coordinates (x, y, z), and normals that point out of the phase."""
    import trimesh

    layers = _layers(mask)
    vertices, triangles = surface(np.tile(mask, layers))
    mesh = trimesh.Trimesh((vertices * spacing / layers)[:, ::-1], triangles, process=False)
    path.write_bytes(trimesh.exchange.stl.export_stl(mesh))


def _layers(mask: np.ndarray) -> np.ndarray:
    """Into how many each voxel is cut, by axis. A single layer would be a cushion, and no prism."""
    return np.where(np.equal(mask.shape, 1), 2, 1)


def _slides(mask: np.ndarray, inner: np.ndarray, outwards: np.ndarray) -> np.ndarray:
    """How far out from the voxels' faces the blurred image passes one half."""
    blurred = ndimage.gaussian_filter(mask.view(np.uint8), SMOOTHING, output=np.float32, mode="nearest")
    within, beyond = blurred[tuple(inner.T)], blurred[tuple((inner + outwards).T)]
    return np.asarray(((within + beyond - 1) / 2 / np.maximum(within - beyond, 0.1)).clip(-1, 1))


def _local_means(values: np.ndarray, triangles: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Over the vertices nearby on the surface, of those that `counts` marks."""
    ends = (triangles.ravel(), np.roll(triangles, 1, axis=1).ravel())
    links = sparse.csr_array((np.ones(triangles.size, np.float32), ends), (len(values),) * 2)
    shares, sums = 1 / links.sum(axis=1)[:, None], np.column_stack([values, counts]).astype(np.float32)
    for _ in range(AVERAGING_ROUNDS):
        sums = shares * (links @ sums)
    return np.asarray(sums[:, 0] / np.maximum(sums[:, 1], 1e-6))


def _out_to_the_faces(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Marching cubes bevel the image's edges by half a voxel. This stretches the outer layers over that."""
    for along, side in zip(points.T, shape, strict=True):
        near = np.flatnonzero((along < 1) | (along > side - 1))
        ends = [0, 0.5, 1, side - 1, side - 0.5, side], [0, CLEARANCE, 1, side - 1, side - CLEARANCE, side]
        along[near] = np.interp(along[near], *ends)
    return points


def _volume(vertices: np.ndarray, triangles: np.ndarray) -> float:
    """By the divergence theorem: each triangle's height times the area of its shadow."""
    z, y, x = (np.ascontiguousarray(along)[triangles.T] for along in vertices.T)
    return float(z.sum(axis=0) @ ((y[1] - y[0]) * (x[2] - x[0]) - (y[2] - y[0]) * (x[1] - x[0]))) / 6
