"""Gibbs sweeps whose potentials are steered until the planes have the wanted histograms."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from recon.kernels.patterns.volume import PatternVolume
from recon.methods.planes.histograms import BITS, RARE, mean_chords

# A pattern's potential follows the logarithm of its surplus, and the running sum of that.
PROPORTIONAL_GAIN, INTEGRAL_GAIN = 0.3, 0.01
THIN = 9  # In voxels. A thinner phase answers a potential so fast that the full gain would make it oscillate.
TENSION = 0.085  # The first potential of each unlike pair of neighbours in a pattern.
COUNTED_VOXELS = 1 << 18  # The histograms are estimated from rows with about so many voxels in all.

_GRIDS = BITS.reshape(512, 3, 3)
UNLIKE_PAIRS = sum(np.abs(np.diff(_GRIDS, axis=axis)).sum(axis=(1, 2)) for axis in (1, 2))


def match_histograms(
    volume: PatternVolume,
    wanted: np.ndarray,
    spacings: Sequence[int],
    shape: tuple[int, ...],
    rng: np.random.Generator,
) -> Iterator[float]:
    """Sweep `volume` so that its first corner of `shape` gets the shares `wanted`, for as long as asked.

    They are (phases, planes, spacings, 512). After each sweep, this yields the total variation distance.
    """
    phases, planes = wanted.shape[:2]
    # A change alters the patterns of two phases at once, and a flat image has one plane in place of three.
    strength = (1 if phases == 1 else 0.5) * (1 if planes == 3 else 2.5)
    proportional = PROPORTIONAL_GAIN * np.minimum(_thickness(wanted) / THIN, 1)[:, None, None, None]
    integral = np.zeros_like(wanted)
    integral[:, :, 0] = TENSION * UNLIKE_PAIRS
    while True:
        for third in range(3):
            counts = volume.count(_some_rows(shape, rng), shape[2])
            shares = counts / counts.sum(axis=-1, keepdims=True)
            floor = max(RARE, 3 / counts[0, 0, 0].sum())
            surplus = np.log((shares + floor) / (wanted + floor)) / np.sqrt(spacings)[:, None]
            integral += INTEGRAL_GAIN * surplus
            volume.sweep(third, strength * (integral + proportional * surplus), int(rng.integers(2**63)))
        yield float(np.abs(shares - wanted).sum(axis=-1).mean() / 2)


def _thickness(wanted: np.ndarray) -> np.ndarray:
    """For each phase, its mean chord or that of the rest, whichever is shorter."""
    fractions = wanted[:, 0, 0] @ BITS[:, 4]
    return np.minimum(fractions, 1 - fractions) / [
        np.mean(1 / mean_chords(histogram[:, 0])) for histogram in wanted
    ]


def _some_rows(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """(z, y) of evenly spread rows. Each is random within its stretch, so no sublattice is favoured."""
    rows = shape[0] * shape[1]
    count = min(rows, math.ceil(COUNTED_VOXELS / shape[2]))
    chosen = ((np.arange(count) + rng.random(count)) * rows / count).astype(np.int64)
    return np.stack(np.divmod(chosen, shape[1]), axis=1)
