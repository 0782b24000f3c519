"""Images whose properties are known."""

import numpy as np
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter


def blobs(shape, fractions=(0.3,), length=1.5, seed=0):
    """Labels 0, 1, … from level cuts of a smooth field, the first phases with the given fractions."""
    field = gaussian_filter(np.random.default_rng(seed).normal(size=shape), length, mode="wrap")
    return np.digitize(field, np.quantile(field, np.cumsum(fractions))).astype(np.uint8)


def distances(shape, spacing=1.0):
    """Each voxel's offset from the centre, axis first."""
    offsets = np.moveaxis(np.indices(shape), 0, -1) - (np.array(shape) - 1) / 2
    return np.moveaxis(offsets * spacing, -1, 0)


def ball(shape, radius, spacing=1.0):
    return (distances(shape, spacing) ** 2).sum(axis=0) <= radius**2


@st.composite
def masks(draw, longest=9):
    """Small random masks of either rank, some empty or full, some wider than a 64-bit word."""
    shape = draw(st.lists(st.integers(2, longest), min_size=2, max_size=3))
    shape[-1] += draw(st.sampled_from([0, 0, 60, 125])) * (longest >= 9)
    density = draw(st.sampled_from([0.5, 0.3, 0.8, 0.95, 0.0, 1.0]))
    return np.random.default_rng(draw(st.integers(0, 10**6))).random(shape) < density


def particles(shape, seed=0):
    """Separate inclusions of phase 1."""
    return blobs(shape, (0.8 if len(shape) == 2 else 0.93,), 1.5, seed)


def cylinder(shape, radius, axis=0):
    """True within `radius` of the image's middle line along `axis`, or of its middle in 2D."""
    offsets = distances(shape)
    return (np.delete(offsets, axis, 0) ** 2 if len(shape) == 3 else offsets**2).sum(axis=0) <= radius**2
