"""The commands. Each checks all that it can before the long work, and returns a score if it has one."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from recon import config, key_effects
from recon import image as images
from recon.cli.job import Job
from recon.cli.sample_files import (
    check_format,
    expect_samples,
    files_for,
    is_read_lazily,
    read_all,
    read_back,
    write_drawn,
    write_samples,
)
from recon.cli.sample_report import SampleReport, steering_evidence
from recon.errors import ReconError, warn
from recon.evaluation import description, physical
from recon.evaluation.comparisons import samples as comparison
from recon.evaluation.comparisons.evaluator import Evaluator, evaluate_samples
from recon.evaluation.comparisons.super_resolution import (
    SuperResolutionComparison,
    check_truth,
    upscaling_evidence,
)
from recon.evaluation.comparisons.target import TargetComparison
from recon.evaluation.description import Description
from recon.evaluation.fitted import fitted_in
from recon.evaluation.physical import Properties
from recon.evaluation.properties import TransportProblem
from recon.evaluation.subvolumes import pieces, planes
from recon.image import Microstructure, exporting
from recon.image.blocks import SPREAD
from recon.image.microstructure import number
from recon.image.reading import as_sample
from recon.image.segmentation import announce_phase, as_phases
from recon.image.writing import files_of
from recon.methods.core.model import Model
from recon.methods.core.model_file import is_model_file
from recon.methods.core.steering_evidence import SteeringEvidence
from recon.methods.fit_spec import FitSpec, UpscalerFitSpec
from recon.methods.registry import load_model, load_upscaler
from recon.progress import log
from recon.reporting import sections
from recon.reporting.page import Section
from recon.resources import launched_rank
from recon.storage import write_json
from recon.training.context import FitContext

MODEL, TRANSPORT, DOCTOR = "model.safetensors", "transport.json", "doctor.json"


def run(job: Job) -> float | None:
    fit_spec = _fit_spec(job)
    spec, material = fit_spec.sample_spec(), fit_spec.data.material
    expect_samples(job, spec, material)
    job.expect(comparison.FILES)
    originals = fit_spec.images
    if originals and len(spec.shape) < material.ndim:
        boxes = [part for image in originals for part in pieces(image.largest_box(), len(SPREAD))]
        originals = [plane for box in boxes for plane in planes(box, "z")[:: -(-box.shape[0] // 64)]]
    evaluator = originals and Evaluator(
        originals,
        spec.shape,
        material.is_grey,
        job.options,
        job.seconds,
        fit_spec.method,
        is_lazy=is_read_lazily(spec),
    )
    if not evaluator and (job.options.properties or job.options.moduli):
        raise ReconError("Curves have no properties to compare with. Run `recon properties` on the samples.")
    model = _fit(job, fit_spec, *fit_spec.data.arrays())
    if launched_rank():
        return None
    paths = write_samples(job, model, spec)
    read = partial(read_all, paths, material, spec)
    steering, samples = steering_evidence(job, model, spec, read), read()
    with job.seconds.stage("compare"):
        phase = number(material.values[material.phase])
        result = (
            evaluator.compare(samples, len(paths), model.fitted_in(spec))
            if evaluator
            else TargetComparison(fit_spec.data.curves_of(material.phase), phase, samples, spec.periodic)
        )
    extra = model.illustrate([read_back(paths[0], material, spec)])
    extra += [Section("What the fit saw", fit_spec.data.coverage)] if fit_spec.data.coverage else []
    return _report(job, result, [*extra, *sections.history(job.tracker.history)], steering)


def fit(job: Job) -> None:
    fit_spec = _fit_spec(job)
    if job.options.shape:
        fit_spec.sample_spec()
    if fit_spec.images:
        key_effects.warn_if_set(
            job.options, ["fraction"], "on the fit of an image. Give it to `recon sample`"
        )
    _fit(job, fit_spec, *fit_spec.data.arrays())
    log.info("Model: %s", job.out / MODEL)


def sample(job: Job) -> None:
    model: object = load_model(job.paths[0])
    if not isinstance(model, Model):
        raise ReconError(f"{job.paths[0]} enlarges scans. Use it with `recon upscale LOW MODEL`.")
    log.info("%s: %s", job.paths[0], str(model).strip("<>"))
    for doubt in model.material.doubts:
        warn(doubt)
    spec = model.accept(model.method, model.material, model.settings, job.options)
    expect_samples(job, spec, model.material)
    report = SampleReport(job, model, spec)
    job.identify(*model.arrays.values())
    paths = write_samples(job, model, spec)
    report.write(partial(read_all, paths, model.material, spec))
    log.info("%d sample(s): %s", len(paths), paths[0].parent)


def compare(job: Job) -> float:
    job.expect(comparison.FILES)
    reference, options = _read(job), job.options

    def read_sample(path: str) -> Microstructure:
        return reference if path == job.paths[0] else as_sample(path, reference, options.read)

    with job.seconds.stage("compare"):
        samples = map(read_sample, job.paths[1:])
        fitted = fitted_in(job.paths[1:])
        result = evaluate_samples(
            [reference], samples, len(job.paths) - 1, options, job.seconds, fitted=fitted
        )
    original = result.original
    announce_phase(original.values, original.fractions, options.phase)
    return _report(job, result, [])


def describe(job: Job) -> None:
    files = [
        *description.FILES,
        *[description.PARTICLES] * bool({"particles", "all"} & {*(job.options.descriptors or ())}),
    ]
    job.expect(files)
    result = Description.of(_read(job), job.options, job.seconds)
    job.claim(files)
    with job.seconds.stage("report"):
        result.save(job.out, job.line)
    job.tracker.table("descriptors", *result.table())
    log.info("\n%s\nReport: %s", result, job.out / "report.html")


def transport(job: Job) -> None:
    job.expect([TRANSPORT])
    result = Properties.of(_read(job), job.options, job.seconds, is_transport_only=True)
    job.claim([TRANSPORT])
    write_json(job.out / TRANSPORT, result.to_dict())
    job.tracker.log(0, result.numbers())
    log.info("\n%s\nResults: %s", result, job.out / TRANSPORT)


def properties(job: Job) -> None:
    job.expect([*physical.FILES, *map(physical.field_file, "zyx" * job.options.saturation_field)])
    result = Properties.of(_read(job), job.options, job.seconds)
    job.claim([*physical.FILES, *map(physical.field_file, result.saturation_fields)])
    with job.seconds.stage("report"):
        result.save(job.out, job.line)
    job.tracker.log(0, result.numbers())
    log.info("\n%s\nResults: %s\nReport: %s", result, *(job.out / name for name in physical.FILES))


def export(job: Job) -> None:
    kind = job.options.format
    exporting.check_format(kind, np.empty(0))
    image = _read(job)
    path = exporting.with_suffix(Path(exporting.stem_of(image.name)), kind)
    files = [file.as_posix() for file in files_of(path, image.shape)]
    job.expect(files)
    write = exporting.prepared(image, job.out / path, job.options)
    job.claim(files)
    with job.seconds.stage("write"):
        log.info("Written: %s", write())


def doctor(job: Job) -> None:
    from recon.doctor.examination import Examination

    job.expect([DOCTOR])
    found = Examination.of(job.options.device)
    job.claim([DOCTOR])
    write_json(job.out / DOCTOR, found.to_dict())
    log.info("\n%s\n\nResults: %s", found, job.out / DOCTOR)
    if found.failed:
        raise ReconError(f"{len(found.failed)} check(s) failed. Please report that, with the table above.")


def upscale(job: Job) -> None:
    scan, options = _read(job), job.options
    truth = images.read(options.truth) if options.truth else None
    is_fitted = is_model_file(job.paths[1])
    if is_fitted:
        model = load_upscaler(job.paths[1])
        key_effects.warn_if_set(
            config.compose(job.keys), ["method", "trainer", "callbacks", "degradation"], "on a fitted model"
        )
        model.accept(model.material, model.factor, scan, options)
        factor, material = model.factor, model.material
    else:
        fit_spec = UpscalerFitSpec.of(job.paths[1], (*job.paths, None)[2], scan, job.keys)
        factor, material, job.options = fit_spec.pair.factor, fit_spec.pair.data.material, fit_spec.options
    shape = tuple(factor * side for side in scan.shape)
    if truth is not None:
        check_truth(truth, shape)
        TransportProblem.of(options, as_phases(truth, options.read).values, truth.ndim, None, is_alone=True)
    stems = [f"upscaled{f'_{k:03d}' if k else ''}" for k in range(options.n or 1)]
    check_format(job, material, shape, len(stems))
    names = [name for stem in stems for name in files_for(job, stem, shape)[:2]]
    reports = comparison.FILES if truth else comparison.FILES[1:]
    job.expect([*names, *reports, *[MODEL] * (not is_fitted)])
    if not is_fitted:
        model = _fit(job, fit_spec, fit_spec.pair.low, *fit_spec.pair.data.images)
    if launched_rank():
        return
    results, first = model.stream(scan, options), None
    for stem in stems:
        with job.seconds.stage("sample"):
            result = next(results)
        write_drawn(job, stem, result, material)
        first = first or result
    judged = SuperResolutionComparison(scan, first or result, truth, options, job.seconds)
    job.claim(reports)
    learnt = [] if is_fitted else [material.to_microstructure(fit_spec.pair.data.images[0], "the fine image")]
    phase = number(material.values[material.phase])
    extra = (
        [] if material.is_grey else upscaling_evidence(first or result, learnt, phase, options.interval_width)
    )
    judged.save(job.out, job.line, [*extra, *sections.history(job.tracker.history)])
    job.tracker.table("errors", *judged.table())
    log.info("\n%s\nReport: %s", judged.table() if truth else job.out / names[0], job.out / "report.html")


def _read(job: Job, place: int = 0) -> Microstructure:
    with job.seconds.stage("read"):
        image = images.as_image(job.paths[place], job.options.read)
    log.info("%s: %s", image.name, sections.summary_of(image))
    return image


def _fit_spec(job: Job) -> FitSpec:
    job.expect([MODEL])
    with job.seconds.stage("read"):
        fit_spec = FitSpec.of(job.paths, job.keys)
    job.options, material = fit_spec.options, fit_spec.data.material
    job.tracker.configure(fit_spec.options)
    job.facts["method"] = fit_spec.method
    for image in fit_spec.images:
        log.info("%s: %s", image.name, sections.summary_of(image))
    if material.is_grey:
        log.info("It is learnt as a grey image. read.threshold=otsu would segment it first.")
    else:
        announce_phase(
            material.values,
            material.fractions,
            job.options.phase if fit_spec.images else material.values[material.phase],
        )
    log.info("The method is %s, on %s.", fit_spec.method, job.device)
    return fit_spec


def _as_begun(
    job: Job, fit_spec: FitSpec | UpscalerFitSpec, *data: np.ndarray
) -> tuple[FitSpec | UpscalerFitSpec, dict[str, Any]]:
    """With the settings that identify the fit. One that the first release began keeps its defaults."""
    method, settings, seed = fit_spec.method, fit_spec.settings.model_dump(), job.options.seed
    if job.resumes(method, settings, seed, *data):
        return fit_spec, settings
    for begun in config.as_first_released(method, settings):
        if job.resumes(method, begun, seed, *data):
            keys = config.earlier_values(method) | begun
            job.options = job.options.model_copy(update={"method": {"name": method, **keys}})
            return replace(fit_spec, settings=config.checked(type(fit_spec.settings), keys, "method.")), begun
    return fit_spec, settings


def _fit(job: Job, fit_spec: FitSpec | UpscalerFitSpec, *data: np.ndarray) -> Any:
    fit_spec, settings = _as_begun(job, fit_spec, *data)
    checkpoints = job.identify(fit_spec.method, settings, job.options.seed, *data)
    if job.has(MODEL):
        log.info("The model is fitted already.")
        return load_model(job.out / MODEL)
    with job.seconds.stage("fit"):
        context = FitContext.of(fit_spec.options, job.tracker)
        model = fit_spec.fit(replace(context, checkpoints=checkpoints, folder=str(job.out / "lightning")))
    if not launched_rank():
        job.claim([MODEL])
        model.save(job.out / MODEL)
        job.drop_checkpoints()
        job.tracker.model(job.out / MODEL)
    return model


def _report(
    job: Job,
    result: comparison.Comparison | TargetComparison,
    extra: list[Section],
    steering: SteeringEvidence | None = None,
) -> float:
    job.claim(comparison.FILES)
    with job.seconds.stage("report"):
        if steering and isinstance(result, comparison.Comparison):
            result = replace(result, _steering=steering)
        result.save(job.out, job.line, extra)
    errors = {name: error for name, error in result.errors.items() if error is not None}
    job.tracker.log(0, {f"error/{name}": error for name, error in (errors | {"score": result.score}).items()})
    job.tracker.table("errors", *result.table())
    job.tracker.table("curves", *result.curve_table())
    log.info("\n%s\nReport: %s", result, job.out / "report.html")
    return result.score


COMMANDS: dict[str, Callable[[Job], float | None]] = {
    command.__name__: command
    for command in (run, fit, sample, compare, describe, transport, properties, export, upscale, doctor)
}
