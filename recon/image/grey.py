"""Preparing a grey image for its cut: less noise, and even light."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial
from scipy import ndimage

from recon.image import blocks
from recon.image.blocks import Window
from recon.image.microstructure import Microstructure
from recon.image.modes import find_cuts
from recon.resources import in_threads

SAMPLED_VOXELS, SLABS, BANDS = 1 << 22, 16, 4  # Of a larger image, evenly spread slabs are looked at.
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


@dataclass(frozen=True)
class Preparation:
    """What is done to an image of `shape` before it is cut. It works part by part, in little memory."""

    shape: tuple[int, ...]
    width: float = 0
    light: Light | None = None

    @property
    def reach(self) -> int:
        return int(4 * self.width + 0.5)

    def values(self, part: Microstructure, corner: np.ndarray) -> np.ndarray:
        values, inside = np.asarray(part).astype(np.float32), part.inside
        if inside is not None:
            values[~inside] = 0
        if self.width:
            values = ndimage.gaussian_filter(values, self.width, mode="nearest")
            if inside is not None:  # The mean over the neighbours that are inside.
                weights = ndimage.gaussian_filter(inside.astype(np.float32), self.width, mode="nearest")
                values /= np.maximum(weights, 1e-6)
        axes = (np.arange(at, at + side) for at, side in zip(corner, part.shape, strict=True))
        return self.light.corrected(values, self.places(np.ix_(*axes))) if self.light else values

    def labels(self, thresholds: Sequence[float], part: Microstructure, corner: np.ndarray) -> np.ndarray:
        return labels_between(thresholds, self.values(part, corner))

    def places(self, indices: Sequence[np.ndarray]) -> list[np.ndarray]:
        """From −1 to 1 along each axis."""
        return [
            (2 * index / max(side - 1, 1) - 1).astype(np.float32)
            for index, side in zip(indices, self.shape, strict=True)
        ]


def labels_between(thresholds: Sequence[float], values: np.ndarray) -> np.ndarray:
    """Phase k holds the voxels above k of the `thresholds`."""
    labels = np.zeros(values.shape, np.uint8)
    for threshold in thresholds:
        labels += values > threshold
    return labels


class Patches:
    """Random voxels of the inside, in patches all over an image. Those of a lazy one are the same."""

    def __init__(self, image: Microstructure, width: float) -> None:
        """`width` is that of the widest filter that is to be tried."""
        windows, margin = _spread_bands(image.shape), Preparation(image.shape, width).reach

        def read(
            pair: tuple[Window, np.random.Generator],
        ) -> tuple[Microstructure, np.ndarray, tuple[np.ndarray, ...]]:
            around, inner = blocks.with_margin(pair[0], margin, image.shape)
            part, is_free = image.loaded(around), np.zeros(blocks.sides_of(around), bool)
            is_free[inner] = True if part.inside is None else part.inside[inner]
            free = np.flatnonzero(is_free)
            chosen = pair[1].choice(
                free, min(len(free), SAMPLED_VOXELS // 8 // len(windows)), replace=False, shuffle=False
            )
            return part, blocks.corner_of(around), np.unravel_index(chosen, part.shape)

        self.parts = in_threads(read, zip(windows, np.random.default_rng(0).spawn(len(windows)), strict=True))
        self.shape = image.shape

    @property
    def places(self) -> np.ndarray:
        """(ndim, count)"""
        indices = np.hstack([np.add(chosen, corner[:, None]) for _, corner, chosen in self.parts])
        return np.array(Preparation(self.shape).places(list(indices)))

    def values(self, plan: Preparation) -> np.ndarray:
        return np.hstack(in_threads(lambda piece: plan.values(*piece[:2])[piece[2]], self.parts))


def _spread_bands(shape: tuple[int, ...]) -> list[Window]:
    """Evenly spread slabs, or staggered bands of them if they are large."""
    size, count = math.prod(shape), min(SLABS, shape[0])
    if size <= SAMPLED_VOXELS:
        return [blocks.at_corner([0] * len(shape), shape)]
    depth = int(np.clip(SAMPLED_VOXELS * shape[0] // (size * count), 1, shape[0] // count))
    starts = np.linspace(0, shape[0] - depth, count).astype(int)
    rows = SAMPLED_VOXELS * shape[0] * shape[1] // (size * count * BANDS)
    if len(shape) == 2 or BANDS * rows >= shape[1]:
        return [blocks.at_corner([at, *[0] * (len(shape) - 1)], [depth, *shape[1:]]) for at in starts]
    return [
        blocks.at_corner(
            [at, int((band + k % 3 / 2) / BANDS * (shape[1] - rows - 1)), 0], [1, rows + 1, shape[2]]
        )
        for k, at in enumerate(starts)
        for band in range(BANDS)
    ]


def prepared(
    image: Microstructure, phases: int, width: float | None, flatten: bool | None
) -> tuple[Preparation, np.ndarray]:
    """With a sample of the prepared values. Either step is decided here if it is None."""
    patches = Patches(image, WIDTHS[-1] if width is None else width)
    plan = Preparation(image.shape, WIDTHS[2] if width is None else width)
    if flatten is not False:
        plan = replace(plan, light=_fitted_light(patches.values(plan), patches.places, phases, bool(flatten)))
    if width is None:
        plan = replace(plan, width=_least_width(patches, plan, phases))
    return plan, patches.values(plan)


def _least_width(patches: Patches, plan: Preparation, phases: int) -> float:
    """The least smoothing that parts the phases clearly. More is not taken if it helps little."""
    values = patches.values(plan)
    thresholds = find_cuts(values, phases).thresholds
    labels = np.digitize(values, thresholds, right=True)
    present = np.unique(labels)
    if len(present) < 2:
        return 0
    contrast = np.diff([np.median(values[labels == label]) for label in present]).min()
    commonest, spreads = labels == np.bincount(labels).argmax(), []
    for width in WIDTHS:
        smoothed = patches.values(replace(plan, width=width))[commonest]
        spreads.append(1.48 * np.median(np.abs(smoothed - np.median(smoothed))))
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
        design = np.prod([terms[:, each] for terms, each in zip(raised, powers.T, strict=True)], axis=0)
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
