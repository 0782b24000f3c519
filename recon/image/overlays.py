"""What an instrument has drawn into a picture: a data bar, or a scale bar."""

import numpy as np
from scipy import ndimage

from recon.image.blocks import Window
from recon.image.kinds import FEW_PHASES

TALLEST_BAR, LOWEST_BAR = 0.3, 6  # Of a data bar: a share of the rows, and rows.
SHORTEST_SCALE, MOST_SCALES = 24, 3  # In pixels. A picture with more bars is made of them.
LETTERING = 0.07  # Its height beside a scale bar, as a share of the picture's.
LEAST_CLUSTERS = 10  # In a segmented picture with fewer, a rectangle may well be a feature.


def picture_rows(picture: np.ndarray, tolerance: float) -> slice:
    """The rows of a grey (y, x) picture without its data bar, at the bottom or at the top.

    A picture is noisy. A bar starts abruptly with an even row, and is even but for its lettering.
    """
    if min(picture.shape) < 8 * LOWEST_BAR or len(np.unique(picture[::7, ::7])) <= FEW_PHASES:
        return slice(0, len(picture))
    even = np.mean(np.abs(np.diff(picture.astype(np.float32), axis=1)) <= tolerance, axis=1)
    return slice(_bar_height(even[::-1]), len(even) - _bar_height(even))


def _bar_height(even: np.ndarray) -> int:
    """At the end of the rows, of which `even` has the share of the neighbours that are equal."""
    default = float(np.median(even))
    level = (1 + default) / 2
    for height in range(int(TALLEST_BAR * len(even)), LOWEST_BAR - 1, -1) if default < 0.6 else ():
        bar, above = even[-height:], even[-height - 4 : -height]
        if (
            bar[0] > 0.9
            and np.median(above) < level - 0.1
            and bar.mean() > level
            and np.quantile(bar, 0.1) > min(default + 0.1, 0.4)
        ):
            return height
    return 0


def scale_bars(picture: np.ndarray, is_lossy: bool) -> list[Window]:
    """The boxes that scale bars take up in a grey (y, x) picture, with their lettering and their ground.

    A bar, or its ground, is a rectangle of one value near the top or the bottom.
    """
    height, width = picture.shape
    if min(height, width) < 3 * SHORTEST_SCALE:
        return []
    is_segmented = len(np.unique(picture[::3, ::3])) <= FEW_PHASES
    if is_lossy:  # Compression leaves black and white only near their values.
        ripple = 0.1 * (float(picture.max()) - float(picture.min()))
        masks = [picture <= picture.min() + ripple, picture >= picture.max() - ripple]
    else:
        is_flat = (picture[1:, 2:] == picture[:-1, :-2]) & (picture[1:, 2:] == picture[1:, 1:-1])
        levels, counts = np.unique(picture[1:, 2:][is_flat], return_counts=True)
        masks = [picture == level for level in levels[np.argsort(-counts)[:FEW_PHASES]]]
    found = []
    for mask in masks:
        bars = _rectangles(mask, max(SHORTEST_SCALE, width // 40))
        for bar in bars if len(bars) <= MOST_SCALES else ():
            box, is_unique_value = _with_lettering(mask, bar)
            is_at_rim = abs((bar[0].start + bar[0].stop) / height - 1) > 0.5
            if is_at_rim and (not is_segmented or _is_no_feature(masks, mask, bar, is_unique_value)):
                found.append(box)
    return found


def _rectangles(mask: np.ndarray, length: int) -> list[Window]:
    """Those that lie flat, are less than half as wide as the picture, and have straight long sides."""
    runs = ndimage.maximum_filter(
        ndimage.minimum_filter(mask, (3, length | 1), mode="constant"), (3, length | 1)
    )
    found: list[tuple[slice, ...]] = []
    for rows, columns in ndimage.find_objects(ndimage.label(runs)[0]):
        strip = np.pad(mask[:, columns].mean(axis=1), 1)  # Row k is at k + 1.
        is_straight = (
            strip[[rows.start + 1, rows.stop]].min() > 0.9 > 0.5 > strip[[rows.start, rows.stop + 1]].max()
        )
        if is_straight and rows.stop - rows.start <= columns.stop - columns.start < mask.shape[1] / 2:
            found += [(rows, columns)]
    return found


def _with_lettering(mask: np.ndarray, bar: Window) -> tuple[Window, bool]:
    """Its box, and whether the bar's value is found nowhere else. Then the lettering can be told by that."""
    margin = round(LETTERING * len(mask))
    near = _grown(bar, (2 * margin, bar[1].stop - bar[1].start))
    if mask[near].sum() < 0.9 * mask.sum():
        return _grown(bar, (margin, margin)), False
    drawn = np.zeros(mask.shape, np.uint8)
    drawn[near] = mask[near]
    (box,) = ndimage.find_objects(drawn)
    # Thin, smoothed letters hardly reach their ink's value.
    return _grown(box, (3, 3) if drawn.sum() > 1.05 * mask[bar].size else (margin, margin)), True


def _is_no_feature(masks: list[np.ndarray], mask: np.ndarray, bar: Window, is_unique_value: bool) -> bool:
    is_alone = mask[_grown(bar, (1, 1))].sum() == mask[bar].size and mask[bar].all()
    is_slender = mask[bar].shape[1] >= 4 * mask[bar].shape[0]
    is_drawn = (is_unique_value and len(masks) > 2) or (is_alone and is_slender)
    return bool(is_drawn and sum(ndimage.label(mask)[1] for mask in masks) >= LEAST_CLUSTERS)


def _grown(box: Window, margins: tuple[int, int]) -> Window:
    return tuple(
        slice(max(part.start - margin, 0), part.stop + margin)
        for part, margin in zip(box, margins, strict=True)
    )
