"""Drawn images as files in an output folder."""

from pathlib import Path
from typing import Any

from recon import image as images
from recon.config.options import SampleOptions, UpscaleOptions
from recon.data.material import Material
from recon.image import Microstructure, exporting
from recon.methods.core.tiles import check_disk
from recon.workflow.job import Job


class ImageFiles:
    """For images of `material` and `shape`, in the format that the job asks for. Each has a stem."""

    def __init__(self, job: Job[Any], material: Material, shape: tuple[int, ...]) -> None:
        self.options: SampleOptions | UpscaleOptions = job.options
        self.folder, self.seconds, self.material, self.shape = job.folder, job.seconds, material, shape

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
