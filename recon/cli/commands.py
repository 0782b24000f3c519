"""The commands. Each checks all that it can before the long work, and returns a score if it has one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from recon import config, key_effects
from recon import image as images
from recon.cli.job import Job
from recon.cli.sample_report import SampleReport, steering_evidence
from recon.data.material import Material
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
from recon.evaluation.phases import phase_of_surface
from recon.evaluation.physical import Properties
from recon.evaluation.properties import TransportProblem
from recon.evaluation.subvolumes import pieces, planes
from recon.image import Microstructure, exporting
from recon.image.blocks import SPREAD
from recon.image.microstructure import axis_names, number
from recon.image.reading import as_images
from recon.image.segmentation import as_phases
from recon.methods.core.model import Model
from recon.methods.core.model_file import is_model_file
from recon.methods.core.sample_files import SampleFiles, is_read_lazily, sample_stem
from recon.methods.core.sample_spec import SampleSpec
from recon.methods.core.steering_evidence import SteeringEvidence
from recon.methods.fit_spec import FitSpec, UpscalerFitSpec
from recon.methods.registry import load_model, load_upscaler
from recon.output.checkpoints import CHECKPOINTS, drop_checkpoints
from recon.output.request import fingerprint
from recon.progress import log
from recon.reporting import pictures, sections
from recon.reporting.page import Section
from recon.resources import launched_rank
from recon.storage import write_json
from recon.training.context import FitContext

MODEL, TRANSPORT, DOCTOR = "model.safetensors", "transport.json", "doctor.json"


def run(job: Job) -> float | None:
    fit_spec = _fit_spec(job)
    spec, material = fit_spec.sample_spec(), fit_spec.data.material
    files, names = _sample_files(job, material, spec)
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
    model = _fit(job, fit_spec, [*names, *comparison.FILES], fit_spec.data.arrays())
    if launched_rank():
        return None
    _write_samples(job, model, spec, files)
    read = partial(files.read, spec)
    steering, samples = steering_evidence(job, model, spec, read), read()
    with job.seconds.stage("compare"):
        phase = number(material.values[material.phase])
        result = (
            evaluator.compare(samples, len(spec.indices), model.fitted_in(spec))
            if evaluator
            else TargetComparison(fit_spec.data.curves_of(material.phase), phase, samples, spec.periodic)
        )
    extra = model.illustrate([next(read())])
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
    _fit(job, fit_spec, [], fit_spec.data.arrays())
    log.info("Model: %s", job.out / MODEL)


def sample(job: Job) -> None:
    model: object = load_model(job.paths[0])
    if not isinstance(model, Model):
        raise ReconError(f"{job.paths[0]} enlarges scans. Use it with `recon upscale LOW MODEL`.")
    log.info("%s: %s", job.paths[0], str(model).strip("<>"))
    for doubt in model.material.doubts:
        warn(doubt)
    spec = model.accept(model.method, model.material, model.settings, job.options)
    files, names = _sample_files(job, model.material, spec)
    report = SampleReport(job, model, spec)
    # A report is about all the samples, so only jobs without one can share a folder.
    job.begin([*names, *report.names], [*model.arrays.values()], None if report.names else spec.part)
    _write_samples(job, model, spec, files)
    report.write(partial(files.read, spec))
    log.info("%d sample(s): %s", len(spec.indices), job.out / "samples")


def compare(job: Job) -> float:
    job.begin(comparison.FILES)
    references = _read_all(job)
    with job.seconds.stage("compare"):
        is_itself = [path == job.paths[0] and len(references) == 1 for path in job.paths[1:]]
        sources = [references[0] if own else path for own, path in zip(is_itself, job.paths[1:], strict=True)]
        result = evaluate_samples(references, sources, job.options, job.seconds)
    return _report(job, result, [])


def describe(job: Job) -> None:
    files = [
        *description.FILES,
        *[description.PARTICLES] * bool({"particles", "all"} & {*(job.options.descriptors or ())}),
    ]
    job.begin(files)
    result = Description.of(_read_all(job), job.options, job.seconds)
    with job.seconds.stage("report"):
        result.save(job.folder, job.line)
    job.tracker.table("descriptors", *result.table())
    log.info("\n%s\nReport: %s", result, job.out / "report.html")


def transport(job: Job) -> None:
    job.begin([TRANSPORT])
    result = Properties.of(_read_all(job), job.options, job.seconds, is_transport_only=True)
    with job.folder.writing() as stage:
        write_json(stage / TRANSPORT, result.to_dict())
    job.tracker.log(0, result.numbers())
    log.info("\n%s\nResults: %s", result, job.out / TRANSPORT)


def properties(job: Job) -> None:
    found, options = _read_all(job), job.options
    has_fields = options.saturation_field and "drainage" in (options.properties or ())
    axes = (options.axes or axis_names(found[0].ndim)) if has_fields else ()
    job.begin([*physical.FILES, *map(physical.field_file, axes)])
    result = Properties.of(found, options, job.seconds)
    with job.seconds.stage("report"):
        result.save(job.folder, job.line)
    job.tracker.log(0, result.numbers())
    log.info("\n%s\nResults: %s\nReport: %s", result, *(job.out / name for name in physical.FILES))


def export(job: Job) -> None:
    kind = job.options.format
    exporting.check_format(kind, np.empty(0))
    image = _read(job)
    stem = exporting.stem_of(image.name)
    name = exporting.with_suffix(Path(stem), kind)
    job.begin(
        [name.name] if kind in exporting.MESHES else exporting.names_in(job.out, stem, kind, image.shape)
    )
    write = exporting.prepared(image, job.out, job.options, phase_of_surface)
    with job.seconds.stage("write"), job.folder.writing() as stage:
        written = write(stage / name)
    log.info("Written: %s", job.out / written.name)


def doctor(job: Job) -> None:
    from recon.doctor.examination import Examination

    job.begin([DOCTOR])
    found = Examination.of(job.options.device)
    with job.folder.writing() as stage:
        write_json(stage / DOCTOR, found.to_dict())
    log.info("\n%s\n\nResults: %s", found, job.out / DOCTOR)
    if found.failed:
        job.commit()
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
    files = SampleFiles(job.folder, options, material, shape, job.seconds)
    names = [*files.check(stems), *(comparison.FILES if truth else comparison.FILES[1:])]
    if is_fitted:
        job.begin(names)
    else:
        model = _fit(job, fit_spec, names, [fit_spec.pair.low, *fit_spec.pair.data.images])
    if launched_rank():
        return
    results, first = model.stream(scan, options), None
    for stem in stems:
        with job.seconds.stage("sample"):
            result = next(results)
        files.write(stem, result)
        first = first or result
    judged = SuperResolutionComparison(scan, first or result, truth, options, job.seconds)
    learnt = [] if is_fitted else [material.to_microstructure(fit_spec.pair.data.images[0], "the fine image")]
    extra = (
        []
        if material.is_grey
        else upscaling_evidence(first or result, learnt, material.phases_for(options), options.interval_width)
    )
    judged.save(job.folder, job.line, [*extra, *sections.history(job.tracker.history)])
    job.tracker.table("errors", *judged.table())
    shown = judged.table() if truth else job.out / files.path(stems[0]).name
    log.info("\n%s\nReport: %s", shown, job.out / "report.html")


def _read(job: Job, place: int = 0) -> Microstructure:
    with job.seconds.stage("read"):
        image = images.as_image(job.paths[place], job.options.read)
    log.info("%s: %s", image.name, sections.summary_of(image))
    return image


def _read_all(job: Job) -> list[Microstructure]:
    """The first path's image, or the separate ones of its folder."""
    with job.seconds.stage("read"):
        found = as_images(job.paths[0], job.options.read)
    for image in found:
        log.info("%s: %s", image.name, sections.summary_of(image))
    return found


