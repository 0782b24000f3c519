"""Drawn images as files in an output folder."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from recon import image as images
from recon.config import Options
from recon.data.material import Material
from recon.image import Microstructure, exporting, lazy
from recon.methods.core.sample_spec import SampleSpec
from recon.methods.core.tiles import check_disk
from recon.output import OutputFolder
from recon.progress import Stopwatch


def sample_stem(index: int) -> str:
    return f"samples/sample_{index:03d}"


def is_read_lazily(spec: SampleSpec) -> bool:
    return spec.to_zarr and math.prod(spec.shape) > lazy.LARGE


@dataclass(frozen=True)
class SampleFiles:
    """For images of `material` and `shape`, in the format that `options` ask for. Each has a stem."""

    folder: OutputFolder
    options: Options
    material: Material
    shape: tuple[int, ...]
    seconds: Stopwatch = field(default_factory=Stopwatch)

    def path(self, stem: str) -> Path:
        """The one to read back."""
        return self.folder.work / exporting.files_for(Path(stem), self.options.format, self.shape)[0]

    def names(self, stem: str) -> list[str]:
        return exporting.names_in(self.folder.path, stem, self.options.format, self.shape)

    def check(self, stems: list[str]) -> list[str]:
        """Refuse a format that cannot hold the images, or a disk that cannot. Gives all their names."""
        kind, out = self.options.format, self.folder.path
        exporting.check_format(kind, self.material.values, self.material.is_grey)
        self._phase_of_mesh()
        count = sum(not (self.options.resume and self.path(stem).exists()) for stem in stems)
        exporting.check_room(out, kind, self.shape, count)
        if kind == "zarr":
            check_disk(out, self.shape, count)
        return [name for stem in stems for name in self.names(stem)]

    def is_finished(self, stem: str) -> bool:
        return all(map(self.folder.has, self.names(stem)))

    def write(self, stem: str, image: Microstructure) -> None:
        kind, values = self.options.format, self.material.values
        with self.seconds.stage("write"), self.folder.writing() as stage:
            images.write(
                exporting.with_suffix(stage / stem, "tif" if kind in exporting.MESHES else kind), image
            )
            if kind in exporting.MESHES:
                phase = self._phase_of_mesh()
                exporting.check_mesh(self.folder.path, image, kind, phase)
                exporting.write_mesh(exporting.with_suffix(stage / stem, kind), image, kind, phase, values)

    def _phase_of_mesh(self) -> float:
        return self.material.phases_for(self.options).one("format=stl") if self.options.format == "stl" else 0

    def read(self, spec: SampleSpec) -> Iterator[Microstructure]:
        """Samples are judged from their files, so that an ensemble need not fit in memory."""
        for path in map(self.path, map(sample_stem, spec.indices)):
            image = images.read(path, outside="none", lazy=is_read_lazily(spec))
            if not image.is_lazy:
                data = np.asarray(image).reshape(spec.shape)
                image = Microstructure(data, self.material.spacing(data.ndim), path.name)
            yield image
