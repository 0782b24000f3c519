"""What an image's values are: phases, numbers of objects or of grains, or grey levels."""

from typing import Literal

import numpy as np
from scipy import ndimage

from recon.image import blocks
from recon.image.microstructure import Microstructure

FEW_PHASES, MOST_PHASES = 8, 32
LEAST_OBJECTS = 3
STRAY_SHARE, STRAY_COUNT = 2e-4, 50  # A value rarer than both is a slip, not a phase.
LEAST_INSPECTED = 4000  # Voxels. The box inside is smaller if the outside is scattered.
INSPECTED_SIDE = {2: 2048, 3: 160}


def kind_of(image: Microstructure) -> Literal["phases", "objects", "grains", "grey"]:
    """Labels are constant over regions, and in no order. A grey level is seldom that of the next voxel, or
    else it is near those of the regions around it, as in an enlarged picture."""
    image = image.excerpt
    if (~strays(image)).sum() <= FEW_PHASES:
        return "objects" if _are_few_objects(image) else "phases"
    from skimage.measure import label

    box = image.largest_box()
    box = box if box.size > LEAST_INSPECTED else image
    centre = np.asarray(box)[blocks.middle(box.shape, [INSPECTED_SIDE[box.ndim]] * box.ndim)]
    values, places = np.unique(centre, return_inverse=True)
    repeats = places[..., 1:] == places[..., :-1]
    persistence = np.bincount(places[..., 1:][repeats], minlength=len(values))
    if np.median(persistence / np.bincount(places.ravel())) < 0.5:
        return "grey"
    one_region_each = label(places + 1).max() <= 3 * len(values)
    lines = [np.moveaxis(places, axis, 0) for axis in range(places.ndim)]
    left, right = np.hstack([np.stack([line[:-1], line[1:]])[:, line[:-1] != line[1:]] for line in lines])
    steps = np.abs(left - right) if len(left) else np.zeros(1)
    # Objects border on a background. Grains border on each other.
    has_background = values[0] == 0 and len(left) and np.mean((left == 0) | (right == 0)) > 0.25
    if one_region_each and not has_background and np.mean(steps > 2) > 0.5:
        return "grains"
    if not one_region_each and np.median(steps) < 0.15 * len(values):
        return "grey"
    if image.values[0] == 0 and (one_region_each or (has_background and len(image.values) > MOST_PHASES)):
        return "objects"
    return "phases" if len(image.values) <= MOST_PHASES else "grey"


def _are_few_objects(image: Microstructure) -> bool:
    """Whether each of the values 1, 2, 3… is one region that lies on a background of 0, and is no layer."""
    count = len(image.values) - 1
    if count < LEAST_OBJECTS or not np.array_equal(image.values, range(count + 1)):
        return False
    labels = np.asarray(image).astype(np.uint8)
    for value, box in enumerate(ndimage.find_objects(labels, count), 1):
        around = labels[tuple(slice(max(part.start - 1, 0), part.stop + 1) for part in box)]
        is_layer = (blocks.sides_of(box) == image.shape).sum() >= image.ndim - 1
        if is_layer or ndimage.label(around == value, np.ones((3,) * image.ndim))[1] > 1:
            return False
        if around[ndimage.binary_dilation(around == value)].all():
            return False
    return True


def strays(image: Microstructure) -> np.ndarray:
    """Which of its values are slips."""
    rare = image.counts <= min(STRAY_SHARE * image.size + (image.size >= 1000), STRAY_COUNT)
    is_slip = (~rare).sum() >= 2 and image.counts[rare].sum() <= 0.005 * image.size
    return np.asarray(rare & is_slip)
