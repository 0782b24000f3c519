"""Samples as files in the output folder: announcing, writing and reading them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from recon import image as images
from recon.cli.job import Job
from recon.data.material import Material
from recon.image import Microstructure, exporting, lazy
from recon.image.formats.zarr import own_record
from recon.image.microstructure import number
from recon.methods.core.model import Model
from recon.methods.core.sample_spec import SampleSpec
from recon.methods.core.tiles import check_disk
from recon.progress import log
from recon.reporting import pictures


def _stem(index: int) -> str:
    return f"samples/sample_{index:03d}"


def expect_samples(job: Job, spec: SampleSpec, material: Material) -> None:
    files = [files_for(job, _stem(index), spec.shape) for index in spec.indices]
    begun = sum(job.options.resume and (job.out / names[0]).exists() for names in files)
    check_format(job, material, spec.shape, len(files) - begun)
    job.expect([name for names in files for name in names[:2]])
    keys: tuple[str, ...] = ("seed", "shape", "fraction", "periodic", "known", "unknown", "refine", "phase")
    if spec.is_steered:  # Only then, so that runs from before these keys can be resumed.
        keys += ("target", "profile", "axes", "conductivities", "solver")
    job.facts["sampling"] = job.options.model_dump(mode="json", include=set(keys))
    job.require_same("sampling")


def write_samples(job: Job, model: Model, spec: SampleSpec) -> list[Path]:
    """Draw and write the samples that are not there yet."""
    job.facts["fitted"] = model.fitted_in(spec)
    files = {index: files_for(job, _stem(index), spec.shape) for index in spec.indices}
    missing = tuple(index for index in spec.indices if not _is_finished(job, files[index]))
    if len(missing) < len(files):
        log.info("%d sample(s) are finished already.", len(files) - len(missing))
    spec, values = replace(spec, indices=missing, tracker=job.tracker), model.material.values
    for index, image in (_write_tiled if model.is_tiled(spec) else _write_whole)(job, model, spec):
        plane = np.asarray(
            image[(image.shape[0] // 2,) * (image.ndim - 2) + (slice(pictures.LONGEST_SLICE),) * 2]
        )
        job.tracker.picture("sample/slice", index, pictures.greys(plane, *values[[0, -1]]))
    return [job.out / names[0] for names in files.values()]


def _is_finished(job: Job, names: list[str]) -> bool:
    return all(map(job.has, names)) and bool(
        own_record(job.out / names[0]).get("complete", not names[0].endswith(".zarr"))
    )


def _write_whole(job: Job, model: Model, spec: SampleSpec) -> Iterator[tuple[int, Microstructure]]:
    stream = model.stream(spec)
    while True:
        with job.seconds.stage("sample"):
            drawn = next(stream, None)
        if drawn is None:
            return
        write_drawn(job, _stem(drawn[0]), drawn[1], model.material)
        yield drawn


def _write_tiled(job: Job, model: Model, spec: SampleSpec) -> Iterator[tuple[int, Microstructure]]:
    for index in spec.indices:
        (name,) = files_for(job, _stem(index), spec.shape)
        job.claim([name])
        with job.seconds.stage("sample"):
            model.write_tiled(spec, index, job.out / name)
        yield index, images.read(job.out / name, outside="none", lazy=True)


def is_read_lazily(spec: SampleSpec) -> bool:
    return spec.to_zarr and math.prod(spec.shape) > lazy.LARGE


def read_back(path: Path, material: Material, spec: SampleSpec) -> Microstructure:
    """Samples are judged from their files, so that an ensemble need not fit in memory."""
    image = images.read(path, outside="none", lazy=is_read_lazily(spec))
    if image.is_lazy:
        return image
    data = np.asarray(image).reshape(spec.shape)
    return Microstructure(data, material.spacing(data.ndim), path.name)


def read_all(paths: list[Path], material: Material, spec: SampleSpec) -> Iterator[Microstructure]:
    return (read_back(path, material, spec) for path in paths)


def check_format(job: Job, material: Material, shape: tuple[int, ...], count: int) -> None:
    exporting.check_format(job.options.format, material.values, material.is_grey)
    exporting.check_room(job.out, job.options.format, shape, count)
    if job.options.format == "zarr":
        check_disk(job.out, shape, count)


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
            path = exporting.with_suffix(job.out / stem, kind)
            exporting.check_mesh(path.parent, image, kind, phase)
            exporting.write_mesh(path, image, kind, phase, material.values)
