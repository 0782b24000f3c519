"""Opening an image, or the folder of a run, as layers."""

import os
from collections.abc import Callable
from pathlib import Path

import yaml

from recon import config
from recon.config import ReadOptions
from recon.errors import ReconError, warn
from recon.image.opening import READERS
from recon.image.reading import readers_of
from recon.napari.layers import FIELDS, LABELS, LayerData, field_layer, layer_of, words_of
from recon.output.record import CONFIG, Record

MOST_SAMPLES, GAP = 8, 0.05  # The gap between them is a share of their width.


def reader_for(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    """napari's hook. A list is files that napari itself is to stack."""
    return layers_of if isinstance(path, str) else None


def layers_of(path: str, options: ReadOptions | None = None) -> list[LayerData]:
    """Those of an image as recon reads it, but not segmented. Or those of a run, after its original."""
    if not Record.read(Path(path)).exists:
        return _images(path, options or config.compose({}).read)
    originals = _originals(Path(path))
    width = max((_width(layer) for layer in originals), default=0)
    if not (layers := originals + results_in(Path(path), width)):
        raise ReconError(f"{path} holds no image. Open its report.html in a browser.")
    return layers


def results_in(folder: Path, start: float = 0) -> list[LayerData]:
    """The images that a run wrote. Its samples lie in a row along x, beyond `start`."""
    layers, samples, options = [], 0, config.compose({}).read
    for name in dict.fromkeys(map(_image_behind, Record.read(folder).files)):
        if name is None or (samples := samples + name.startswith(("samples/", "upscaled"))) > MOST_SAMPLES:
            continue
        path, stem = folder / name, Path(name).stem
        image = readers_of(path, options, is_raw=True)[0]()
        if stem.startswith(tuple(FIELDS)):
            layers.append(field_layer(image, stem))
        elif name in LABELS:
            layers.append(layer_of(image, stem, [os.fspath(path)]))
        else:
            layers.append(layer := layer_of(image, stem, [os.fspath(path)]))
            start += GAP * _width(layer) * bool(start)
            layer.attributes["translate"] = [0] * (image.ndim - 1) + [start]
            start += _width(layer)
    return layers


def _image_behind(name: str) -> str | None:
    """What opens the image that a run's file belongs to."""
    path = Path(name)
    if path.match("slice_*.png"):
        return path.parent.as_posix()
    return name if path.suffix in {*READERS, ".zarr"} - {".csv", ".mhd"} else None


def _images(path: str, options: ReadOptions) -> list[LayerData]:
    images = [read() for read in readers_of(path, options, is_raw=True)]
    words = (path, *words_of(options)) if len(images) == 1 else ()
    return [layer_of(image, image.name, words) for image in images]


def _originals(folder: Path) -> list[LayerData]:
    """The first input, if it is an image that is still there."""
    keys = yaml.safe_load((folder / CONFIG).read_text("utf-8")) if (folder / CONFIG).exists() else {}
    first = str(next(iter(keys.get("image") or ()), ""))
    if not first or first.endswith((".safetensors", ".json")) or first.startswith("formula:"):
        return []
    try:
        return _images(first, config.compose({"read": keys["read"]}).read)[:1]
    except ReconError as error:
        warn(f"The original is not shown. {error}")
        return []


def _width(layer: LayerData) -> float:
    scale = layer.attributes["scale"]
    return float(scale[-1] * layer.data.shape[len(scale) - 1])
