"""Gaussian noise, which roughens the objects' walls."""

import numpy as np
from scipy import fft

from recon.resources import cores

# The widths of the Gaussian filters: of the three roughnesses, of a patch's texture, and of the patches.
ROUGHNESS_LENGTHS, TEXTURE_LENGTH, PATCH_LENGTH = (0.08, 0.25, 0.75), 0.06, 0.6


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


def patches(noise: np.ndarray, level: float) -> np.ndarray:
    """In place: 1 where `noise` is well above `level`, and 0 where it is well below."""
    noise -= np.float32(level - 0.2)
    noise *= 2.5
    return noise.clip(0, 1, out=noise)
