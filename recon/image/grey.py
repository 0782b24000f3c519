"""Preparing a grey image for its cut: less noise, and even light."""

import itertools
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import polynomial

from recon.image.microstructure import Microstructure
from recon.image.modes import find_cuts
from recon.resources import in_threads

SAMPLED_VOXELS, SLABS = 1 << 22, 16  # Of a larger image, evenly spread slabs are looked at.
FITTED_VOXELS = 50_000
WIDTHS = (0, 0.6, 0.9, 1.3, 1.8)  # Of the Gaussian filters that are tried, in voxels.
CLEAR_CONTRAST = 7  # In standard deviations of a phase. Noise then flips one voxel in four thousand.
LEAST_LIGHT_GAIN = 0.8  # A correction must shrink the variance within the phases to this share.


@dataclass
class Light:
    """Smooth levels of the darkest and the brightest phase, which a correction maps to constants."""

    # Of the commoner phase's departure from its mean. Entry (i, j, k) is for zⁱ yʲ xᵏ, each from −1 to 1.
    coefficients: np.ndarray
    level: float  # That mean.
    gain: float  # The contrast grows by this share for each unit of that departure.

    def corrected(self, values: np.ndarray, places: list[np.ndarray]) -> np.ndarray:
        """`places` broadcast against `values`."""
        departure = self.coefficients.reshape(self.coefficients.shape + (1,) * values.ndim)
        for place in places:
            departure = polynomial.polyval(place, departure, tensor=False)
        return self.level + (values - self.level - departure) / np.maximum(1 + self.gain * departure, 0.1)


