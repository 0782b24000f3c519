"""Finding the voxels that are no part of the specimen: around a round core, and in a data bar."""

import numpy as np
from scipy import ndimage

from recon.errors import ReconError, by
from recon.image.microstructure import Microstructure, axis_names, number
from recon.progress import log

LOOKED_AT_LAYERS = 64
UNIFORM_RIM = 0.95  # The share of the corners that has the value of the air.
LEAST_WIDTH = 16  # Of a core, in voxels.
LEAST_OUTSIDE = 0.03  # The share of a cross-section.
ROUNDNESS = 0.07  # The root mean square distance of a core's outline from a circle, over its radius.
# A core holds several features in a cross-section, and the air around it could have held several more.
LEAST_FEATURES, LEAST_MISSING_FEATURES = 4, 10
DILUTE = 0.7  # The share of a specimen that has the value of the air, above which its rim is in doubt.
HULL_MARGIN = 6  # Twice what chance gives. See `_is_emptier_than_chance`.
LEAST_KEPT, MOST_SPECKS = 0.4, 0.02  # Of the cross-section after peeling, and of the air.
MOST_LABELS = 8  # A picture with no more values is segmented, and an even band in it is a layer.
TALLEST_BAR, LOWEST_BAR = 0.3, 6  # A share of the rows, and rows.


def without_surroundings(image: Microstructure, is_certain: bool = False) -> Microstructure:
    """With the padding and the air around a round core as outside. `is_certain` that there is a core."""
    for _ in range(2):
        for axis in range(3 if image.ndim == 3 else 1):
            if (inside := core_along(image, axis, is_certain)) is not None:
                image, is_certain = image.changed(inside=inside), False
                log.info(
                    "%s is round%s: the %.0f %% around it are outside, and count nowhere. read.outside=none "
                    "keeps "
                    "them.",
                    image.name, f" about {'zyx'[axis]}" * (image.ndim == 3), 100 * _share_outside(image),
                )  # fmt: skip
                break
        else:
            break
    return _inscribed_cylinder(image) if is_certain else image


def _share_outside(image: Microstructure) -> float:
    return 0 if image.inside is None else 1 - np.count_nonzero(image.inside) / image.size


