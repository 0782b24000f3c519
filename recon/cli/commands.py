"""The commands. Each checks all that it can before the long work, and returns a score if it has one."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from recon import image as images
from recon.cli.job import Job
from recon.errors import ReconError
from recon.evaluation import comparison, description, pictures, sections
from recon.evaluation.construction import Construction
from recon.evaluation.description import Description
from recon.evaluation.enlargement import Enlargement, check_truth
from recon.evaluation.judge import Judge, judge_samples
from recon.evaluation.properties import Experiment
from recon.evaluation.report import Section, Table
from recon.image import Microstructure
from recon.image.microstructure import number
from recon.image.segmentation import announce_phase, as_phases
from recon.image.writing import check_format, files_of
from recon.methods.material import Material
from recon.methods.model import Model
from recon.methods.model_file import is_model_file
from recon.methods.planning import Plan, UpscalingPlan
from recon.methods.registry import load_model, load_upscaler
from recon.methods.request import Request
from recon.progress import log
from recon.resources import launched_rank
from recon.storage import write_json

MODEL, TRANSPORT = "model.safetensors", "transport.json"


def run(job: Job) -> float | None:
    plan = _plan(job)
    request, material = plan.request(), plan.data.material
    _expect_samples(job, request, material)
    job.expect(comparison.FILES)
    judge = plan.images and Judge(plan.images, request.shape, material.is_grey, job.options, job.seconds)
    if not judge and job.options.properties:
        raise ReconError("Curves have no transport to compare with. Run `recon transport` on the samples.")
    model = _fit(job, plan, *plan.data.arrays())
    if launched_rank():
        return None
    paths = _sample(job, model, request)
    samples = (_read_back(path, material, request) for path in paths)
    with job.seconds.stage("compare"):
        phase = number(material.values[material.phase])
        result = (
            judge.compare(samples, len(paths))
            if judge
            else Construction(plan.data.curves_of(material.phase), phase, samples, request.periodic)
        )
    extra = model.illustrate([_read_back(paths[0], material, request)])
    return _report(job, result, [*extra, *sections.history(job.tracker.history)])


def fit(job: Job) -> None:
    plan = _plan(job)
    if job.options.shape:
        plan.request()
    _fit(job, plan, *plan.data.arrays())
    log.info("Model: %s", job.out / MODEL)


def sample(job: Job) -> None:
    model = load_model(job.paths[0])
    if not isinstance(model, Model):
        raise ReconError(f"{job.paths[0]} enlarges scans. Use it with `recon upscale LOW MODEL`.")
    log.info("%s: %s", job.paths[0], str(model).strip("<>"))
    request = model.accept(model.method, model.material, model.settings, job.options)
    _expect_samples(job, request, model.material)
    job.identify(*model.arrays.values())
    paths = _sample(job, model, request)
    log.info("%d sample(s): %s", len(paths), paths[0].parent)


def compare(job: Job) -> float:
    job.expect(comparison.FILES)
    reference, options = _read(job), job.options
    phases = as_phases(reference, options.read)
    announce_phase(phases.values, phases.fractions, options.phase)
    # A crop, a channel or a raw shape describes the original. Thresholds serve both sides.
    shared = {"threshold": options.read.threshold, "phases": options.read.phases}

    def read_sample(path: str) -> Microstructure:
        found = images.read(path, **(options.read.model_dump() if path == job.paths[0] else {}))
        is_grey = len(found.values) > max(len(reference.values), 8)
        return images.read(path, **shared) if is_grey and any(shared.values()) else found

    with job.seconds.stage("compare"):
        samples = map(read_sample, job.paths[1:])
        result = judge_samples([reference], samples, len(job.paths) - 1, options, job.seconds)
    return _report(job, result, [])


def describe(job: Job) -> None:
    job.expect(description.FILES)
    result = Description.of(_read(job), job.options, job.seconds)
    job.claim(description.FILES)
    with job.seconds.stage("report"):
        result.save(job.out, job.line)
    job.tracker.table("descriptors", *result.table())
    log.info("\n%s\nReport: %s", result.table(), job.out / "report.html")


def transport(job: Job) -> None:
    job.expect([TRANSPORT])
    options = job.options
    image = as_phases(_read(job), options.read)
    phase = announce_phase(image.values, image.fractions, options.phase)
    experiment = Experiment.of(options, image.values, image.ndim, image.voxel_size, ("tortuosity",))
    results, _ = experiment.run(image, phase, job.seconds)
    job.claim([TRANSPORT])
    facts = {"format": 1, "phase": phase, "fraction": np.mean(image.mask(phase)), "shape": image.shape}
    write_json(job.out / TRANSPORT, facts | {"voxel_size": image.voxel_size} | results)
    for axis in experiment.axes:
        if not results.get("percolates", {}).get(axis, True):
            log.info(
                "No path through phase %s crosses the image along %s, so it conducts nothing.", phase, axis
            )
    if np.inf in results.get("permeability", {}).values():
        log.info("The image has no wall to hold the fluid back, so its permeability has no bound.")
    table = Table(["", *experiment.axes], [[name, *values.values()] for name, values in results.items()])
    job.tracker.log(
        0, {f"transport/{n}_{a}": v for n, row in results.items() for a, v in row.items() if v is not None}
    )
    log.info("\n%s\nResults: %s", table, job.out / TRANSPORT)


def upscale(job: Job) -> None:
    scan, options = _read(job), job.options
    truth = images.read(options.truth) if options.truth else None
    is_fitted = is_model_file(job.paths[1])
    if is_fitted:
        model = load_upscaler(job.paths[1])
        model.accept(model.material, model.factor, scan, options)
        factor, material = model.factor, model.material
    else:
        plan = UpscalingPlan.of(job.paths[1], (*job.paths, None)[2], scan, job.keys)
        factor, material, job.options = plan.pair.factor, plan.pair.data.material, plan.options
    shape = tuple(factor * side for side in scan.shape)
    if truth is not None:
        check_truth(truth, shape)
        Experiment.of(options, as_phases(truth, options.read).values, truth.ndim, None)
    check_format(options.format, material.values)
    names = [f"upscaled{f'_{k:03d}' if k else ''}.{options.format}" for k in range(options.n or 1)]
    reports = comparison.FILES if truth else comparison.FILES[1:]
    job.expect([*names, *reports, *[MODEL] * (not is_fitted)])
    if not is_fitted:
        model = _fit(job, plan, plan.pair.low, *plan.pair.data.images)
    if launched_rank():
        return
    results, first = model.stream(scan, options), None
    for name in names:
        with job.seconds.stage("sample"):
            result = next(results)
        job.claim(file.as_posix() for file in files_of(Path(name), shape))
        images.write(job.out / name, result)
        first = first or result
    verdict = Enlargement(scan, first or result, truth, options, job.seconds)
    job.claim(reports)
    verdict.save(job.out, job.line, sections.history(job.tracker.history))
    job.tracker.table("errors", *verdict.table())
    log.info("\n%s\nReport: %s", verdict.table() if truth else job.out / names[0], job.out / "report.html")


def _read(job: Job, place: int = 0) -> Microstructure:
    with job.seconds.stage("read"):
        image = images.as_image(job.paths[place], job.options.read)
    log.info("%s: %s", image.name, sections.summary_of(image))
    return image


def _plan(job: Job) -> Plan:
    job.expect([MODEL])
    with job.seconds.stage("read"):
        plan = Plan.of(job.paths, job.keys)
    job.options, material = plan.options, plan.data.material
    job.tracker.configure(plan.options)
    job.facts["method"] = plan.method
    for image in plan.images:
        log.info("%s: %s", image.name, sections.summary_of(image))
    if material.is_grey:
        log.info("It is learnt as a grey image. read.threshold=otsu would segment it first.")
    else:
        announce_phase(
            material.values,
            material.fractions,
            job.options.phase if plan.images else material.values[material.phase],
        )
    log.info("The method is %s, on %s.", plan.method, job.device)
    return plan


def _fit(job: Job, plan: Plan | UpscalingPlan, *data: np.ndarray) -> Any:
    checkpoints = job.identify(plan.method, plan.settings.model_dump(), job.options.seed, *data)
    if job.has(MODEL):
        log.info("The model is fitted already.")
        return load_model(job.out / MODEL)
    with job.seconds.stage("fit"):
        model = plan.fit(job.tracker, checkpoints)
    if not launched_rank():
        job.claim([MODEL])
        model.save(job.out / MODEL)
        job.drop_checkpoints()
        job.tracker.model(job.out / MODEL)
    return model


def _sample_files(job: Job, request: Request, index: int) -> list[str]:
    path = Path(f"samples/sample_{index:03d}.{job.options.format}")
    return [file.as_posix() for file in files_of(path, request.shape)]


def _expect_samples(job: Job, request: Request, material: Material) -> None:
    check_format(job.options.format, material.values)
    job.expect([_sample_files(job, request, index)[0] for index in request.indices])
    keys = ("seed", "shape", "fraction", "periodic", "known", "unknown", "refine", "phase")
    job.facts["sampling"] = job.options.model_dump(mode="json", include=set(keys))
    job.require_same("sampling")


def _sample(job: Job, model: Model, request: Request) -> list[Path]:
    """Draw and write the samples that are not there yet."""
    files = {index: _sample_files(job, request, index) for index in request.indices}
    missing = tuple(index for index in request.indices if not job.has(files[index][0]))
    if len(missing) < len(files):
        log.info("%d sample(s) are finished already.", len(files) - len(missing))
    stream = model.stream(replace(request, indices=missing, tracker=job.tracker))
    while True:
        with job.seconds.stage("sample"):
            drawn = next(stream, None)
        if drawn is None:
            return [job.out / names[0] for names in files.values()]
        index, image = drawn
        job.claim(files[index])
        with job.seconds.stage("write"):
            images.write(job.out / f"samples/sample_{index:03d}.{job.options.format}", image)
        values = model.material.values
        job.tracker.picture(
            "sample/slice", index, pictures.greys(pictures.middle_slice(np.asarray(image)), *values[[0, -1]])
        )


def _read_back(path: Path, material: Material, request: Request) -> Microstructure:
    """Samples are judged from their files, so that an ensemble need not fit in memory."""
    data = np.asarray(images.read(path)).reshape(request.shape)
    return Microstructure(data, material.spacing(data.ndim), path.name)


def _report(job: Job, result: comparison.Comparison | Construction, extra: list[Section]) -> float:
    job.claim(comparison.FILES)
    with job.seconds.stage("report"):
        result.save(job.out, job.line, extra)
    errors = {name: error for name, error in result.errors.items() if error is not None}
    job.tracker.log(0, {f"error/{name}": error for name, error in (errors | {"score": result.score}).items()})
    job.tracker.table("errors", *result.table())
    job.tracker.table("curves", *result.curve_table())
    log.info("\n%s\nReport: %s", result, job.out / "report.html")
    return result.score


COMMANDS: dict[str, Callable[[Job], float | None]] = {
    command.__name__: command for command in (run, fit, sample, compare, describe, transport, upscale)
}
