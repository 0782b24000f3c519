"""Cutting a grey image into phases, with an account of how."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from recon.config import ReadOptions
from recon.errors import ReconError, warn
from recon.image import grey
from recon.image.microstructure import Microstructure, Segmentation
from recon.image.modes import find_cuts, histogram

MAJOR_SHARE = 0.05  # A mode with less of the image is no reason to ask for another phase.
SHOWN_SIDE = 1100


def cut_grey(whole: Microstructure, options: ReadOptions, colours: np.ndarray | None) -> Microstructure:
    """The cuts of a lazy image are chosen in its excerpt."""
    image = whole.excerpt
    if whole.is_lazy and options.flatten is not False:
        if options.flatten or options.threshold is None:
            warn(
                f"{whole.name} is too large to load, so uneven light and beam hardening are not corrected. "
                "Check the report, or load it with read.lazy=false. read.flatten=false silences this."
            )
        options = options.model_copy(update={"flatten": False})
    count, is_own = options.phases or 2, options.threshold is None
    if len(image.values) < count and not isinstance(options.threshold, tuple):
        raise ReconError(f"{image.name} has too few grey levels for {count} phases. Check it.")
    may_flatten = is_own and colours is None
    width = options.denoise if is_own else options.denoise or 0
    plan = grey.prepared(image, count, width, options.flatten if may_flatten else bool(options.flatten))
    values, is_plain, doubts = plan.sample()[0], not (plan.width or plan.light), []
    if isinstance(options.threshold, tuple):
        cuts, how = sorted(options.threshold), ""
    elif options.threshold == "otsu":
        cuts, how = otsu(image if is_plain else Microstructure(values[None]), count), " by Otsu's method"
    else:
        cuts, modes = find_cuts(values, count, is_stain=colours is not None)
        how, doubts = ", between its modes,", _doubts(image.name, values, cuts, modes, count)
        how *= len(modes) >= count
    steps = [f"smoothed over {plan.width:g} voxels (read.denoise)"] * bool(plan.width)
    steps += ["corrected for uneven light or beam hardening (read.flatten)"] * bool(plan.light)
    listed, first = ", ".join(f"{value:g}" for value in cuts), "dark" if colours is None else "the colour"
    account = (
        f"is {', '.join(steps)}{' and ' * bool(steps)}cut at {listed}{how} into phases 0 ({first}) to "
        f"{len(cuts)}. read.threshold or read.phases changes that."
    )
    result = cut(image, cuts) if is_plain else image.changed(plan.labels(cuts))
    result = recorded(
        result, np.asarray(image) if colours is None else colours, values, cuts, account, doubts
    )
    if not whole.is_lazy:
        return result
    labels = whole.mapped(partial(_labels, thresholds=cuts, width=plan.width), int(4 * plan.width + 0.5))
    return labels.changed(segmentation=result.provenance.segmentation)


def recorded(
    result: Microstructure,
    picture: np.ndarray,
    values: np.ndarray,
    cuts: Sequence[float],
    account: str,
    doubts: Sequence[str] = (),
) -> Microstructure:
    """`result` with what the report shows of its making. `values` are a sample of those that were cut."""
    middle = (len(picture) // 2,) if result.ndim == 3 else ()
    shown = (*middle, *[slice(None, None, -(-max(result.shape[-2:]) // SHOWN_SIDE))] * 2)
    inside = np.broadcast_to(True if result.inside is None else result.inside, result.shape)
    counts, levels = histogram(values)
    planes = (np.array(array[shown]) for array in (picture, np.asarray(result), inside))
    return result.changed(segmentation=Segmentation(*planes, levels, counts, cuts, account, doubts))  # type: ignore[call-arg,arg-type]


def _doubts(name: str, values: np.ndarray, cuts: list[float], modes: list[float], count: int) -> list[str]:
    listed = ",".join(f"{value:g}" for value in cuts)
    if len(modes) < count:
        return [
            f"The histogram of {name} has no {'two' if count == 2 else count} modes, so the cut at {listed} "
            "is a guess, and so are the fractions. Look at the report's outline, and set read.threshold."
        ]
    shares = np.bincount(np.digitize(values, np.convolve(modes, [0.5, 0.5], "valid"))) / len(values)
    if (major := np.count_nonzero(shares > MAJOR_SHARE)) > count:
        return [
            f"The histogram of {name} has {major} large modes, and it is cut into {count} phases, at "
            f"{listed}. Check that with read.phases={major}, or set read.threshold."
        ]
    return []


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
    return image.mapped(partial(_labels, thresholds=thresholds))


def _labels(data: np.ndarray, thresholds: Sequence[float], width: float = 0) -> np.ndarray:
    if width:
        data = ndimage.gaussian_filter(data.astype(np.float32), width, mode="nearest")
    labels = np.zeros(data.shape, np.uint8)
    for threshold in thresholds:
        labels += data > threshold
    return labels