def _fit_spec(job: Job) -> FitSpec:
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
        material.phases_for(job.options).announce()
    log.info("The method is %s, on %s.", fit_spec.method, job.device)
    return fit_spec


def _sample_files(job: Job, material: Material, spec: SampleSpec) -> tuple[SampleFiles, list[str]]:
    """With the names of all that they will be."""
    job.options = job.options.model_copy(update={"n": len(spec.indices)})
    files = SampleFiles(job.folder, job.options, material, spec.shape, job.seconds)
    return files, files.check([*map(sample_stem, spec.indices)])


def _write_samples(job: Job, model: Model, spec: SampleSpec, files: SampleFiles) -> None:
    with job.folder.updating() as record:
        record.facts["fitted"] = model.fitted_in(spec)
    for index, image in model.write_samples(replace(spec, tracker=job.tracker), files):
        middle = (image.shape[0] // 2,) * (image.ndim - 2) + (slice(pictures.LONGEST_SLICE),) * 2
        plane = pictures.greys(np.asarray(image[middle]), *model.material.values[[0, -1]])
        job.tracker.picture("sample/slice", index, plane)


def _as_begun(
    job: Job, fit_spec: FitSpec | UpscalerFitSpec, data: Sequence[np.ndarray]
) -> tuple[FitSpec | UpscalerFitSpec, list[Any]]:
    """With all that identifies the fit. One that was begun under other defaults keeps those."""
    method, settings, seed = fit_spec.method, fit_spec.settings.model_dump(), job.options.seed
    fits = job.folder.fingerprints() if job.options.resume else ()
    for begun in config.under_earlier_defaults(method, settings) if fits else ():
        if begun != settings and fingerprint(work := [method, begun, seed, *data]) in fits:
            keys = config.earlier_values(method) | begun
            job.options = job.options.model_copy(update={"method": {"name": method, **keys}})
            return replace(fit_spec, settings=config.checked(type(fit_spec.settings), keys, "method.")), work
    return fit_spec, [method, settings, seed, *data]


def _fit(job: Job, fit_spec: FitSpec | UpscalerFitSpec, names: list[str], data: Sequence[np.ndarray]) -> Any:
    """Begin the job, which is to write `names` beside its model."""
    fit_spec, work = _as_begun(job, fit_spec, data)
    job.begin([MODEL, *names], work)
    if job.folder.has(MODEL):
        log.info("The model is fitted already.")
        job.recall_log()
        return load_model(job.folder.work / MODEL)
    name = fingerprint(work)
    with job.seconds.stage("fit"):
        context = FitContext.of(fit_spec.options, job.tracker)
        model = fit_spec.fit(
            replace(context, checkpoints=str(job.out / CHECKPOINTS / name), folder=str(job.out / "lightning"))
        )
    if not launched_rank():
        with job.folder.writing() as stage:
            model.save(stage / MODEL)
        drop_checkpoints(job.out, name)
        job.tracker.model(job.folder.work / MODEL)
    return model


def _report(
    job: Job,
    result: comparison.Comparison | TargetComparison,
    extra: list[Section],
    steering: SteeringEvidence | None = None,
) -> float:
    with job.seconds.stage("report"):
        if steering and isinstance(result, comparison.Comparison):
            result = replace(result, _steering=steering)
        result.save(job.folder, job.line, extra)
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
