"""A sample that is drawn tile by tile into an OME-Zarr store, which can be resumed."""

import json
import math
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from recon import cluster, progress
from recon.data.material import Material
from recon.errors import ReconError, by
from recon.image import Microstructure, blocks
from recon.image.blocks import Window
from recon.image.formats import omezarr
from recon.image.formats.omezarr import Multiscale
from recon.image.formats.stored import little_endian
from recon.image.microstructure import look_up
from recon.image.segmentation import joined_values
from recon.output.stores import UNFINISHED, store_record
from recon.resources import single_threaded_blas
from recon.storage import require_disk, write_json

DISK_BYTES_A_VOXEL = 0.25  # About twice what a rock takes, with its coarse grids.

DrawTile = Callable[[Window], np.ndarray]  # Gives uint8 labels. It may run in another process.


def check_disk(folder: Path, shape: tuple[int, ...], count: int) -> None:
    what = f"{count} sample(s) of {by(shape)} in Zarr"
    require_disk(
        DISK_BYTES_A_VOXEL * count * math.prod(shape),
        folder,
        f"Storing {what}",
        "Ask for fewer or smaller ones, or write elsewhere.",
    )


@dataclass(frozen=True)
class TileTask:
    draw: DrawTile
    store: Multiscale
    records: Path
    values: np.ndarray | None  # What is stored for each label. None stores the labels.
    margin: int  # So many cells at each face of the grid are not counted.

    def __call__(self, window: Window) -> list[int]:
        """Draw and write a tile, unless it is there and sound. Gives the count of each label."""
        file = self.records / f"{'-'.join(map(str, blocks.corner_of(window)))}.json"
        with suppress(OSError, ValueError, KeyError):
            record = json.loads(file.read_text("utf-8"))
            if record["checksum"] == self.store.checksum(window):
                return list(record["counts"])
        labels = self.draw(window)
        self.store.write(window, labels if self.values is None else look_up(self.values, labels))
        corner, counts = blocks.corner_of(window), np.zeros(256, np.int64)
        first, end = (
            np.maximum(edge - corner, 0) for edge in (self.margin, np.subtract(self.store.shape, self.margin))
        )
        if (counted := labels[tuple(map(slice, first, end))]).size:
            tally = Microstructure(counted)
            counts[tally.values] = tally.counts
        write_json(file, {"checksum": self.store.checksum(window), "counts": counts})
        return list(counts.tolist())


class TiledSample:
    """`identity` names all that decides the sample. An unfinished store of the same identity is continued."""

    def __init__(
        self,
        path: Path,
        shape: tuple[int, ...],
        material: Material,
        join: tuple[float, ...] | None,
        identity: str,
    ) -> None:
        self.store, self.voxel_size = Multiscale.of(path, shape), material.spacing(len(shape))
        self.values = little_endian(joined_values(material.values, join))
        self.scratch = self.store.path / UNFINISHED
        record = store_record(path)
        if record and record.get("identity") != identity:
            raise ReconError(
                f"{path} holds a sample of another model or other settings, so it cannot be resumed. "
                "Choose another out, or start again with overwrite."
            )
        self.is_complete = bool(record.get("complete"))
        if self.is_complete:
            shutil.rmtree(self.scratch, ignore_errors=True)
            return
        if not self.scratch.exists():
            shutil.rmtree(path, ignore_errors=True)
            self.store.create(self.values.dtype, identity=identity)
            self.scratch.mkdir()
        cluster.require_shared(self.scratch)

    def grid(self, name: str, shape: tuple[int, ...]) -> Multiscale:
        """A store for one step on the way. Its tiles are alike, and enough to keep several cores busy."""
        side = omezarr.TILE[len(shape)]
        counts = [max(round(length / side), 2 if length > side // 2 else 1) for length in shape]
        chunk = tuple(-(-length // (2 * count)) for length, count in zip(shape, counts, strict=True))
        store = Multiscale(self.scratch / name, shape, tuple(2 * length for length in chunk), chunk)
        if not (store.path / "0").exists():
            store.create(np.dtype(np.uint8))
        return store

    def fill(
        self, store: Multiscale, draw: DrawTile, label: str, side_by_side: bool, margin: int = 0
    ) -> np.ndarray:
        """Draw all tiles of a `grid`, or of the sample's own `store`. Gives the count of each label."""
        values = self.values if store is self.store else None
        task = TileTask(draw, store, self.scratch / "finished" / store.path.name, values, margin)
        windows, total = blocks.tiling(store.shape, store.tile), np.zeros(256, np.int64)
        with progress.track(label, len(windows)) as advance, single_threaded_blas():
            for done, counts in enumerate(cluster.mapped(task, windows, side_by_side), 1):
                total += counts
                advance(done)
        return total

    def finish(self) -> None:
        self.store.finish(self.store.path.stem, self.voxel_size)
        shutil.rmtree(self.scratch, ignore_errors=True)