@dataclass
class Preparation:
    """What is done to an image before it is cut. It works slab by slab, so it needs little memory."""

    image: Microstructure
    width: float = 0
    light: Light | None = None
    _axes: list[np.ndarray] = field(init=False)

    def __post_init__(self) -> None:
        self._axes = [np.linspace(-1, 1, side, dtype=np.float32) for side in self.image.shape]

    def slab(self, start: int, stop: int) -> np.ndarray:
        """The prepared values of these layers, or rows in 2D."""
        from skimage.filters import gaussian

        halo = int(4 * self.width + 0.5)
        first, inside = max(start - halo, 0), self.image.inside
        values = np.asarray(self.image)[first : stop + halo].astype(np.float32)
        if inside is not None:
            values[~inside[first : stop + halo]] = 0
        if self.width:
            values = gaussian(values, self.width, preserve_range=True)
            if inside is not None:  # The mean over the neighbours that are inside.
                values /= np.maximum(
                    gaussian(inside[first : stop + halo].astype(np.float32), self.width), 1e-6
                )
        values = values[start - first : stop - first]
        return self.light.corrected(values, self._places(start, stop)) if self.light else values

    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """Prepared values of the inside, drawn at random, and their coordinates (ndim, count)."""
        image, rng = self.image, np.random.default_rng(0)
        count = 1 if image.size <= SAMPLED_VOXELS else min(SLABS, image.shape[0])
        depth = np.clip(SAMPLED_VOXELS * image.shape[0] // (image.size * count), 1, image.shape[0] // count)

        def of_slab(pair: tuple[int, np.random.Generator]) -> np.ndarray:
            start, own = pair
            values = self.slab(start, start + depth)
            chosen = (
                np.arange(values.size)
                if image.inside is None
                else np.flatnonzero(image.inside[start : start + depth])
            )
            chosen = own.choice(
                chosen, min(len(chosen), SAMPLED_VOXELS // 8 // count), replace=False, shuffle=False
            )
            indices = np.unravel_index(chosen, values.shape)
            places = (
                axis.ravel()[index]
                for axis, index in zip(self._places(start, start + depth), indices, strict=True)
            )
            return np.stack([values.ravel()[chosen], *places])

        starts = np.linspace(0, image.shape[0] - depth, count).astype(int).tolist()
        rows = np.hstack(in_threads(of_slab, zip(starts, rng.spawn(count), strict=True)))
        return rows[0], rows[1:]

    def labels(self, thresholds: list[float]) -> np.ndarray:
        """Phase k holds the voxels above k of the `thresholds`."""
        out = np.zeros(self.image.shape, np.uint8)
        depth = max(16, SAMPLED_VOXELS * len(out) // out.size)

        def cut(start: int) -> None:
            values = self.slab(start, start + depth)
            for threshold in thresholds:
                out[start : start + depth] += values > threshold

        in_threads(cut, range(0, len(out), depth))
        return out

    def _places(self, start: int, stop: int) -> list[np.ndarray]:
        return list(np.ix_(self._axes[0][start:stop], *self._axes[1:]))


def prepared(image: Microstructure, phases: int, width: float | None, flatten: bool | None) -> Preparation:
    """Either step is decided here if it is None."""
    plan = Preparation(image, WIDTHS[2] if width is None else width)
    if flatten is not False:
        plan.light = _fitted_light(*plan.sample(), phases, bool(flatten))
    if width is None:
        plan.width = _least_width(plan, phases)
    return plan


def _least_width(plan: Preparation, phases: int) -> float:
    """The least smoothing that parts the phases clearly. More is not taken if it helps little."""
    values = plan.sample()[0]
    thresholds = find_cuts(values, phases).thresholds
    labels = np.digitize(values, thresholds, right=True)
    present = np.unique(labels)
    if len(present) < 2:
        return 0
    contrast = np.diff([np.median(values[labels == label]) for label in present]).min()
    commonest, spreads = labels == np.bincount(labels).argmax(), []
    for width in WIDTHS:
        own = Preparation(plan.image, width, plan.light).sample()[0][commonest]
        spreads.append(1.48 * np.median(np.abs(own - np.median(own))))
        if len(spreads) > 2 and spreads[-1] > 0.85 * spreads[-2]:
            return WIDTHS[len(spreads) - 2]
        if CLEAR_CONTRAST * spreads[-1] <= contrast:
            break
    return width


def _fitted_light(values: np.ndarray, places: np.ndarray, phases: int, is_forced: bool) -> Light | None:
    """A polynomial of degree 2, or 4 for the cupping of a core. It follows the grey of one phase, and not the
    mean, so that a real trend in the fractions is kept."""
    chosen = np.random.default_rng(0).permutation(len(values))[:FITTED_VOXELS]
    values, places = values[chosen].astype(float), places[:, chosen]
    best, least = None, np.inf if is_forced else _variance_within(values, phases)
    for degree in (2, 4):
        powers = np.array(
            [p for p in itertools.product(range(degree + 1), repeat=len(places)) if sum(p) <= degree]
        )
        if len(values) < 50 * len(powers):
            break
        raised = polynomial.polyvander(places.astype(float), degree)
        design = np.prod([own[:, each] for own, each in zip(raised, powers.T, strict=True)], axis=0)
        trend = design @ _least_squares(design, values)
        # The first guess is no correction, or that the whole trend is the light's.
        for guess in (values, values * trend.mean() / trend if trend.min() > 0 else values - trend):
            light = _improved_light(values, places, design, powers, guess, phases)
            if (
                light
                and (variance := _variance_within(light.corrected(values, list(places)), phases))
                < LEAST_LIGHT_GAIN * least
            ):
                best, least = light, variance
    return best


def _improved_light(
    values: np.ndarray,
    places: np.ndarray,
    design: np.ndarray,
    powers: np.ndarray,
    corrected: np.ndarray,
    phases: int,
) -> Light | None:
    """Alternately cut, and fit the light to the phases."""
    light = None
    for _ in range(3):
        labels = np.digitize(corrected, find_cuts(corrected, phases).thresholds, right=True)
        is_common = labels == np.bincount(labels).argmax()
        if is_common.all():
            return light
        # Voxels on an interface would pull the level towards the other phase where that is frequent.
        gaps = np.abs(corrected - np.median(corrected[is_common]))
        is_typical = is_common & (gaps <= 4 * np.median(gaps[is_common]))
        coefficients = _least_squares(design[is_typical], values[is_typical])
        surface = design @ coefficients
        level = float(surface.mean())
        coefficients[0] -= level
        is_other = labels == np.bincount(labels[~is_common]).argmax()
        departure, contrast = (surface - level)[is_other], (values - surface)[is_other]
        slope = np.cov(departure, contrast)[0, 1] / (departure.var() + 1e-12) if is_other.sum() > 30 else 0
        # Between light that adds to the picture, and light that multiplies it.
        gain = float(np.clip(slope / contrast.mean(), 0, 1.5 / level if level > 0 else 0))
        by_power = np.zeros(powers.max(axis=0) + 1, np.float32)
        by_power[tuple(powers.T)] = coefficients
        light = Light(by_power, level, gain)
        corrected = light.corrected(values, list(places))
    return light


def _least_squares(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By the normal equations, which are far quicker for few columns. What the points hardly fix is zero."""
    return np.linalg.lstsq(design.T @ design, values @ design, rcond=1e-8)[0]


def _variance_within(values: np.ndarray, phases: int) -> float:
    labels = np.digitize(values, find_cuts(values, phases).thresholds, right=True)
    means = np.bincount(labels, values) / np.maximum(np.bincount(labels), 1)
    return float(np.mean((values - means[labels]) ** 2))
