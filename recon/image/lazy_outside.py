"""The specimen of an image that stays on disk: the largest box inside, as some of its layers show it."""

from functools import partial

import numpy as np

from recon.errors import by
from recon.image.blocks import Window
from recon.image.boxes import largest_box
from recon.image.lazy import LazyMicrostructure, require_specimen
from recon.image.microstructure import Microstructure
from recon.image.outside import UNIFORM_RIM, core_along
from recon.progress import log

LAYERS = 16
SAFETY = 0.01  # Of the box's sides. The specimen may be narrower between the layers.


def box_inside(image: LazyMicrostructure, outside: float | str | None) -> Window | None:
    """`outside` is a stored value, `cylinder`, or None to look for a round core. None if all is specimen."""
    for axis in range(3 if image.ndim == 3 else 0):
        if (section := _section(image, axis, outside)) is not None and section.any():
            box = [
                _narrowed(part, side) for part, side in zip(largest_box(section), section.shape, strict=True)
            ]
            return (*box[:axis], slice(0, image.shape[axis]), *box[axis:])
    return None


def in_box(image: LazyMicrostructure, box: Window | None, marker: float | None = None) -> LazyMicrostructure:
    """Any NaN or `marker` that is met in the box later is an error, and never passes for a phase."""
    if box:
        image = image.view(box)
        log.info(
            "%s has an outside, and is too large to load. So the largest box inside is used, of %s. "
            "read.region or read.lazy=false changes that.", image.name, by(image.shape),
        )  # fmt: skip
    return (
        image if marker is None else image.mapped(partial(require_specimen, name=image.name, marker=marker))
    )


def _section(image: LazyMicrostructure, axis: int, outside: float | str | None) -> np.ndarray | None:
    """What is inside in all layers across `axis`. The corners are looked at first, since they are cheap."""
    places = np.unique(np.linspace(0, image.shape[axis] - 1, LAYERS).astype(int)).tolist()
    before = (slice(None),) * axis
    rim = np.array(
        [
            image[(*end[:axis], at, *end[axis:])]
            for at in places
            for end in ((0, 0), (0, -1), (-1, 0), (-1, -1))
        ]
    )
    marker = np.nan if np.isnan(rim.astype(float)).any() else outside
    if isinstance(marker, float | int):
        is_open = np.isnan(rim.astype(float)) | (rim == marker)
        if not is_open.all():
            return None
    elif outside is None and np.unique(rim, return_counts=True)[1].max() < UNIFORM_RIM * rim.size:
        return None
    if axis == 2:  # One such layer touches every page of a plain file, so all are read in one pass.
        step = max((image.shape[2] - 1) // (LAYERS - 1), 1)
        layers = np.moveaxis(np.asarray(image[:, :, ::step]), 2, 0)
    else:
        layers = np.stack([np.asarray(image[(*before, at)]) for at in places])
    if isinstance(marker, float | int):
        return np.asarray(((layers != marker) & (layers == layers)).all(axis=0))
    inside = core_along(Microstructure(layers, name=image.name), 0, outside == "cylinder")
    if inside is None and outside == "cylinder":
        rows, columns = (np.arange(side) - (side - 1) / 2 for side in layers.shape[1:])
        return np.asarray(np.hypot(rows[:, None], columns) <= min(layers.shape[1:]) / 2)
    return None if inside is None else np.asarray(inside.all(axis=0))


def _narrowed(part: slice, side: int) -> slice:
    margin = int(SAFETY * (part.stop - part.start))
    return slice(part.start + margin * (part.start > 0), part.stop - margin * (part.stop < side))
