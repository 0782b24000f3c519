"""Reading Zarr of either version: a bare array, a group, or the full size of an OME-Zarr image."""

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from recon.config import ReadOptions
from recon.errors import ReconError, by, warn
from recon.image.formats.stored import Stored, choose, could_be_image, layout_of
from recon.image.formats.units import spacing
from recon.output.stores import store_record

METADATA = (".zarray", ".zgroup", "zarr.json")


def is_store(path: Path) -> bool:
    return path.is_dir() and (
        path.suffix.lower() == ".zarr" or any((path / name).exists() for name in METADATA)
    )


def read(path: Path, options: ReadOptions) -> Stored:
    import zarr

    path = path.absolute()
    record = store_record(path) or store_record(path.parent)
    if record and not record.get("complete"):
        raise ReconError("It is not complete: its run was interrupted. Repeat that command with resume=true.")
    if not any((path / name).exists() for name in METADATA):
        raise ReconError("It has none of Zarr's metadata, so it is no store, or not a complete one.")
    array, facts = _image_in(zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r"), options)
    if "pickle" in json.dumps(array.metadata.to_dict() | {"attributes": None}, default=str).lower():
        raise ReconError(
            "Its chunks are pickles, which could run code and are never loaded. Save plain numbers."
        )
    # Zarr's own count would go through every chunk that there could be.
    chunks = math.prod(-(-a // b) for a, b in zip(array.shape, array.shards or array.chunks, strict=True))
    files = (name for _, _, names in os.walk(path / array.path) for name in names)
    missing = chunks - sum(not name.startswith((".", "zarr.json")) for name in files)
    if missing == chunks:
        raise ReconError(
            f"It is empty: no chunk of its {by(array.shape)} voxels is stored. Copy or save it again."
        )
    if missing > 0:
        if record:
            raise ReconError(f"{missing} of its {chunks} chunks are missing. Copy or draw it again.")
        warn(
            f"{missing} of the {chunks} chunks of {path.name} are not stored, and are taken to be all "
            f"{array.fill_value}. Zarr leaves such chunks out, but a copy that was cut short looks the same."
        )

    def load_window(window: tuple[slice, ...] = ()) -> np.ndarray:
        try:
            return np.asarray(array[window])
        except Exception as error:  # Each codec has errors of its own.
            raise ReconError(
                f"A chunk of {path.name} is damaged ({error}). Copy or draw it again."
            ) from error

    return Stored(array.shape, array.dtype, load_window, load_window, chunk=array.chunks, **facts)


def _image_in(node: Any, options: ReadOptions) -> tuple[Any, dict[str, Any]]:
    if hasattr(node, "shape"):
        return node, {}
    if options.variable:
        if options.variable not in node:
            choose([name for name, _ in node.members(None)], options.variable)
        return _image_in(node[options.variable], options.model_copy(update={"variable": None}))
    attributes = dict(node.attrs)
    if scales := attributes.get("ome", attributes).get("multiscales"):
        dataset = scales[0]["datasets"][0]
        array = node[dataset["path"]]
        return array, _axes_of(scales[0], dataset, array.ndim)
    groups = [name for name, group in node.groups() if "multiscales" in group.attrs.get("ome", group.attrs)]
    arrays = [name for name, array in node.arrays() if could_be_image(array.shape, array.dtype)]
    return _image_in(node[choose(sorted(groups + arrays), None)], options)


def _axes_of(multiscale: dict[str, Any], dataset: dict[str, Any], ndim: int) -> dict[str, Any]:
    """Versions before 0.4 give no more than the axes' names, and those before 0.3 always have five."""
    axes = [
        {"name": axis} if isinstance(axis, str) else axis for axis in multiscale.get("axes", "tczyx"[-ndim:])
    ]
    names = [{"channel": "c", "time": "t"}.get(axis.get("type", ""), axis["name"].lower()) for axis in axes]
    sizes = np.ones(ndim)
    for holder in (dataset, multiscale):
        for step in holder.get("coordinateTransformations") or ():
            sizes *= step.get("scale", 1)
    spatial = [at for at, name in enumerate(names) if name not in ("c", "t")]
    return layout_of(names) | spacing(sizes[spatial], [axes[at].get("unit") for at in spatial])
