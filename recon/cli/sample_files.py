"""Samples as files in the output folder: announcing, writing and reading them."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from recon import image as images
from recon.cli.job import Job
from recon.data.material import Material
from recon.image import Microstructure, exporting
from recon.image.microstructure import number
from recon.methods.core.model import Model
from recon.methods.core.sample_spec import SampleSpec
from recon.progress import log
from recon.reporting import pictures


def _stem(index: int) -> str:
    return f"samples/sample_{index:03d}"


def expect_samples(job: Job, spec: SampleSpec, material: Material) -> None:
    check_format(job, material, spec.shape, 1 if job.options.resume else len(spec.indices))
    job.expect([name for index in spec.indices for name in files_for(job, _stem(index), spec.shape)[:2]])
    keys: tuple[str, ...] = ("seed", "shape", "fraction", "periodic", "known", "unknown", "refine", "phase")
    if spec.is_steered:  # Only then, so that runs from before these keys can be resumed.
        keys += ("target", "profile", "axes", "conductivities", "solver")
    job.facts["sampling"] = job.options.model_dump(mode="json", include=set(keys))
    job.require_same("sampling")


def write_samples(job: Job, model: Model, spec: SampleSpec) -> list[Path]:
    """Draw and write the samples that are not there yet."""
    job.facts["fitted"] = model.fitted_in(spec)
    files = {index: files_for(job, _stem(index), spec.shape) for index in spec.indices}
    missing = tuple(index for index in spec.indices if not all(map(job.has, files[index])))
    if len(missing) < len(files):
        log.info("%d sample(s) are finished already.", len(files) - len(missing))
    stream = model.stream(replace(spec, indices=missing, tracker=job.tracker))
    while True:
        with job.seconds.stage("sample"):
            drawn = next(stream, None)
        if drawn is None:
            return [job.out / names[0] for names in files.values()]
        index, image = drawn
        write_drawn(job, _stem(index), image, model.material)
        values = model.material.values
        job.tracker.picture(
            "sample/slice", index, pictures.greys(pictures.middle_slice(np.asarray(image)), *values[[0, -1]])
        )


def read_back(path: Path, material: Material, spec: SampleSpec) -> Microstructure:
    """Samples are judged from their files, so that an ensemble need not fit in memory."""
    data = np.asarray(images.read(path, outside="none")).reshape(spec.shape)
    return Microstructure(data, material.spacing(data.ndim), path.name)


def read_all(paths: list[Path], material: Material, spec: SampleSpec) -> Iterator[Microstructure]:
    return (read_back(path, material, spec) for path in paths)


def check_format(job: Job, material: Material, shape: tuple[int, ...], count: int) -> None:
    exporting.check_format(job.options.format, material.values, material.is_grey)
    exporting.check_room(job.out, job.options.format, shape, count)


def files_for(job: Job, stem: str, shape: tuple[int, ...]) -> list[str]:
    """In the output folder. The first is the one to read back."""
    return [file.as_posix() for file in exporting.files_for(Path(stem), job.options.format, shape)]


def write_drawn(job: Job, stem: str, image: Microstructure, material: Material) -> None:
    kind = job.options.format
    job.claim(files_for(job, stem, image.shape))
    with job.seconds.stage("write"):
        images.write(
            exporting.with_suffix(job.out / stem, "tif" if kind in exporting.MESHES else kind), image
        )
        if kind in exporting.MESHES:
            phase = number(material.values[material.label_of(job.options.phase)])
            exporting.write_mesh(
                exporting.with_suffix(job.out / stem, kind), image, kind, phase, material.values
            )
