"""Any number of images of one material, each read when it is needed."""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from recon.config import ReadOptions
from recon.data.conditions import Condition
from recon.data.table import is_table, read_table
from recon.errors import ReconError
from recon.image import Microstructure, as_image, blocks
from recon.image.microstructure import Array
from recon.image.reading import one_or_several, readers_of

T = TypeVar("T")
FEW_IMAGES = 16  # So many are all held, whole.
# By the number of dimensions: the voxels that are held of more images, and the least that each gives.
HELD_VOXELS, LEAST_VOXELS = {2: 1 << 24, 3: 1 << 26}, {2: 256**2, 3: 96**3}


class Entry(NamedTuple):
    read: Callable[[], Microstructure]
    condition: Condition = ()
    is_held_out: bool = False


class Excerpt(NamedTuple):
    """What is held in memory of a dataset."""

    images: list[Microstructure]
    conditions: list[Condition]  # Of each.
    is_whole: bool


@dataclass(frozen=True)
class Dataset:
    entries: Sequence[Entry]
    names: tuple[str, ...] = ()  # Of the conditions.

    @classmethod
    def of(cls, sources: Any, options: ReadOptions) -> Self:
        """From one table, or from images and folders of them."""
        listed = one_or_several(sources)
        if not any(map(is_table, listed)):
            return cls([Entry(read) for source in listed for read in readers_of(source, options)])
        if len(listed) > 1:
            raise ReconError("A table of images stands alone. Give the other images rows in it.")
        names, rows = read_table(listed[0])
        return cls([Entry(partial(as_image, row.path, options), *row[1:]) for row in rows], names)

    @property
    def conditions(self) -> tuple[Condition, ...]:
        """The distinct ones."""
        return tuple(dict.fromkeys(entry.condition for entry in self.entries))

    def learnt(self) -> Self:
        """Without those that are held out."""
        entries = [entry for entry in self.entries if not entry.is_held_out]
        if self.entries and not entries:
            raise ReconError("Every image is held out. Give some rows the split train.")
        return replace(self, entries=entries)

    def judges(self) -> Self:
        """Those that are held out, if there are any."""
        return replace(self, entries=[entry for entry in self.entries if entry.is_held_out] or self.entries)

    def at(self, condition: Condition) -> Self:
        return replace(self, entries=[entry for entry in self.entries if entry.condition == condition])

    def excerpt(self) -> Excerpt:
        """Of many images: the middle of each, and only as many as `HELD_VOXELS` have room for."""
        held: dict[int, Microstructure] = {}
        count, voxels, is_whole = len(self.entries), 0, True
        for place in self._conditions_in_turn() if count > FEW_IMAGES else range(count):
            image = self.entries[place].read()
            share = max(HELD_VOXELS[image.ndim] // count, LEAST_VOXELS[image.ndim])
            if count > FEW_IMAGES and image.size > share:
                box, is_whole = image.largest_box(), False
                image = box.loaded(blocks.middle(box.shape, blocks.bounded(box.shape, share)))
            held[place], voxels = image, voxels + image.size
            if count > FEW_IMAGES and voxels >= HELD_VOXELS[image.ndim]:
                break
        places = sorted(held)
        conditions = [self.entries[place].condition for place in places]
        return Excerpt([held[place] for place in places], conditions, is_whole and len(held) == count)

    def _conditions_in_turn(self) -> Iterator[int]:
        """The entries' places, so that any number of the first is a fair share of every condition."""
        groups: dict[Condition, list[int]] = {}
        for place in np.random.default_rng(0).permutation(len(self.entries)).tolist():
            groups.setdefault(self.entries[place].condition, []).append(place)
        return (place for places in zip_longest(*groups.values()) for place in places if place is not None)


def evenly(items: Sequence[T], most: int) -> list[T]:
    """Up to `most` of them, from the first to the last."""
    return [items[k] for k in np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


class StoredLabels(Sequence[Array]):
    """Images in a temporary folder. Indexing maps one into memory, for as long as it is in use."""

    def __init__(self, images: Iterable[Array]) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="recon-")
        self._folder, self._count = Path(self._scratch.name), 0
        for self._count, image in enumerate(images, 1):
            np.save(self._folder / f"{self._count - 1}.npy", image)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        places = range(self._count)[index]
        if isinstance(places, range):
            return [self[place] for place in places]
        return np.asarray(np.load(self._folder / f"{places}.npy", mmap_mode="r"))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_scratch": None}  # A spawned rank must not remove the folder.
