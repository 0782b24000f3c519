"""Synthetic materials, made on demand: `example:NAME` stands for one wherever an image is expected."""

from collections.abc import Callable

import numpy as np

from recon.errors import unknown
from recon.image.formats.stored import Stored


def noise(shape: tuple[int, ...], length: float, rng: np.random.Generator) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    field = gaussian_filter(rng.standard_normal(shape, np.float32), length, mode="wrap")
    return field / field.std()


def _clearance(
    shape: tuple[int, ...], radii: tuple[float, float], overlap: float, rng: np.random.Generator
) -> np.ndarray:
    """Distance to the nearest of randomly packed round grains, negative inside them."""
    margin = round(radii[1])
    field = np.full([side + 2 * margin for side in shape], 2 * radii[1], np.float32)
    tries = int(40 * field.size / np.mean(radii) ** len(shape))
    wanted = np.sort(rng.uniform(*radii, tries))[::-1]
    for radius, centre in zip(wanted, rng.integers(field.shape, size=(tries, len(shape))), strict=True):
        if field[tuple(centre)] > (1 - overlap) * radius:
            box = tuple(
                slice(max(c - 3 * margin, 0), min(c + 3 * margin, side))
                for c, side in zip(centre, field.shape, strict=True)
            )
            squares = sum((axis - c) ** 2 for axis, c in zip(np.ogrid[box], centre, strict=True))
            np.minimum(field[box], np.sqrt(squares) - radius, out=field[box])
    return field[(slice(margin, -margin),) * len(shape)]


def grains(shape: tuple[int, ...], radii: tuple[float, float], overlap: float) -> np.ndarray:
    """The clearance of a packing of rough grains."""
    rng = np.random.default_rng(len(shape))
    return _clearance(shape, radii, overlap, rng) + 0.08 * radii[1] * noise(shape, radii[0] / 2, rng)


def _cemented(clearance: np.ndarray, porosity: float) -> np.ndarray:
    return np.where(clearance > np.quantile(clearance, 1 - porosity), 0, 255).astype(np.uint8)


def sandstone() -> np.ndarray:
    """Cemented grains, 128³: 0 pore, 255 grain."""
    return _cemented(grains((128,) * 3, (6, 11), 0.3), 0.2)


def section() -> np.ndarray:
    """A polished section of sandstone, 384²: 0 pore, 255 grain."""
    return _cemented(grains((384,) * 2, (5, 11), 0.3), 0.22)


def electrode(shape: tuple[int, ...] = (96,) * 3) -> np.ndarray:
    """A battery cathode, 96³: 0 pore, 1 particle, 2 binder."""
    clearance = grains(shape, (5, 10), 0.2)
    particles = clearance < np.quantile(clearance, 0.5)
    clinging = clearance + noise(clearance.shape, 1.8, np.random.default_rng(1))
    binder = clinging < np.quantile(clinging[~particles], 0.3)
    return np.where(particles, 1, 2 * binder).astype(np.uint8)


def inclusions() -> np.ndarray:
    """Separate particles in a matrix, 256²: 0 matrix, 255 particle."""
    return np.where(grains((256,) * 2, (4, 9), -1.0) < 0, 255, 0).astype(np.uint8)


def scan() -> np.ndarray:
    """An unsegmented micro-CT scan of sandstone, 96³, with dark pores."""
    from scipy.ndimage import gaussian_filter

    solid = _cemented(grains((96,) * 3, (6, 11), 0.3), 0.25) / 255
    grey = 60 + 120 * gaussian_filter(solid, 0.9) + 6 * noise(solid.shape, 0.7, np.random.default_rng(2))
    return grey.clip(0, 255).astype(np.uint8)


EXAMPLES: dict[str, Callable[[], np.ndarray]] = {
    make.__name__: make for make in (sandstone, electrode, section, inclusions, scan)
}


def stored(name: str) -> Stored:
    if name not in EXAMPLES:
        raise unknown("example", name, EXAMPLES)
    data = EXAMPLES[name]()
    return Stored.of(data, voxel_size=[0.4 if name == "electrode" else 5.0] * data.ndim)
