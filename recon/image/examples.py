"""Synthetic materials, made on demand: `example:NAME` stands for one wherever an image is expected."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from recon.errors import unknown
from recon.image.formats.stored import Stored

SANDSTONE = {"radius": 9, "spread": 0.2, "density": 0.72, "aspect": 0.8, "roughness": (0, 0.08, 0.06)}


def generated(shape: tuple[int, ...], fractions: Sequence[float], **keys: Any) -> np.ndarray:
    """0 in the pores, 1 in the objects and 2 in any binder. The `keys` are those of `method=objects`."""
    from recon.objects.keys import medium_of

    counts = [round(share * np.prod(shape)) for share in fractions]
    counts.append(int(np.prod(shape)) - sum(counts))
    labels = medium_of(keys).labels(shape, counts, True, np.random.default_rng(len(shape)), periodic=False)
    return (labels + 1) % np.uint8(len(counts))


def sandstone() -> np.ndarray:
    """Cemented grains, 128³: 0 pore, 255 grain."""
    return 255 * generated((128,) * 3, [0.8], **SANDSTONE)


def section() -> np.ndarray:
    """A polished section of sandstone, 384²: 0 pore, 255 grain."""
    return 255 * generated((384,) * 2, [0.78], **SANDSTONE)


def electrode(shape: tuple[int, ...] = (96,) * 3) -> np.ndarray:
    """A battery cathode, 96³: 0 pore, 1 particle, 2 binder."""
    return generated(shape, [0.5, 0.15], radius=7, spread=0.2, roughness=(0, 0.08, 0.06))


def inclusions() -> np.ndarray:
    """Separate particles in a matrix, 256²: 0 matrix, 255 particle."""
    return 255 * generated((256,) * 2, [0.2], radius=12, spread=0.15, density=0.6, roughness=(0, 0.03, 0.05))


def scan() -> np.ndarray:
    """An unsegmented micro-CT scan of sandstone, 96³, with dark pores."""
    from scipy.ndimage import gaussian_filter

    solid = generated((96,) * 3, [0.75], **SANDSTONE).astype(np.float32)
    noise = gaussian_filter(np.random.default_rng(2).standard_normal(solid.shape, np.float32), 0.7)
    return np.clip(60 + 120 * gaussian_filter(solid, 0.9) + 6 * noise / noise.std(), 0, 255).astype(np.uint8)


EXAMPLES: dict[str, Callable[[], np.ndarray]] = {
    make.__name__: make for make in (sandstone, electrode, section, inclusions, scan)
}


def stored(name: str) -> Stored:
    if name not in EXAMPLES:
        raise unknown("example", name, EXAMPLES)
    data = EXAMPLES[name]()
    return Stored.of(data, voxel_size=[0.4 if name == "electrode" else 5.0] * data.ndim)
