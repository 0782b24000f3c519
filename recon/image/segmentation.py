"""Deciding what an image's values mean, and turning them into phases."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from recon.config import ReadOptions
from recon.errors import ReconError, warn
from recon.image.kinds import kind_of, strays
from recon.image.microstructure import Microstructure, number, phase_index
from recon.image.thresholds import cut, cut_grey
from recon.progress import log

JPEG_PHASES, JPEG_RIPPLE = 8, 0.1  # The ripple is a share of the range.
SPIKES = 0.2  # The share of the voxels that compression leaves at exactly their phase's value.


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


def as_phases_like(image: Microstructure, model: Microstructure, options: ReadOptions) -> Microstructure:
    """A grey image gets its own thresholds, but as many as `model` got, so that their phases match."""
    if (
        (cuts := model.provenance.cuts)
        and not (options.threshold or image.provenance.is_segmented)
        and kind_of(image) == "grey"
    ):
        options = options.model_copy(update={"phases": len(cuts) + 1})
    return as_phases(image, options)


def all_as_phases(images: Sequence[Microstructure], options: ReadOptions) -> list[Microstructure]:
    first = as_phases(images[0], options)
    return [first, *(as_phases_like(image, first, options) for image in images[1:])]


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
            "phases. Phase 1 is their boundaries, and 0 the rest. `recon describe` measures the "
            "grains. read.threshold=none takes each as a phase."
        )
        grains = image.changed(np.searchsorted(image.values, image).astype(np.int32) + 1)
        return image.changed(
            find_boundaries(np.asarray(grains)).view(np.uint8), objects=grains, grains=image.values
        )
    if kind == "objects":
        log.info(
            "%s labels %d objects: they are phase 1, and the background is 0. "
            "read.threshold=none takes each as a phase.", image.name, len(image.values) - 1,
        )  # fmt: skip
        return cut(image, [0]).changed(objects=image)
    is_stray = strays(image)
    if not is_stray.any():
        return image
    log.info(
        "%s has stray values (%s) in %d voxels, which join the nearest phase. "
        "read.threshold=none keeps them.",
        image.name, ", ".join(str(number(v)) for v in image.values[is_stray][:8]),
        image.counts[is_stray].sum(),
    )  # fmt: skip
    return _snapped(image, image.values[~is_stray])


def asks_for_a_cut(options: ReadOptions) -> bool:
    is_counted = options.phases is not None and not options.threshold
    return options.threshold not in (None, "none") or is_counted or options.segmenter is not None


def joined(image: Microstructure, values: Sequence[float] | None, is_strict: bool = True) -> Microstructure:
    """With all of `values` stored as the first. If `is_strict`, the image must hold them all."""
    for value in values or () if is_strict else ():
        phase_index(image.values, value)
    if not values or not np.isin(values[1:], image.values).any():
        return image
    result = image.mapped(join := partial(joined_values, values=values))
    if doubt := image.provenance.doubt:
        result = result.changed(doubt=doubt._replace(rival=partial(_mapped, doubt.rival, join)))
    return result


def _mapped(
    make: Callable[[], Microstructure], function: Callable[[np.ndarray], np.ndarray]
) -> Microstructure:
    return make().mapped(function)


def joined_values(data: np.ndarray, values: Sequence[float] | None) -> np.ndarray:
    return np.where(np.isin(data, values), data.dtype.type(values[0]), data) if values else data


def thresholded(
    image: Microstructure, options: ReadOptions, colours: np.ndarray | None = None
) -> Microstructure:
    """By `read.segmenter`, or cut at `read.threshold`, or between the modes into `read.phases` phases.

    `colours` is the picture (y, x, 3) if the image's values are distances from a colour.
    """
    if options.segmenter:
        from recon.image.strokes.segmenter import Segmenter

        result = Segmenter.load(options.segmenter).segmented(image, options.outside is not None)
    elif not isinstance(options.threshold, tuple) and kind_of(image) == "grains":
        raise ReconError(
            f"{image.name} is a map of grains, whose numbers are no grey levels. Leave read.threshold and "
            "read.phases out."
        )
    else:
        result = cut_grey(image, options, colours)
    if record := result.provenance.segmentation:
        log.info("%s %s", image.name, record.account)
        for doubt in record.doubts:
            warn(doubt)
    return result


def unblurred(image: Microstructure) -> Microstructure:
    """A few phases that lossy compression has smeared, restored. A true grey picture is left."""
    levels, counts = image.values.astype(float), image.counts
    if len(levels) <= 2:
        return image
    reach, peaks, left = JPEG_RIPPLE * np.ptp(levels), list[int](), counts
    while len(peaks) < JPEG_PHASES and left.max() > 0:
        near = np.abs(levels - levels[left.argmax()]) < reach
        # A phase is a spike, in regions of its own. The ringing around other phases is neither.
        if len(peaks) > 1 and not _has_regions(image, levels[near & (left > 0)]):
            break
        peaks.append(int(left.argmax()))
        left = left * ~near
    if len(peaks) < 2 or left.sum() > 0.1 * counts.sum() or counts[peaks].sum() < SPIKES * counts.sum():
        return image
    values = image.values[sorted(peaks)]
    log.info(
        "%s is %d phases (%s) that JPEG blurred into %d levels, now restored. read.threshold changes that.",
        image.name, len(values), ", ".join(map(str, values)), len(levels),
    )  # fmt: skip
    return _snapped(image, values)


def _has_regions(image: Microstructure, levels: np.ndarray) -> bool:
    mask = np.isin(image, levels)
    return bool(ndimage.minimum_filter(mask, 3, axes=(-2, -1)).sum() > 0.05 * mask.sum())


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
