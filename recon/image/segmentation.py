"""Deciding what an image's values mean, and turning them into phases."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np

from recon.config import ReadOptions
from recon.errors import ReconError, warn
from recon.image.lazy import LazyMicrostructure
from recon.image.lazy_outside import box_inside, in_box
from recon.image.microstructure import Microstructure, number, phase_index
from recon.image.outside import without_surroundings
from recon.image.thresholds import cut, cut_grey, otsu
from recon.progress import log

FEW_PHASES = 8
MOST_PHASES = 32
STRAY_SHARE, STRAY_COUNT = 2e-4, 50  # A value rarer than both is a slip, not a phase.
LEAST_INSPECTED = 4000  # Voxels. The box inside is smaller if the outside is scattered.
INSPECTED_SIDE = {2: 2048, 3: 160}


def kind_of(image: Microstructure) -> Literal["phases", "objects", "grains", "grey"]:
    """Labels are constant over regions, and a grey level seldom repeats in the next voxel."""
    image = image.excerpt
    if (~_strays(image)).sum() <= FEW_PHASES:
        return "phases"
    from skimage.measure import label

    half, box = INSPECTED_SIDE[image.ndim] // 2, image.largest_box()
    box = box if box.size > LEAST_INSPECTED else image
    centre = np.asarray(box)[tuple(slice(max(n // 2 - half, 0), n // 2 + half) for n in box.shape)]
    values, places = np.unique(centre, return_inverse=True)
    repeats = places[..., 1:] == places[..., :-1]
    persistence = np.bincount(places[..., 1:][repeats], minlength=len(values))
    if np.median(persistence / np.bincount(places.ravel())) < 0.5:
        return "grey"
    one_region_each = label(places + 1).max() <= 3 * len(values)
    lines = [np.moveaxis(places, axis, 0) for axis in range(places.ndim)]
    left, right = np.hstack([np.stack([own[:-1], own[1:]])[:, own[:-1] != own[1:]] for own in lines])
    # Objects border on a background. Grains border on each other, and their numbers are in no order.
    has_background = values[0] == 0 and np.mean((left == 0) | (right == 0)) > 0.25
    if one_region_each and not has_background and len(left) and np.mean(np.abs(left - right) > 2) > 0.5:
        return "grains"
    if image.values[0] == 0 and (one_region_each or len(image.values) > MOST_PHASES):
        return "objects"
    return "phases" if len(image.values) <= MOST_PHASES else "grey"


def as_phases(image: Microstructure, options: ReadOptions) -> Microstructure:
    """The image as a few phases. What was decided is logged, with the key that changes it."""
    if image.provenance.is_segmented:
        return joined(image, options.join, is_strict=False)
    if options.threshold == "none" and len(image.values) > 255:
        raise ReconError(
            f"{image.name} has {len(image.values)} values, too many to be phases. "
            "Leave read.threshold out, or give it a number."
        )
    phases = image if options.threshold == "none" else _phases_of(image, options)
    if len(phases.values) == 1 and not options.join:
        warn(f"{image.name} is blank: it has one phase only. Check the file, read.threshold and read.region.")
    return joined(phases, options.join).changed(is_segmented=True)


def _phases_of(image: Microstructure, options: ReadOptions) -> Microstructure:
    kind = kind_of(image)
    if kind == "grey" or asks_for_a_cut(options):
        return thresholded(image, options)
    if options.denoise or options.flatten:
        warn(f"read.denoise and read.flatten have no effect: {image.name} is no grey image.")
    if kind == "grains":
        from skimage.segmentation import find_boundaries

        warn(
            f"{image.name} is a map of {len(image.values)} grains, whose numbers are no grey levels and no "
            "phases. Phase 1 is their boundaries, and 0 the rest. Give a map of phases instead, or take each "
            "grain as one with read.threshold=none."
        )
        return image.changed(find_boundaries(np.searchsorted(image.values, image)).view(np.uint8))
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


def asks_for_a_cut(options: ReadOptions) -> bool:
    return options.threshold not in (None, "none") or (options.phases is not None and not options.threshold)


def joined(image: Microstructure, values: Sequence[float] | None, is_strict: bool = True) -> Microstructure:
    """With all of `values` stored as the first. If `is_strict`, the image must hold them all."""
    for value in values or () if is_strict else ():
        phase_index(image.values, image.fractions, value)
    if not values or not np.isin(values[1:], image.values).any():
        return image
    return image.mapped(partial(joined_values, values=values))


def joined_values(data: np.ndarray, values: Sequence[float] | None) -> np.ndarray:
    return np.where(np.isin(data, values), data.dtype.type(values[0]), data) if values else data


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


def thresholded(
    image: Microstructure, options: ReadOptions, colours: np.ndarray | None = None
) -> Microstructure:
    """Cut at `read.threshold`, or between the modes into `read.phases` phases.

    `colours` is the picture (y, x, 3) if the image's values are distances from a colour.
    """
    if not isinstance(options.threshold, tuple) and kind_of(image) == "grains":
        raise ReconError(
            f"{image.name} is a map of grains, whose numbers are no grey levels. Leave read.threshold and "
            "read.phases out."
        )
    result = cut_grey(image, options, colours)
    # Air that is noisy can be told from pores only once the image is cut, and it has then biased the cut.
    looks_for_air = options.outside is None and options.threshold != "otsu"
    if isinstance(image, LazyMicrostructure) and isinstance(result, LazyMicrostructure):
        if looks_for_air and (box := box_inside(result, None)):
            result = cut_grey(in_box(image, box), options, colours)
    elif looks_for_air:
        core = without_surroundings(result)
        if core is not result:
            result = cut_grey(image.changed(inside=core.inside), options, colours)
    if record := result.provenance.segmentation:
        log.info("%s %s", image.name, record.account)
        for doubt in record.doubts:
            warn(doubt)
    return result


def denoised(image: Microstructure) -> Microstructure:
    """After a median filter three voxels wide."""
    from scipy.ndimage import median_filter

    return image.changed(median_filter(np.nan_to_num(np.asarray(image)), 3))


def unblurred(image: Microstructure) -> Microstructure:
    """Two phases that lossy compression has smeared, restored. A true grey picture is left."""
    levels, counts = image.values.astype(float), image.counts
    if len(levels) <= 2:
        return image
    dark = levels <= otsu(image)[0]
    peaks = [np.flatnonzero(side)[counts[side].argmax()] for side in (dark, ~dark)]
    distance = np.abs(levels[:, None] - levels[peaks]).min(axis=1)
    if counts[distance < 0.1 * np.ptp(levels[peaks])].sum() < 0.9 * counts.sum():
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
    if image.is_lazy:
        return cut(image, midpoints.tolist()).mapped(values.take)
    labels = np.asarray(cut(image, midpoints.tolist()))
    snapped = Microstructure.from_labels(labels, values, image.voxel_size, image.name)
    snapped.inside, snapped.provenance = image.inside, image.provenance
    return snapped


def warn_of_guessed_unit(image: Microstructure, what: str) -> list[str]:
    """Say that `what` depends on a unit that the file does not give. Gives the warning, if there is one."""
    if not (image.provenance.is_unit_guessed and image.voxel_size):
        return []
    doubt = (
        f"{image.name} gives its spacing of {image.voxel_size[-1]:g} without a unit, and µm are assumed for "
        f"{what}. State the unit with read.unit."
    )
    warn(doubt)
    return [doubt]
