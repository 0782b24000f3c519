"""The start of a sample: a field that is made of packed grains and of noise, cut at the phase's fraction.

Slices say little about how pores connect. In a rock or an electrode they connect because they are the space
between grains, and sweeps that move interfaces cannot bring that about. Lengths here are in grain radii.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.spatial import cKDTree

from recon.kernels.patterns.grains import nearest_two
from recon.resources import cores, in_threads

RELAXATION_STEPS = 80
REACH = 1.2  # Distances to grains are cut off here.
FLAT_DEPTH = 8  # Of the box from which a 2D field is cut.
# The widths of the Gaussian filters: of the three noises, of a porous patch's texture, and of the patches.
NOISE_LENGTHS, TEXTURE_LENGTH, PATCH_LENGTH = (0.08, 0.25, 0.75), 0.06, 0.6


class Packing(NamedTuple):
    spread: float  # The standard deviation of the logarithm of the radii.
    density: float  # The spheres' volumes over that of the box. They jam at 0.64, and are compacted above.
    is_relaxed: bool = True  # If not, they overlap freely.


class GrainField(NamedTuple):
    """d₁ + flatness · (d₁ − d₂) + Σ amplitude · noise + texture · noise within patches.

    d₁ and d₂ are the signed distances to the nearest grain and to the next, so the field is low inside the
    grains. With large amplitudes the grains no longer matter, and this is a Gaussian field.
    """

    packing: Packing
    sign: int  # 1 if the phase is the grains, and −1 if it is the space between them.
    size: float  # A typical grain's radius over `histograms.mean_chords`, along any axis.
    flatness: float  # Above 0, grains that are close face each other with flat sides.
    amplitudes: tuple[float, ...]
    texture: float  # Its amplitude. It stands for porous grains, clay or cement.
    patch_level: float  # The patches are where a standard Gaussian field exceeds this.

    def to_array(self) -> np.ndarray:
        rest = (self.sign, self.size, self.flatness, self.texture, self.patch_level)
        return np.array([*self.packing, *rest, *self.amplitudes])

    @classmethod
    def from_array(cls, array: np.ndarray) -> "GrainField":
        spread, density, is_relaxed, sign, size, flatness, texture, level, *amplitudes = array.tolist()
        packing = Packing(spread, density, bool(is_relaxed))
        return cls(packing, int(sign), size, flatness, tuple(amplitudes), texture, level)

    def steps(self, chords: np.ndarray) -> np.ndarray:
        """The sides of a voxel in grain radii."""
        return 1 / np.maximum(self.size * chords, 1)

    def draw(self, shape: tuple[int, ...], chords: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One periodic float32 field of `shape` (z, y, x), which is low in the phase."""
        steps = self.steps(chords)
        field = patches(gaussian_noise(shape, steps, {PATCH_LENGTH: 1}, rng), self.patch_level)
        field *= gaussian_noise(shape, steps, {TEXTURE_LENGTH: self.texture}, rng)
        field += gaussian_noise(shape, steps, dict(zip(NOISE_LENGTHS, self.amplitudes, strict=True)), rng)
        box = np.array(shape) * steps
        box[0] = box[0] if shape[0] > 1 else FLAT_DEPTH
        centres, radii = spheres_in(box, self.packing, rng)

        def add_grains(z: int) -> None:
            first, second = distances(centres, radii, box, z * steps[0], shape[1:])
            field[z] += self.sign * (first + self.flatness * (first - second))

        in_threads(add_grains, range(len(field)))
        return field


def patches(noise: np.ndarray, level: float) -> np.ndarray:
    """In place: 1 where `noise` is well above `level`, and 0 where it is well below."""
    noise -= np.float32(level - 0.2)
    noise *= 2.5
    return noise.clip(0, 1, out=noise)


def spheres_in(box: np.ndarray, packing: Packing, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The centres (grains, 3) and the radii of spheres in a periodic box."""
    count = max(1, round(packing.density * box.prod() / (4 / 3 * np.pi)))
    radii = np.exp(packing.spread * rng.standard_normal(count).clip(-2, 2))
    radii /= np.mean(radii**3) ** (1 / 3)
    centres = rng.random((count, 3)) * box
    for step in range(RELAXATION_STEPS * packing.is_relaxed):  # Spheres that overlap push each other apart.
        if step % 10 == 0 or step < 5:
            tree = cKDTree(centres % box % box, boxsize=box)
            first, second = tree.query_pairs(2 * radii.max() + 0.4, output_type="ndarray").T
            apart = np.linalg.norm((centres[first] - centres[second] + box / 2) % box - box / 2, axis=1)
            first, second = (each[apart < radii[first] + radii[second] + 0.6] for each in (first, second))
        gaps = (centres[first] - centres[second] + box / 2) % box - box / 2
        apart = np.linalg.norm(gaps, axis=1) + 1e-9
        pushes = gaps * (0.4 * np.maximum(radii[first] + radii[second] - apart, 0) / apart)[:, None]
        for axis in range(3):
            centres[:, axis] += np.bincount(first, pushes[:, axis], count) - np.bincount(
                second, pushes[:, axis], count
            )
    return centres % box, radii


def distances(
    centres: np.ndarray, radii: np.ndarray, box: np.ndarray, z: float, shape: tuple[int, ...]
) -> np.ndarray:
    """d₁ and d₂ on the plane at height `z`: (2, *shape)."""
    out = np.empty((2, *shape), np.float32)
    nearest_two(centres, radii, box, z, REACH, out)
    return out


def gaussian_noise(
    shape: tuple[int, ...], steps: np.ndarray, amplitudes: dict[float, float], rng: np.random.Generator
) -> np.ndarray:
    """Periodic noise: the sum of white noises under Gaussian filters, with `amplitudes` by their widths."""
    waves = [fft.fftfreq(side, step) for side, step in zip(shape, steps, strict=True)]
    powers = [[np.exp(-((2 * np.pi * length * wave) ** 2)) for wave in waves] for length in amplitudes]
    spectrum = fft.rfftn(rng.standard_normal(shape, np.float32), workers=cores())
    for z, layer in enumerate(spectrum):
        layer *= np.sqrt(
            sum(
                amplitude**2 * pz[z] / pz.mean() * np.outer(py / py.mean(), px[: layer.shape[1]] / px.mean())
                for amplitude, (pz, py, px) in zip(amplitudes.values(), powers, strict=True)
            )
        )
    return fft.irfftn(spectrum, shape, workers=cores(), overwrite_x=True)