def _layers(array: np.ndarray, axis: int) -> np.ndarray:
    """Evenly spread cross-sections: (layers, rows, columns)."""
    stack = np.moveaxis(array, axis, 0) if array.ndim == 3 else array[None]
    return stack[:: -(-len(stack) // LOOKED_AT_LAYERS)]


def core_along(image: Microstructure, axis: int, is_certain: bool) -> np.ndarray | None:
    """The inside, if one value surrounds a round cross-section along `axis`."""
    data = np.asarray(image)
    layers = _layers(data, axis)
    if min(layers.shape[1:]) < LEAST_WIDTH:
        return None
    if image.inside is None:
        known, rim = np.ones(layers.shape[1:], bool), layers[:, [0, 0, -1, -1], [0, -1, 0, -1]]
    else:
        known = np.logical_and.reduce(_layers(image.inside, axis))
        rim = layers[:, known & ~ndimage.binary_erosion(known, border_value=1)]
    values, counts = np.unique(rim, return_counts=True)
    if not rim.size or counts.max() < UNIFORM_RIM * rim.size:
        return None

    from skimage.measure import label
    from skimage.morphology import convex_hull_image

    background = values[counts.argmax()]
    is_matter = (layers != background) & known
    footprint = _footprint(is_matter)
    if min(np.count_nonzero(footprint.any(axis=own)) for own in (0, 1)) < LEAST_WIDTH:
        return None
    disc = convex_hull_image(footprint, offset_coordinates=False) & known
    disc |= is_matter.any(axis=0) & ndimage.binary_dilation(disc, iterations=2)
    air = known & ~disc
    if air.sum() < LEAST_OUTSIDE * known.sum() or not (is_certain or _is_round(disc)):
        return None
    deep = ndimage.binary_erosion(disc, iterations=2, border_value=1)
    own_share = 1 - is_matter[:, deep].mean()
    if not is_certain and own_share > DILUTE and not _is_emptier_than_chance(is_matter, air, disc):
        return None
    features = [
        label(np.unique(layer * disc, return_inverse=True)[1].reshape(disc.shape) + 1).max()
        for layer in layers[:: -(-len(layers) // 8)]
    ]
    if not is_certain and (
        np.median(features) < LEAST_FEATURES
        or sum(features) * air.sum() / disc.sum() < LEAST_MISSING_FEATURES
    ):
        return None
    if not own_share:  # The value is kept for the outside.
        return data != background
    empty = 1 - is_matter.mean(axis=0)
    whole, disc = disc, _peeled(disc, empty)
    if not (is_certain or _is_even(disc, empty)):
        return None
    if not is_certain and (disc.sum() < LEAST_KEPT * whole.sum() or is_matter[:, air].mean() > MOST_SPECKS):
        return None  # A picture that fades out has no edge.
    return np.expand_dims(disc, axis) if data.ndim == 3 else disc


def _footprint(is_matter: np.ndarray) -> np.ndarray:
    """Where the layers have matter, but for a few specks in the air."""
    if len(is_matter) > 10:
        shares = is_matter.mean(axis=0)
        return shares > 0.12 * np.quantile(shares, 0.9)
    return ndimage.binary_opening(np.pad(is_matter.any(axis=0), 1, "edge"))[1:-1, 1:-1]


def _is_round(disc: np.ndarray) -> bool:
    """Whether its outline, as far as the image's border leaves it, is a circle."""
    points = np.argwhere(disc & ~ndimage.binary_erosion(disc, border_value=1)).astype(float)
    if len(points) < LEAST_WIDTH:
        return False
    design = np.column_stack([2 * points, np.ones(len(points))])
    centre = np.linalg.lstsq(design, (points**2).sum(axis=1))[0][:2]
    radii = np.linalg.norm(points - centre, axis=1)
    # The border may cut a circle along the axes, but never towards all four corners.
    sectors = np.round(np.arctan2(*(points - centre).T) / (np.pi / 8)) % 16
    return bool(radii.std() < ROUNDNESS * radii.mean() and np.isin((2, 6, 10, 14), sectors).all())


def _is_emptier_than_chance(is_matter: np.ndarray, air: np.ndarray, disc: np.ndarray) -> bool:
    """Whether `air` is more than the empty corners that scattered particles leave by chance.

    The convex hull of n points in a square misses the room of some 3 ln n of them. It ignores specks.
    """
    particles = sum(
        ndimage.label(ndimage.binary_opening(layer) & disc)[1]
        for layer in is_matter[:: -(-len(is_matter) // 8)]
    )
    return bool(particles * air.sum() / disc.sum() > HULL_MARGIN * np.log(particles + 1))


def _is_even(disc: np.ndarray, empty: np.ndarray) -> bool:
    """Whether a material fills the disc. A round object, such as a pipe or a cell, has rings of its own."""
    depth = ndimage.distance_transform_edt(disc)[disc]
    rings = np.array_split(empty[disc][np.argsort(depth, kind="stable")], 5)
    return len(depth) >= len(rings) and bool(np.ptp([ring.mean() for ring in rings]) < 0.5)


def _peeled(disc: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """Without the outer rings that are partly air, as at a rough core. They would bypass the pores."""
    depth = np.ceil(ndimage.distance_transform_edt(disc)).astype(int)
    shares = np.bincount(depth.ravel(), empty.ravel())[1:] / np.maximum(np.bincount(depth.ravel())[1:], 1)
    inner = shares[len(shares) // 3 : 2 * len(shares) // 3 + 1]
    air = (shares - inner.mean()) / (1 - inner.mean() + 1e-9)
    # A ring has some more pores by chance, so the peeling starts only at plenty of air.
    return depth > np.argmax(air < 0.05) if air[0] > 0.25 else disc


def _inscribed_cylinder(image: Microstructure) -> Microstructure:
    """About the axis whose cross-section is nearest to a square."""
    sections = (
        [np.delete(image.shape, axis) for axis in range(3)] if image.ndim == 3 else [np.array(image.shape)]
    )
    axis = int(np.argmin([sides.max() / sides.min() for sides in sections]))
    rows, columns = (np.arange(side) - (side - 1) / 2 for side in sections[axis])
    disc = np.hypot(rows[:, None], columns) <= sections[axis].min() / 2
    log.info(
        "%s: the inside is the cylinder about %s that touches its sides.", image.name, axis_names(3)[axis]
    )
    return image.changed(inside=np.expand_dims(disc, axis) if image.ndim == 3 else disc)


def inside_of_mask(mask: Microstructure, shape: tuple[int, ...]) -> np.ndarray:
    """Masks mark the specimen or the rest. The rest is the side that has most of the border, unless it is
    nearly all of the image."""
    if mask.shape not in (shape, shape[-2:]) or len(mask.values) != 2:
        raise ReconError(
            f"The mask {mask.name} is {by(mask.shape)} with {len(mask.values)} value(s). read.outside takes "
            f"one of {by(shape)}, or of one slice, with two values."
        )
    is_high = mask.mask(mask.values[1])
    border = np.mean([is_high.take((0, -1), axis).mean() for axis in (-2, -1)])
    outer = int(border > 0.5)
    outer = outer if mask.fractions[outer] < 0.8 else 1 - outer
    log.info(
        "The voxels that are %s in %s are outside (%.0f %%).",
        number(mask.values[outer]),
        mask.name,
        100 * mask.fractions[outer],
    )
    return is_high != outer


def picture_rows(picture: np.ndarray, tolerance: float) -> slice:
    """The rows of a grey (y, x) picture without its data bar, at the bottom or at the top.

    A picture is noisy. A bar starts abruptly with an even row, and is even but for its lettering.
    """
    if min(picture.shape) < 8 * LOWEST_BAR or len(np.unique(picture[::7, ::7])) <= MOST_LABELS:
        return slice(0, len(picture))
    even = np.mean(np.abs(np.diff(picture.astype(np.float32), axis=1)) <= tolerance, axis=1)
    return slice(_bar_height(even[::-1]), len(even) - _bar_height(even))


def _bar_height(even: np.ndarray) -> int:
    """At the end of the rows, of which `even` has the share of the neighbours that are equal."""
    usual = float(np.median(even))
    level = (1 + usual) / 2
    for height in range(int(TALLEST_BAR * len(even)), LOWEST_BAR - 1, -1) if usual < 0.6 else ():
        bar, above = even[-height:], even[-height - 4 : -height]
        if (
            bar[0] > 0.9
            and np.median(above) < level - 0.1
            and bar.mean() > level
            and np.quantile(bar, 0.1) > min(usual + 0.1, 0.4)
        ):
            return height
    return 0
