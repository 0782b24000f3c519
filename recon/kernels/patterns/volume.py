"""A periodic volume of labels that can be counted and swept, on the CPU or on a GPU."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logit

from recon.kernels import cuda
from recon.kernels.patterns.sweeps import FIXED, NOISE_BITS, STARTED_IN, UNIT, count_patterns, sweep_layer
from recon.kernels.twins import Twins
from recon.resources import in_threads, over_range

# A change of energy below a logistic number is accepted with the probability that Gibbs sampling gives it.
NOISE = np.round(UNIT * logit((np.arange(1 << NOISE_BITS) + 0.5) / (1 << NOISE_BITS))).astype(np.int32)
_PATTERNS, _BITS = np.arange(512), 1 << np.arange(9)[:, None]


def independent_sets(side: int, spacings: Sequence[int]) -> list[np.ndarray]:
    """Splits the places along a periodic axis so that no pattern holds two of one set.

    For spacings that are powers of two there are three sets, and a few small ones where the axis closes.
    """
    offsets = np.outer(spacings, (-2, -1, 1, 2)).ravel()
    colours = np.full(side, -1)
    for place in range(side):
        taken = set(colours[(place + offsets) % side].tolist())
        colours[place] = next(c for c in (place % 3, *range(3, len(offsets) + 4)) if c not in taken)
    return [np.flatnonzero(colours == colour) for colour in np.unique(colours)]


class PatternVolume:
    """`labels` are (z, y, x) uint8, with one layer for a 2D image. Other sides exceed 4 · max(spacings).

    Voxels that are `is_fixed` never change. Each of the others adds `anchoring` to the energy if it has left
    or joined the phase `anchored` since the start.
    """

    def __init__(
        self,
        labels: np.ndarray,
        phases: int,
        spacings: Sequence[int],
        device: str = "cpu",
        is_fixed: np.ndarray | None = None,
        anchored: int = 0,
        anchoring: float = 0,
    ) -> None:
        self.device, self.anchor = device, (anchored, round(UNIT * anchoring))
        flags = (labels == anchored).view(np.uint8) * np.uint8(STARTED_IN)
        if is_fixed is not None:
            flags[is_fixed] |= FIXED
        self.labels, self.flags = cuda.to_device(labels, device), cuda.to_device(flags, device)
        self.spacings = cuda.to_device(np.array(spacings, np.int64), device)
        self.noise = cuda.to_device(NOISE, device)
        self.histogram_shape = (phases if phases > 2 else 1, 3 if len(labels) > 1 else 1, len(spacings), 512)
        self.layers, self.rows, self.columns = (
            [cuda.to_device(places, device) for places in independent_sets(side, spacings)]
            for side in labels.shape
        )

    def count(self, rows: np.ndarray, width: int) -> np.ndarray:
        """The histograms of the patterns around the first `width` voxels of each (z, y) in `rows`."""
        if self.device != "cpu":
            counts = cuda.namespace(self.labels).zeros(self.histogram_shape, np.int64)
            arrays = (self.labels, cuda.to_device(rows, self.device), self.spacings, counts)
            sizes = (*self.labels.shape, *self.histogram_shape[:3], len(rows), width)
            blocks = int(np.prod(self.histogram_shape[:3])) * cuda.blocks_for(len(rows) * width // 16, 64)
            cuda.launch("patterns/sweeps.cu", "count_patterns", blocks, *arrays, *sizes)
            return cuda.to_host(counts)

        def count_some(start: int, stop: int) -> np.ndarray:
            counts = np.zeros(self.histogram_shape, np.int64)
            count_patterns(self.labels, rows[start:stop], width, self.spacings, counts)
            return counts

        return np.sum(over_range(count_some, len(rows), 64), axis=0)

    def sweep(self, third: int, potentials: np.ndarray, key: int) -> None:
        """Gibbs-sample the interface voxels of one `third` of the volume. `key` seeds the random numbers."""
        self.potentials = potentials  # The latest.
        gains = potentials[..., _PATTERNS | _BITS] - potentials[..., _PATTERNS & ~_BITS]
        gains = np.ascontiguousarray(np.round(UNIT * gains).clip(-32767, 32767), np.int16)
        is_flat = len(self.labels) == 1
        layers = self.layers if is_flat else self.layers[third::3]
        rows = self.rows[third::3] if is_flat else self.rows
        if self.device != "cpu":
            self._sweep_on_device(layers, rows, gains, key)
            return
        xs = np.concatenate(self.columns)

        def sweep_rows(z: int, ys: np.ndarray) -> None:
            sweep_layer(
                self.labels, self.flags, z, ys, xs, self.spacings, gains, self.noise, key, *self.anchor
            )

        if is_flat:
            for ys in rows:
                over_range(lambda start, stop, ys=ys: sweep_rows(0, ys[start:stop]), len(ys), 32)  # type: ignore[misc]
        else:
            every_row = np.concatenate(rows)
            for zs in layers:
                in_threads(lambda z: sweep_rows(z, every_row), zs)

    def _sweep_on_device(
        self, layers: list[np.ndarray], rows: list[np.ndarray], gains: np.ndarray, key: int
    ) -> None:
        """One launch for each sublattice, with a thread for each of its voxels."""
        arrays = (self.labels, self.flags, self.spacings, cuda.to_device(gains, self.device), self.noise)
        sizes = (*self.labels.shape, *self.histogram_shape[:3], key, *self.anchor)
        for sets in itertools.product(layers, rows, self.columns):
            lengths = [len(places) for places in sets]
            blocks = cuda.blocks_for(math.prod(lengths))
            cuda.launch("patterns/sweeps.cu", "sweep", blocks, *arrays, *sizes, *sets, *lengths)


def _sweep_and_count(device: str, side: int) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    labels, rows = (
        rng.integers(3, size=(side - 2, side - 1, side), dtype=np.uint8),
        np.array([[0, 0], [8, 4]]),
    )
    volume = PatternVolume(labels, 3, [1, 2], device, anchoring=1)
    volume.sweep(0, rng.normal(size=(3, 3, 2, 512)), 7)
    return [cuda.to_host(volume.labels), volume.count(rows, side)]


KERNELS = Twins("patterns", _sweep_and_count)
