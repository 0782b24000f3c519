"""Images as napari's layers, and the way back."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from recon import config
from recon.config import ReadOptions
from recon.errors import ReconError
from recon.image import Microstructure, write
from recon.image.lazy import LazyMicrostructure
from recon.image.microstructure import axis_names
from recon.image.reading import as_channels
from recon.workflow.segment import SEGMENTED

STROKES = "strokes.tif"
LABELS = (SEGMENTED, STROKES)
ORIGIN = "recon"  # In a layer's metadata.
# By the start of the name of a file that recon writes. Its 0 is nothing, and is transparent.
FIELDS = {"doubt": "inferno", "concentration_": "viridis", "speed_": "inferno", "saturation_": "plasma"}


class LayerData(NamedTuple):
    data: Any
    attributes: dict[str, Any]
    kind: str


@dataclass(frozen=True)
class Origin:
    image: Microstructure
    words: Sequence[str]  # Those by which a command reads it, if any do.
    data: Any  # The layer's.
    scale: tuple[float, ...]

    def __deepcopy__(self, memo: object) -> "Origin":
        return self


def layer_of(image: Microstructure, name: str, words: Sequence[str] = ()) -> LayerData:
    """Three channels are a picture in colour. Of any other number, the first is shown."""
    attributes: dict[str, Any] = {"name": name, "axis_labels": tuple(axis_names(image.ndim))}
    kind = "labels" if image.name in LABELS and image.dtype.kind in "iu" else "image"
    scale = image.voxel_size or (1.0,) * image.ndim
    attributes |= {"scale": scale, "units": "µm" if image.voxel_size else "pixel"}
    if isinstance(image, LazyMicrostructure):
        import dask.array

        data = dask.array.from_array(
            image, tuple(image.chunk), False, meta=np.zeros(0, image.dtype), asarray=True, fancy=False
        )
    elif is_colour := len(image.provenance.channels) == 2:
        data = np.stack([image, *image.provenance.channels], axis=-1)
    else:
        data = np.array(image, copy=kind == "labels" or None)  # Labels can be painted on.
    if kind == "image":
        attributes["rgb"] = not image.is_lazy and is_colour
        if not attributes["rgb"] and len(values := image.excerpt.values) > 1:
            attributes["contrast_limits"] = float(values[0]), float(values[-1])  # Or 0 and 1 are both black.
    attributes["metadata"] = {ORIGIN: Origin(image, words, data, scale)}
    return LayerData(data, attributes, kind)


def field_layer(image: Microstructure, name: str) -> LayerData:
    from matplotlib import colormaps

    layer, values = layer_of(image, name), np.asarray(image.excerpt)
    colours = colormaps[next(each for start, each in FIELDS.items() if name.startswith(start))](
        np.arange(256)
    )
    colours[0, 3] = 0
    highest = float(np.quantile(values[values > 0], 0.995)) if values.any() else 1
    layer.attributes.update(colormap={"name": name, "colors": colours}, contrast_limits=(0, highest))
    layer.attributes["visible"] = name != "doubt"
    return layer


def words_of(options: ReadOptions) -> tuple[str, ...]:
    keys = options.model_dump(mode="json", exclude_none=True)
    spelled = {
        key: value if isinstance(value, str) else json.dumps(value).replace(" ", "")
        for key, value in keys.items()
    }
    return tuple(f"read.{key}={value}" for key, value in spelled.items())


def origin_of(layer: Any) -> Origin | None:
    """If the layer is still what was read."""
    origin = layer.metadata.get(ORIGIN)
    if not (origin and origin.data is layer.data and np.allclose(origin.scale, layer.scale)):
        return None
    is_painted = hasattr(layer, "paint") and not origin.image.is_lazy
    return None if is_painted and not np.array_equal(origin.image, layer.data) else origin


def image_of(layer: Any) -> Microstructure:
    """As a command would read it from the file that `save` writes."""
    if origin := origin_of(layer):
        return origin.image
    if layer.ndim not in (2, 3):
        raise ReconError(f"{layer.name} has {layer.ndim} axes. Choose a 2D or 3D layer.")
    data = np.asarray(layer.data[0] if layer.multiscale else layer.data)
    planes = np.moveaxis(data[..., :3], -1, 0) if getattr(layer, "rgb", False) else [data]
    first, *others = (Microstructure(plane, _voxel_size(layer), layer.name) for plane in planes)
    marker = (earlier := layer.metadata.get(ORIGIN)) and earlier.image.provenance.outside
    if marker is not None:
        first = first.changed(inside=data != marker, outside=marker, is_read=True)
    return as_channels(first, config.compose({}).read).changed(channels=tuple(others))


def save(layer: Any, path: Path) -> None:
    image = image_of(layer)
    if not image.provenance.channels:
        write(path, image)
        return
    size, colours = image.voxel_size, np.stack([image, *image.provenance.channels], axis=-1)
    scale: dict[str, Any] = (
        {"resolution": (1 / size[-1], 1 / size[-2]), "metadata": {"unit": "um", "spacing": size[0]}}
        if size
        else {}
    )
    tifffile.imwrite(path, colours, photometric="rgb", **scale)


def _voxel_size(layer: Any) -> list[float] | None:
    if not all(unit.is_compatible_with("m") for unit in layer.units):
        return None
    return [abs(float((side * unit).m_as("µm"))) for side, unit in zip(layer.scale, layer.units, strict=True)]
