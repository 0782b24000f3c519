"""Cutting a grey image into phases, with an account of how."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from recon.config import ReadOptions
from recon.errors import ReconError
from recon.image import grey
from recon.image.doubt import LooseCuts, histogram_of
from recon.image.microstructure import Doubt, Histogram, Microstructure, Segmentation
from recon.image.modes import find_cuts, multi_otsu

MAJOR_SHARE = 0.04  # A mode with less of the image is no phase of its own, unless it is asked for.
SHOWN_SIDE = 1100


def cut_grey(image: Microstructure, options: ReadOptions, colours: np.ndarray | None) -> Microstructure:
    count, is_automatic = options.phases or 2, options.threshold is None
    if len(image.excerpt.values) < count and not isinstance(options.threshold, tuple):
        raise ReconError(f"{image.name} has too few grey levels for {count} phases. Check it.")
    may_flatten = is_automatic and colours is None
    width = options.denoise if is_automatic else options.denoise or 0
    plan, values = grey.prepared(
        image, count, width, options.flatten if may_flatten else bool(options.flatten)
    )
    is_plain, doubts = not (plan.width or plan.light), []
    if isinstance(options.threshold, tuple):
        cuts, how = sorted(options.threshold), ""
    elif options.threshold == "otsu":
        is_listed = not image.is_lazy or image.dtype.itemsize <= 2
        cuts, how = (
            otsu(image if is_plain and is_listed else Microstructure(values[None]), count),
            " by Otsu's method",
        )
    else:
        cuts, modes = find_cuts(values, count, is_stain=colours is not None)
        if may_flatten and not options.phases and (major := _large_modes(values, modes)) > count:
            return cut_grey(image, options.model_copy(update={"phases": major}), colours)
        how, doubts = ", between its modes,", _doubts(image.name, values, cuts, modes, count)
        how *= len(modes) >= count
    steps = [f"smoothed over {plan.width:g} voxels (read.denoise)"] * bool(plan.width)
    steps += ["corrected for uneven light or beam hardening (read.flatten)"] * bool(plan.light)
    listed, first = ", ".join(f"{value:g}" for value in cuts), "dark" if colours is None else "the colour"
    account = (
        f"is {', '.join(steps)}{' and ' * bool(steps)}cut at {listed}{how} into phases 0 ({first}) to "
        f"{len(cuts)}. read.threshold or read.phases changes that."
    )
    result = cut(image, cuts) if is_plain else image.filtered(partial(plan.labels, cuts), plan.reach)
    picture, counted = image if colours is None else colours, histogram_of(values, cuts)
    loose = LooseCuts(plan, np.array(cuts), counted.leeways)
    doubt = Doubt(*(partial(image.filtered, each, plan.reach) for each in (loose.doubt, loose.rival)))
    return recorded(result.changed(doubt=doubt), picture, account, doubts, counted)


def recorded(
    result: Microstructure,
    picture: Microstructure | np.ndarray,
    account: str,
    doubts: Sequence[str] = (),
    counted: Histogram | None = None,
) -> Microstructure:
    """`result` with what the report shows of its making."""
    middle = (result.shape[0] // 2,) if result.ndim == 3 else ()
    shown: Any = (*middle, *[slice(None, None, -(-max(result.shape[-2:]) // SHOWN_SIDE))] * 2)
    labels = result[shown]
    inside = np.broadcast_to(True if labels.inside is None else labels.inside, labels.shape)
    planes = np.array(picture[shown]), np.array(labels), np.array(inside)
    return result.changed(segmentation=Segmentation(*planes, account, doubts, counted))


def _large_modes(values: np.ndarray, modes: list[float]) -> int:
    """Only what is near a mode counts, since blurred interfaces make low, wide ones between the phases."""
    gaps = np.diff(modes, prepend=-np.inf, append=np.inf)
    reaches = np.minimum(gaps[1:], gaps[:-1]) / 4
    return sum(
        float(np.mean(np.abs(values - mode) < reach)) > MAJOR_SHARE
        for mode, reach in zip(modes, reaches, strict=True)
    )


def _doubts(name: str, values: np.ndarray, cuts: list[float], modes: list[float], count: int) -> list[str]:
    listed = ",".join(f"{value:g}" for value in cuts)
    if len(modes) < count:
        return [
            f"The histogram of {name} has no {'two' if count == 2 else count} modes, so the cut at {listed} "
            "is a guess, and so are the fractions. Look at the report's outline, and set read.threshold."
        ]
    if (major := _large_modes(values, modes)) > count:
        return [
            f"The histogram of {name} has {major} large modes, and it is cut into {count} phases, at "
            f"{listed}. Check that with read.phases={major}, or set read.threshold."
        ]
    return []


def otsu(image: Microstructure, phases: int = 2) -> list[float]:
    from skimage.filters import threshold_otsu

    counts, levels = image.counts, image.values.astype(float)
    if len(levels) < phases:
        raise ReconError(f"{image.name} has too few grey levels for {phases} phases. Check it.")
    if len(levels) > 256:
        counts, edges = np.histogram(levels, 256, weights=counts)
        levels = edges[1:]
    if phases == 2:
        return [float(threshold_otsu(hist=(counts, levels)))]
    return multi_otsu(counts, levels, phases)


def cut(image: Microstructure, thresholds: Sequence[float]) -> Microstructure:
    """Phase k holds the voxels above k of the `thresholds`."""
    return image.mapped(partial(grey.labels_between, thresholds))
