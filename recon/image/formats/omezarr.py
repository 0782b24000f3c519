"""Writing OME-Zarr tile by tile.

It is version 0.4 on Zarr 2, which napari and Fiji read. gzip compresses the chunks, since it has a checksum.
"""

import gzip
import json
import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from recon.image import blocks
from recon.image.blocks import Window
from recon.image.formats.stored import little_endian
from recon.image.microstructure import Microstructure, axis_names
from recon.output.stores import OWN_ATTRIBUTE
from recon.resources import in_threads
from recon.storage import PARTIAL_PREFIX, atomic, discard, write_json

FORMAT = 1
TILE = {2: 4096, 3: 256}  # The side of what one task writes. It fills whole chunks at every level.
CHUNK = {2: 1024, 3: 128}
MOST_LEVELS = 5
COMPRESSOR: dict[str, Any] = {"id": "gzip", "level": 1}
SLAB_VOXELS = 1 << 28  # Read at a time from an image that is stored slice by slice.


@dataclass(frozen=True)
class Multiscale:
    """A store whose level k keeps every 2**k-th voxel. Unlike averages, those are still phases."""

    path: Path
    shape: tuple[int, ...]
    tile: tuple[int, ...]
    chunk: tuple[int, ...]
    levels: int = 1

    @classmethod
    def of(cls, path: Path, shape: tuple[int, ...]) -> "Multiscale":
        tile, chunk = TILE[len(shape)], CHUNK[len(shape)]
        levels = int(np.clip(1 + math.ceil(math.log2(max(shape) / chunk)), 2, MOST_LEVELS))
        return cls(path.absolute(), shape, (tile,) * len(shape), (chunk,) * len(shape), levels)

    def create(self, dtype: np.dtype, **record: Any) -> None:
        """An empty store, which says that it is not complete. Viewers do not take it for an image."""
        import zarr

        write_json(self.path / ".zattrs", {OWN_ATTRIBUTE: {"format": FORMAT, "complete": False, **record}})
        write_json(self.path / ".zgroup", {"zarr_format": 2})
        for level in range(self.levels):
            with atomic(self.path / str(level)) as partial:
                zarr.create_array(
                    zarr.storage.LocalStore(partial),
                    shape=self._shape(level),
                    chunks=self._chunk(level),
                    dtype=dtype,
                    fill_value=0,
                    zarr_format=2,
                    compressors=COMPRESSOR,
                    chunk_key_encoding={"name": "v2", "separator": "/"},
                )

    def write(self, window: Window, data: np.ndarray) -> None:
        """`window` is made of whole tiles, and `data` has the store's type.

        Zarr's own gzip would put the time into each chunk. Chunks of zeros are stored too, so that a lost one
        cannot pass for them.
        """
        for level in range(self.levels):
            kept = data[(slice(None, None, 1 << level),) * data.ndim]
            for file, part in self._chunk_files(window, level):
                chunk = np.zeros(self._chunk(level), data.dtype)
                chunk[tuple(map(slice, blocks.sides_of(part)))] = kept[part]
                with atomic(file) as partial:
                    partial.write_bytes(gzip.compress(chunk.tobytes(), COMPRESSOR["level"], mtime=0))

    def read(self, window: Window) -> np.ndarray:
        import zarr

        return np.asarray(
            zarr.open_array(zarr.storage.LocalStore(self.path / "0"), mode="r", zarr_format=2)[window]
        )

    def checksum(self, window: Window) -> int | None:
        """Of the files that hold `window`, at all levels. None if one is missing."""
        total = 0
        try:
            for level in range(self.levels):
                for file, _ in self._chunk_files(window, level):
                    total = zlib.crc32(file.read_bytes(), total)
        except OSError:
            return None
        return total

    def finish(self, name: str, voxel_size: Sequence[float] | None) -> None:
        for remnant in [*self.path.rglob(f"{PARTIAL_PREFIX}*")]:  # Of a process that was killed as it wrote.
            discard(remnant)
        unit = {"unit": "micrometer"} if voxel_size else {}
        sizes = np.array(voxel_size or [1.0] * len(self.shape))
        multiscale = {
            "version": "0.4",
            "name": name,
            "type": "nearest",
            "axes": [{"name": axis, "type": "space", **unit} for axis in axis_names(len(self.shape))],
            "datasets": [
                {
                    "path": str(level),
                    "coordinateTransformations": [{"type": "scale", "scale": sizes * 2**level}],
                }
                for level in range(self.levels)
            ],
        }
        record = json.loads((self.path / ".zattrs").read_text("utf-8"))[OWN_ATTRIBUTE] | {"complete": True}
        write_json(self.path / ".zattrs", {"multiscales": [multiscale], OWN_ATTRIBUTE: record})

    def _shape(self, level: int) -> tuple[int, ...]:
        return tuple(-(-side >> level) for side in self.shape)

    def _chunk(self, level: int) -> tuple[int, ...]:
        return tuple(map(min, self.chunk, (side >> level for side in self.tile), self._shape(level)))

    def _chunk_files(self, window: Window, level: int) -> Iterator[tuple[Path, Window]]:
        """Each with its place in `window`, as that is at this level."""
        corner, chunk = blocks.corner_of(window) >> level, self._chunk(level)
        for part in blocks.tiling((-(-blocks.sides_of(window) >> level)).tolist(), chunk):
            yield self.path.joinpath(*map(str, (level, *(corner + blocks.corner_of(part)) // chunk))), part


def write(path: Path, image: Microstructure) -> None:
    """A lazy image is copied block by block."""
    store = Multiscale.of(path, image.shape)
    store.create(little_endian(np.zeros(1, image.dtype)).dtype)
    chunk = -(-np.array(getattr(image, "chunk", store.tile)) // store.tile) * store.tile
    slab = np.maximum(blocks.bounded(chunk, SLAB_VOXELS) // np.array(store.tile), 1) * store.tile

    def copy(window: Window) -> None:
        store.write(window, little_endian(image[window]))

    in_threads(copy, blocks.tiling(image.shape, slab.tolist()))
    store.finish(image.name, image.voxel_size)
