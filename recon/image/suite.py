"""The benchmark's generated materials. Any change to their voxels is a new `VERSION`."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, spatial

from recon.image import examples

VERSION = 1
SHAPE = (96, 96, 192)  # Each half is a cube.


def grains() -> np.ndarray:
    """Cemented, with 20 % of pores."""
    return _lowest(-examples.grains(SHAPE, (6, 11), 0.3), 0.2)


def fibres() -> np.ndarray:
    """Straight, about 6 voxels thick, and nearly in the plane of y and x."""
    rng, margin, count = np.random.default_rng(1), 8, 190
    shape = np.add(SHAPE, 2 * margin)
    directions = rng.standard_normal((count, 1, 3)) * (0.15, 1, 1)
    along = np.arange(-shape.max(), shape.max(), 0.5)[:, None]
    points = rng.random((count, 1, 3)) * shape + along * directions / np.linalg.norm(
        directions, axis=2, keepdims=True
    )
    points = points[((points >= 0) & (points < shape)).all(axis=2)].astype(int)
    is_off_axis = np.ones(shape, bool)
    is_off_axis[tuple(points.T)] = False
    distances = ndimage.gaussian_filter(ndimage.distance_transform_edt(is_off_axis), 0.8)
    return _lowest(distances[(slice(margin, -margin),) * 3], 0.22)


def foam() -> np.ndarray:
    """Open cells: struts along the edges of a Voronoi tessellation."""
    rng, spacing = np.random.default_rng(2), 24
    nodes = np.argwhere(np.ones(np.array(SHAPE) // spacing + 3)) - 1
    centres = spacing * (nodes + rng.uniform(-0.45, 0.45, nodes.shape))
    nearest = spatial.KDTree(centres).query(np.argwhere(np.ones(SHAPE, bool)), 3)[0]
    return _lowest(ndimage.gaussian_filter((nearest[:, 2] - nearest[:, 0]).reshape(SHAPE), 1), 0.12)


def layers() -> np.ndarray:
    """Wavy sheets across z, with holes. Phase 0 is the gaps between them."""
    rng, depth = np.random.default_rng(3), np.arange(SHAPE[0])[:, None, None]
    sheets = np.cos(2 * np.pi * depth / 14 + 1.5 * examples.noise(SHAPE, 10, rng))
    return _lowest(sheets + 0.45 * examples.noise(SHAPE, 4, rng), 0.62)


def three_phases() -> np.ndarray:
    """Pores, particles and binder."""
    return examples.electrode(SHAPE)


def _lowest(field: np.ndarray, share: float) -> np.ndarray:
    """Phase 0 is the one that is judged."""
    return (field > np.quantile(field, share)).view(np.uint8)


MATERIALS: dict[str, Callable[[], np.ndarray]] = {
    make.__name__: make for make in (grains, fibres, foam, layers, three_phases)
}
