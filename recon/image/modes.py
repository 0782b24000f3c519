"""The modes of a histogram of grey levels, and the thresholds between them."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import ndimage

BINS = 256
BALANCED = 0.3  # If the rarer phase has more than this share, Otsu's cut is hardly biased.
LEAST_PROMINENCE = np.log(1.25)  # A mode is so much higher than the valley that parts it from a higher one.


class Cuts(NamedTuple):
    thresholds: list[float]
    modes: list[float]  # All that the histogram has.


def histogram(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Counts and edges. A few extreme voxels are left out, and whole numbers are spread over their steps."""
    low, high = np.quantile(values.astype(float), [2e-5, 1 - 2e-5])
    distinct = np.unique(values[:: 1 + len(values) // 20_000])
    if 1 < len(distinct) < 8 * BINS:
        step = float(np.median(np.diff(distinct)))
        values = values + step * np.random.default_rng(0).uniform(-0.5, 0.5, len(values))
        low, high = low - step / 2, high + step / 2
    return np.histogram(values, BINS, (low, high))


def find_cuts(values: np.ndarray, phases: int, is_stain: bool = False) -> Cuts:
    """Half-way between modes, where a blurred interface lies. Unlike Otsu's cut, that ignores their sizes.

    `is_stain` if low values are a colour that varies in strength, so that they form a tail and no mode.
    """
    from scipy.signal import find_peaks
    from skimage.filters import threshold_otsu, threshold_triangle

    counts, edges = histogram(values)
    levels = (edges[1:] + edges[:-1]) / 2
    # A rare phase needs wider bins than a common one to stand out from chance.
    for smoothing in (2, 5, 10):
        smooth = np.pad(ndimage.gaussian_filter1d(counts.astype(float), smoothing), 1)
        peaks, found = find_peaks(np.log1p(smooth), prominence=LEAST_PROMINENCE)
        heights = smooth[peaks]
        # Neighbouring voxels are not independent, so the counts scatter more than Poisson's do.
        is_real = -np.expm1(-found["prominences"]) * heights > 10 * np.sqrt(heights / smoothing)
        peaks = peaks[is_real] - 1
        if len(peaks) >= phases:
            break
    modes = levels[peaks].tolist()
    if len(modes) >= phases:
        options = itertools.combinations(itertools.pairwise(modes), phases - 1) if len(modes) < 12 else ()
        middles = [[(a + b) / 2 for a, b in pairs] for pairs in options]
        if middles:
            return Cuts(max(middles, key=lambda cuts: _variance_between(counts, levels, cuts)), modes)
    if np.count_nonzero(counts) < phases:
        return Cuts(levels[-1:].tolist(), modes)
    if phases > 2:
        return Cuts(multi_otsu(counts, levels, phases), modes)
    if is_stain:
        return Cuts([float(threshold_triangle(values[values <= levels[smooth.argmax() - 1]], 64))], modes)
    cut = float(threshold_otsu(hist=(counts, levels)))
    # Where the second phase is rare, Otsu's method halves the one mode, which explains 2 / π of the variance.
    centred = levels - np.average(levels, weights=counts)
    explained = _variance_between(counts, centred, [cut + centred[0] - levels[0]]) / (counts @ centred**2)
    halves_a_mode = explained < 0.7 and np.interp(cut, levels, smooth[1:-1]) > 0.3 * smooth.max()
    mode = levels[smooth.argmax() - 1]
    gaps = values - mode
    rare = _tail(gaps) if halves_a_mode else gaps[(values > cut) == (cut > mode)]
    is_rare = 0 < len(rare) < BALANCED * len(values)
    # Features that are blurred reach their phase's own level only at their middles.
    half_way = mode + np.sign(rare[0]) * np.quantile(np.abs(rare), 0.85) / 2 if is_rare else cut
    return Cuts([float(half_way)], modes)


def multi_otsu(counts: np.ndarray, levels: np.ndarray, phases: int) -> list[float]:
    """The last level of each phase but the brightest. By dynamic programming, since scikit-image's search
    takes hours for six phases."""
    weights, sums = (np.append(0, moment.cumsum()) for moment in (counts, counts * (levels - levels.mean())))
    sizes = weights - weights[:, None]  # Of the phase from one bin up to another.
    gains = np.where(sizes > 0, (sums - sums[:, None]) ** 2 / np.maximum(sizes, 1e-30), -np.inf)
    best, starts = gains[0], []
    for _ in range(phases - 1):
        starts.append((best[:, None] + gains).argmax(axis=0))
        best = (best[:, None] + gains).max(axis=0)
    ends = itertools.accumulate(reversed(starts), lambda end, start: start[end], initial=len(levels))
    return sorted(float(levels[end - 1]) for end in [*ends][1:])


def _variance_between(counts: np.ndarray, levels: np.ndarray, thresholds: list[float]) -> float:
    labels = np.digitize(levels, thresholds)
    return float(
        np.sum(np.bincount(labels, counts * levels) ** 2 / np.maximum(np.bincount(labels, counts), 1))
    )


def _tail(gaps: np.ndarray) -> np.ndarray:
    """Those of the `gaps` from the mode that noise cannot explain, on the side that has more."""
    limit = 5 * 1.48 * np.median(np.abs(gaps))
    tail = max((gaps[gaps < -limit], gaps[gaps > limit]), key=len)
    return tail if len(tail) > 2e-4 * len(gaps) else tail[:0]
