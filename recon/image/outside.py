"""Marking the voxels that are no part of the specimen, in an image in memory or on disk."""

from collections.abc import Callable
from functools import partial

import numpy as np

from recon.errors import ReconError, by
from recon.image import blocks
from recon.image.blocks import Window
from recon.image.boxes import largest_box
from recon.image.hull import Hull
from recon.image.kinds import FEW_PHASES
from recon.image.lazy import LazyMicrostructure, Outline
from recon.image.microstructure import Microstructure, axis_names, number
from recon.image.overlays import scale_bars
from recon.image.specimen import Layers, Specimen, find_specimen
from recon.progress import log

SIDES = 256  # Of the polygon that stands for a circle.


def without_surroundings(image: Microstructure, is_certain: bool = False) -> Microstructure:
    """With all around the specimen as outside. If that `is_certain` and none is found, it is a cylinder."""
    if found := find_specimen(image, is_certain):
        log.info(
            "%s has surroundings, which are outside and count nowhere. read.outside=none keeps them.",
            image.name,
        )
    elif is_certain:
        found = Specimen(_inscribed_cylinder(image))
    elif not (image.is_lazy and image.dtype.kind == "f" and not Layers.of(image).inside.all()):
        return image
    return within(image, found or Specimen(None))


def within(image: Microstructure, specimen: Specimen) -> Microstructure:
    """With all but `specimen` as outside. NaN always is."""
    if not isinstance(image, LazyMicrostructure):
        whole = blocks.at_corner([0] * image.ndim, image.shape)
        return image.changed(inside=_inside(specimen, lambda _: np.asarray(image), False, whole))
    layers = Layers.of(image)
    inside = layers.inside & (layers.values != specimen.marker)
    inside = inside & specimen.hull.at(layers.grid) if specimen.hull else inside
    box = tuple(
        slice(int(places[part.start]), int(places[part.stop - 1]) + 1)
        for places, part in zip(layers.grid, largest_box(inside), strict=True)
    )
    return image.within(Outline(partial(_inside, specimen, image.load, image.dtype.kind == "f"), box))


def _inside(
    specimen: Specimen, load: Callable[[Window], np.ndarray], may_be_nan: bool, window: Window
) -> np.ndarray:
    inside = specimen.hull.mask(window) if specimen.hull else np.broadcast_to(True, blocks.sides_of(window))
    if specimen.marker is None and not may_be_nan:
        return inside
    data = load(window)
    return np.asarray(inside & (data == data) & (data != specimen.marker))


def without_scale_bars(image: Microstructure, colours: np.ndarray | None, is_lossy: bool) -> Microstructure:
    """`colours` is the picture, if the image was made from one. A grey stack may have a bar in each slice."""
    if image.is_lazy or min(image.shape) == 1:
        return image
    data = np.asarray(image) if colours is None else colours.mean(axis=-1)
    planes = [data] if image.ndim == 2 else data[[0, len(data) // 2, -1]]
    if image.ndim == 3 and len(np.unique(planes[0][::7, ::7])) <= FEW_PHASES:
        return image
    boxes = scale_bars(planes[0], is_lossy)
    if not boxes or not all(scale_bars(plane, is_lossy) for plane in planes[1:]):
        return image
    inside = np.ones(image.shape[-2:], bool)
    for box in boxes:
        inside[box] = False
    log.info(
        "%s has a scale bar, which is outside and counts nowhere. read.outside=none keeps it.", image.name
    )
    return image.changed(inside=inside)


def _inscribed_cylinder(image: Microstructure) -> Hull:
    """About the axis whose cross-section is nearest to a square."""
    shape = np.array(image.shape)
    across = min(
        (np.delete(range(3), axis) for axis in range(3)) if image.ndim == 3 else [np.arange(2)],
        key=lambda axes: shape[axes].max() / shape[axes].min(),
    )
    names = " and ".join(axis_names(image.ndim)[axis] for axis in across)
    log.info("%s: the inside is the circle in %s that touches its sides.", image.name, names)
    angles, normals = np.arange(SIDES) * (2 * np.pi / SIDES), np.zeros((SIDES, image.ndim))
    normals[:, across] = np.column_stack([np.cos(angles), np.sin(angles)])
    return Hull(normals, normals @ (shape - 1) / 2 + shape[across].min() / 2)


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
