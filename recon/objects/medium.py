"""Objects with a size and a roughness, and the voxels that they fill."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from recon.errors import ReconError
from recon.objects import noise
from recon.objects.base import Grid, Objects
from recon.resources import in_threads

BRACKETING = 1 << 20  # So many voxels tell between which values a level lies.


class Texture(NamedTuple):
    """Fine noise within patches. It stands for porous grains, clay or cement."""

    amplitude: float = 0.0
    level: float = 1.5  # The patches are where a standard Gaussian field exceeds this.
    rim: float = (
        9.0  # Deeper in the objects their field is level, so that the texture can reach their middles.
    )


@dataclass(frozen=True)
class Medium:
    """Its field is the objects', plus noise. Where that is strong, it is a Gaussian field."""

    objects: Objects
    radius: tuple[float, ...]  # In voxels, along z, y and x.
    roughness: tuple[float, ...] = (0, 0, 0)  # The deviations of the walls, over three lengths.
    texture: Texture = Texture()  # noqa: RUF009

    def field(
        self, shape: tuple[int, ...], fraction: float, rng: np.random.Generator, periodic: bool = False
    ) -> np.ndarray:
        """float32 of `shape`, and low in the objects. A 2D one is a cut normal to z."""
        grid = Grid((1, *shape)[-3:], 1 / np.array(self.radius, float), periodic)
        field, (placing, rng) = np.zeros(grid.shape, np.float32), rng.spawn(2)
        if self.texture.amplitude:
            field = noise.patches(
                noise.gaussian_noise(*grid[:2], {noise.PATCH_LENGTH: 1}, rng), self.texture.level
            )
            field *= noise.gaussian_noise(*grid[:2], {noise.TEXTURE_LENGTH: self.texture.amplitude}, rng)
        if any(self.roughness):
            amplitudes = dict(zip(noise.ROUGHNESS_LENGTHS, self.roughness, strict=True))
            field += noise.gaussian_noise(*grid[:2], amplitudes, rng)
        plane, weights = self.objects.planes(grid, fraction, placing), self.objects.weights

        def add(layer: int) -> None:
            field[layer] += np.einsum("c,cyx->yx", weights, plane(layer)).clip(-self.texture.rim)

        in_threads(add, range(len(field)))
        return field.reshape(shape)

    def labels(
        self,
        shape: tuple[int, ...],
        counts: Sequence[int],
        is_first: bool,
        rng: np.random.Generator,
        periodic: bool,
    ) -> np.ndarray:
        """With so many voxels of each label. Label 0 is the objects if `is_first`, and else all but them.

        The next labels take what that surrounds most, as binder gathers in the necks at the contacts.
        """
        filled = counts[0] if is_first else sum(counts[1:])
        mask = lowest(self.field(shape, np.clip(filled / sum(counts), 1e-9, 0.999), rng, periodic), filled)
        labels = (mask != is_first).view(np.uint8)
        if len(counts) > 2:
            widths = [2 * round(0.3 * radius + 0.5) + 1 for radius in self.radius[-len(shape) :]]
            openness = labels.astype(np.float32)
            for _ in range(3):
                ndimage.uniform_filter(openness, widths, openness, "wrap" if periodic else "nearest")
            openness[labels == 0] = -1
            for taken in np.cumsum(counts)[1:-1]:
                labels += ~lowest(openness, taken)
        return labels

    def require(self, fraction: float) -> None:
        """Refuse a radius or a fraction that these objects cannot have."""
        objects, radius = self.objects, min(self.radius)
        if radius < objects.least_radius:
            raise ReconError(
                f"With method.radius={radius:g}, these objects are under two voxels wide. Give at least "
                f"{np.ceil(100 * objects.least_radius) / 100:g}."
            )
        least, most = objects.fractions(radius)
        remedy = "packed" if fraction > most and getattr(objects, "packed", False) else "radius"
        if not least <= fraction <= most:
            reached = f"fractions from {least:.2g} to {most:.2g}" if least < most else "no fraction"
            cause = "they would be under two voxels wide" if fraction < least else "they have no room"
            raise ReconError(
                f"At fraction={fraction:g}, {cause}: these objects reach {reached}, with a radius of "
                f"{radius:g} voxels. Change the fraction, or method.{remedy}."
            )


def lowest(field: np.ndarray, count: int) -> np.ndarray:
    """True at so many of the lowest values. Only those that lie near the level are sorted."""
    values = field.ravel()
    some = np.random.default_rng(0).choice(values, min(BRACKETING, 4096 + len(values) // 16))
    shares = count / len(values) + np.array([-4, 4]) / len(some) ** 0.5
    low, high = np.where(np.abs(shares - 0.5) < 0.5, np.quantile(some, shares.clip(0, 1)), (-np.inf, np.inf))
    mask = values < np.float32(low)
    near = np.flatnonzero((values <= np.float32(high)) ^ mask)
    mask[near[np.argsort(values[near], kind="stable")[: count - np.count_nonzero(mask)]]] = True
    return mask.reshape(field.shape)
