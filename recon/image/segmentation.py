"""Deciding what an image's values mean, and turning them into phases."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from recon.config import ReadOptions
from recon.errors import ReconError
from recon.image.microstructure import Microstructure, number, phase_index
from recon.progress import log

FEW_PHASES = 8
MOST_PHASES = 32
STRAY_SHARE, STRAY_COUNT = 2e-4, 50  # A value rarer than both is a slip, not a phase.
INSPECTED_SIDE = {2: 2048, 3: 160}


def kind_of(image: Microstructure) -> Literal["phases", "objects", "grey"]:
    """Labels are constant over regions, and a grey level seldom repeats in the next voxel."""
    if (~_strays(image)).sum() <= FEW_PHASES:
        return "phases"
    from skimage.measure import label

    half = INSPECTED_SIDE[image.ndim] // 2
    centre = np.asarray(image)[tuple(slice(max(n // 2 - half, 0), n // 2 + half) for n in image.shape)]
    values, places = np.unique(centre, return_inverse=True)
    repeats = places[..., 1:] == places[..., :-1]
    persistence = np.bincount(places[..., 1:][repeats], minlength=len(values))
    if np.median(persistence / np.bincount(places.ravel())) < 0.5:
        return "grey"
    one_region_each = label(places + 1).max() <= 3 * len(values)
    if image.values[0] == 0 and (one_region_each or len(image.values) > MOST_PHASES):
        return "objects"
    return "phases" if len(image.values) <= MOST_PHASES else "grey"


def as_phases(image: Microstructure, options: ReadOptions) -> Microstructure:
    """The image as a few phases. What was decided is logged, with the key that changes it."""
    if options.threshold == "none":
        if len(image.values) > 255:
            raise ReconError(
                f"{image.name} has {len(image.values)} values, too many to be phases. "
                "Leave read.threshold out, or give it a number."
            )
        return image
    kind = kind_of(image)
    if kind == "grey":
        return thresholded(image, options)
    if kind == "objects":
        log.info(
            "%s labels %d objects: they are phase 1, and the background is 0. "
            "read.threshold changes that.", image.name, len(image.values) - 1,
        )  # fmt: skip
        return cut(image, [0])
    strays = _strays(image)
    if not strays.any():
        return image
    log.info(
        "%s has stray values (%s) in %d voxels, which join the nearest phase. "
        "read.threshold=none keeps them.",
        image.name, ", ".join(str(number(v)) for v in image.values[strays][:8]),
        image.counts[strays].sum(),
    )  # fmt: skip
    return _snapped(image, image.values[~strays])


def announce_phase(values: np.ndarray, fractions: np.ndarray, phase: float | None) -> int | float:
    """The stored value of the phase of interest. Says which it is, and how to change it."""
    place = phase_index(values, fractions, phase)
    others = [f"phase={number(v)}" for at, v in enumerate(values[:9]) if at != place]
    log.info(
        "The phase of interest is %s%s, with a fraction of %.4f.%s",
        number(values[place]),
        " (the least abundant)" if phase is None else "",
        fractions[place],
        f" Change it with {' or '.join(others)}." if others else "",
    )
    return number(values[place])


def thresholded(image: Microstructure, options: ReadOptions) -> Microstructure:
    """Cut at `read.threshold`, or by Otsu's method into `read.phases` phases."""
    stated = options.threshold if isinstance(options.threshold, tuple) else None
    cuts = sorted(stated) if stated else otsu(image, options.phases or 2)
    log.info(
        "%s is cut at %s%s into phases 0 (dark) to %d. read.threshold or read.phases changes that.",
        image.name, ", ".join(f"{value:g}" for value in cuts),
        "" if stated else " (grey levels, by Otsu's method)", len(cuts),
    )  # fmt: skip
    return cut(image, cuts)


def otsu(image: Microstructure, phases: int = 2) -> list[float]:
    from skimage.filters import threshold_multiotsu, threshold_otsu

    counts, levels = image.counts, image.values.astype(float)
    if len(levels) < phases:
        raise ReconError(f"{image.name} has too few grey levels for {phases} phases. Check it.")
    if len(levels) > 256:
        counts, edges = np.histogram(levels, 256, weights=counts)
        levels = edges[1:]
    if phases == 2:
        return [float(threshold_otsu(hist=(counts, levels)))]
    # Multi-Otsu assumes evenly spaced levels.
    even, edges = np.histogram(levels, 256, weights=counts)
    return threshold_multiotsu(classes=phases, hist=(even / even.sum(), edges[1:])).tolist()


def cut(image: Microstructure, thresholds: Sequence[float]) -> Microstructure:
    """Phase k holds the voxels above k of the `thresholds`."""
    data, labels = np.asarray(image), np.zeros(image.shape, np.uint8)
    for threshold in thresholds:
        labels += data > threshold
    return Microstructure(labels, image.voxel_size, image.name)


def denoised(image: Microstructure) -> Microstructure:
    """After a median filter three voxels wide."""
    from scipy.ndimage import median_filter

    return Microstructure(median_filter(np.asarray(image), 3), image.voxel_size, image.name)


def unblurred(image: Microstructure) -> Microstructure:
    """Two phases that lossy compression has smeared, restored. A true grey picture is left."""
    levels, counts = image.values.astype(float), image.counts
    if len(levels) <= 2:
        return image
    dark = levels <= otsu(image)[0]
    peaks = [np.flatnonzero(side)[counts[side].argmax()] for side in (dark, ~dark)]
    distance = np.abs(levels[:, None] - levels[peaks]).min(axis=1)
    if counts[distance < 0.1 * np.ptp(levels[peaks])].sum() < 0.9 * image.size:
        return image
    log.info(
        "%s is two phases (%d and %d) that JPEG blurred into %d levels, now restored. "
        "read.threshold changes that.", image.name, *levels[peaks], len(levels),
    )  # fmt: skip
    return _snapped(image, image.values[peaks])


def _strays(image: Microstructure) -> np.ndarray:
    rare = image.counts <= min(STRAY_SHARE * image.size + (image.size >= 1000), STRAY_COUNT)
    is_slip = (~rare).sum() >= 2 and image.counts[rare].sum() <= 0.005 * image.size
    return rare & is_slip


def _snapped(image: Microstructure, values: np.ndarray) -> Microstructure:
    midpoints = (values[1:].astype(float) + values[:-1]) / 2
    labels = np.asarray(cut(image, midpoints.tolist()))
    return Microstructure.from_labels(labels, values, image.voxel_size, image.name)
