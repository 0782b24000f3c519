"""What stands for the images of a job where they are not one that fits in memory."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from recon.errors import by
from recon.image import Microstructure, blocks
from recon.image.lazy import LazyMicrostructure
from recon.image.microstructure import number
from recon.image.scale import require_one_scale
from recon.reporting.page import Section, Table
from recon.reporting.results import unused


@dataclass(frozen=True)
class Pieces:
    """What is measured in place of `images`: each of them, or evenly spread windows of one that is lazy."""

    images: Sequence[Microstructure]

    def __post_init__(self) -> None:
        for image in self.images:
            require_one_scale(self.images[0], image)

    @property
    def large(self) -> LazyMicrostructure | None:
        first, *others = self.images
        return first if isinstance(first, LazyMicrostructure) and not others else None

    @property
    def are_whole(self) -> bool:
        return self.large is None or self.large.window_shape == self.large.shape

    @property
    def count(self) -> int:
        return len(self.corners)

    @property
    def corners(self) -> np.ndarray:
        if self.large:
            return np.array([*map(blocks.corner_of, self.large.places)])
        return np.zeros((len(self.images), self.images[0].ndim), int)

    @property
    def scale(self) -> float:
        """The factor from a total in one piece to that in all the images."""
        return self.large.size_in_windows if self.large else len(self.images)

    @property
    def title(self) -> str:
        return self.images[0].name if len(self.images) == 1 else str(self)

    def __iter__(self) -> Iterator[Microstructure]:
        return self.large.windows() if self.large else (image.loaded() for image in self.images)

    def __str__(self) -> str:
        if self.large:
            return f"{self.count} evenly spread windows of {by(self.large.window_shape)} voxels"
        return f"{self.count} separate images"

    def to_dict(self) -> dict[str, Any]:
        """Separate images, for a JSON file."""
        listed = [
            {
                "name": image.name,
                "shape": image.shape,
                "fractions": dict(zip(map(number, image.values), image.fractions, strict=True)),
            }
            for image in self.images
        ]
        return {"images": listed} if len(listed) > 1 else {}

    def sections(self, values: np.ndarray) -> list[Section]:
        rows = [
            [image.name, by(image.shape), *(image.fractions[image.values == v].sum() for v in values)]
            for image in self.images
        ]
        table = Table(["image", "voxels", *(f"fraction of {number(value)}" for value in values)], rows)
        note = f"The figures are means over {self}, and the pictures are of the first."
        return [Section("Separate images", note, table)] if len(rows) > 1 else []


def named_apart(images: Iterable[Microstructure]) -> Iterator[Microstructure]:
    """Arrays are all called `image`, and a table must tell them apart."""
    taken: set[str] = set()
    for image in (each.changed() for each in images):
        image.name = unused(image.name, taken)
        yield image
