"""Volumes to page through, slice by slice. They are kept as PNGs, so that the volumes need not be."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from recon.image import Microstructure
from recon.reporting import pictures
from recon.reporting.page import Picture, ScaleBar, Section
from recon.reporting.sections import PICTURE_WIDTH

# Of all the volumes together. They keep the page to a few megabytes.
MOST_PIXELS, MOST_FRAMES = 1 << 26, 2000
LEAST_SLICES = 5


class Sliders:
    def __init__(self, values: np.ndarray, phase: float, shape: Sequence[int]) -> None:
        """No more of a slice is shown than a sample of `shape` has, so that all have one scale."""
        self.values, self.side = values, min(max(shape[-2:]), pictures.LONGEST_SLICE)
        colours = pictures.palette(len(values), int(np.searchsorted(values, phase)))
        self.colours = np.vstack([colours[:255], pictures.OUTSIDE]).astype(np.uint8)
        self.pictures: list[Picture] = []

    def add(self, name: str, volume: Microstructure, count: int) -> None:
        """One of `count` images. A 2D one is left out."""
        if volume.ndim != 3:
            return
        volume = volume[:, : self.side, : self.side]
        depth, height, width = volume.shape
        most = max(min(MOST_PIXELS // (height * width), MOST_FRAMES) // count, LEAST_SLICES)
        places = np.linspace(0, depth - 1, min(depth, most)).round().astype(int).tolist()
        frames = [(f"z = {z}", self._png(volume[z])) for z in places]
        zoom = PICTURE_WIDTH / self.side
        bar = ScaleBar.of(width, zoom, volume.voxel_size[-1] if volume.voxel_size else None)
        self.pictures.append(Picture(b"", name, round(width * zoom), zoom >= 1, bar, frames))

    def sections(self) -> list[Section]:
        note = "Drag a slider to move along z. Large ensembles show evenly spread slices."
        return [Section("Through the volumes", note, rows=[self.pictures])] if self.pictures else []

    def _png(self, plane: Any) -> bytes:
        outside = len(self.colours) - 1
        labels = np.searchsorted(self.values, np.asarray(plane)).clip(max=outside - 1).astype(np.uint8)
        if plane.inside is not None:
            labels[~plane.inside] = outside
        return pictures.png(labels, self.colours)
