"""A benchmark's materials. Each is cut in two: one half to learn from, and one to be judged by."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from recon.config.options import BenchmarkOptions
from recon.data.dataset import Dataset
from recon.errors import ReconError
from recon.evaluation.phases import Phases
from recon.evaluation.subvolumes import halves
from recon.image import Microstructure, blocks, read, suite, write
from recon.image.segmentation import as_phases
from recon.output import OutputFolder
from recon.workflow.reading import announce

HALVES = ("learnt.tif", "judge.tif")
MOST_VOXELS = 1 << 27  # Of a larger image, the middle is taken.


class Halves(NamedTuple):
    """They are files, so that a launcher's jobs need not be sent them."""

    name: str
    folder: Path
    phase: int | float | None

    def read(self) -> list[Microstructure]:
        return [
            read(self.folder / half, outside="none", threshold="none", lazy=False).changed(is_segmented=True)
            for half in HALVES
        ]


def materials_of(sources: Sequence[Any], options: BenchmarkOptions) -> dict[str, Microstructure]:
    """Segmented, by name. With no `sources`, those of the suite."""
    if not sources:
        return {name: Microstructure(make(), name=name) for name, make in suite.MATERIALS.items()}
    materials: dict[str, Microstructure] = {}
    for entry in Dataset.of(sources, options.read).entries:
        announce(image := entry.read())
        box = as_phases(image, options.read).largest_box()
        name = Path(image.name).stem if image.provenance.source else f"image_{len(materials)}"
        if folder_name(name) in map(folder_name, materials):
            raise ReconError(
                f"Two images are named {name}, so their rows could not be told apart. Rename one."
            )
        materials[name] = box.loaded(blocks.middle(box.shape, blocks.bounded(box.shape, MOST_VOXELS)))
    return materials


def folder_name(name: str) -> str:
    return re.sub(r"[^\w=+-]+", "_", name)


def file_names(name: str) -> list[str]:
    return [f"materials/{folder_name(name)}/{half}" for half in HALVES]


def saved(
    materials: dict[str, Microstructure], phase: float | None, folder: OutputFolder
) -> Iterator[Halves]:
    for name, image in materials.items():
        of_interest, files = Phases.of([image], phase).of_interest, file_names(name)
        with folder.writing() as stage:
            for file, half in zip(files, halves(image), strict=True):
                write(stage / file, half)
        yield Halves(name, (folder.work / files[0]).parent.absolute(), of_interest)
