"""The fit of a job that learns: checked before it starts, resumable, and saved."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from filelock import FileLock

from recon import config
from recon.errors import ReconError
from recon.methods.core.model import Model
from recon.methods.defaults import Default
from recon.methods.fit_spec import FitSpec, UpscalerFitSpec
from recon.methods.pyramid.settings import PyramidSettings
from recon.methods.registry import load_model
from recon.output.checkpoints import CHECKPOINTS, drop_checkpoints
from recon.output.request import fingerprint
from recon.progress import log
from recon.resources import launched_rank
from recon.stored import configs, model_file
from recon.training.context import FitContext
from recon.workflow.job import Job, NothingLeft
from recon.workflow.reading import announce
from recon.workflow.records import MODEL, recall_log

Spec = TypeVar("Spec", FitSpec, UpscalerFitSpec)


def planned(job: Job[Any]) -> FitSpec:
    """The fit that the job's images and keys ask for. The job's options now have its method."""
    with job.seconds.stage("read"):
        spec = FitSpec.of(job.sources, job.options, job.method_keys)
    material = spec.data.material
    announce(*spec.images)
    if not spec.is_whole and spec.coverage:
        log.info("%s", spec.coverage)
    if material.conditions:
        log.info("The conditions are %s.", material.conditions)
    if material.is_grey:
        log.info("It is learnt as a grey image. read.threshold=otsu would segment it first.")
    else:
        material.phases_for(spec.options).announce()
    spec = adopted(job, spec)
    job.facts["method"] = spec.method
    return spec


def adopted(job: Job[Any], spec: Spec) -> Spec:
    """Give the job the fit's options, and say which method it has."""
    if spec.default and spec.method == "flow":
        spec = _begun_by_pyramid(job, spec) or spec
    job.options = spec.options
    job.tracker.configure(spec.options)
    reason = f", since {spec.default.reason}" if spec.default and spec.default.reason else ""
    log.info("The method is %s, on %s%s.", spec.method, job.device, reason)
    return spec


def fitted(job: Job[Any], spec: Spec, names: list[str]) -> Any:
    """Begin the job, which is to write `names` beside its model, and give that model."""
    spec, work = _as_begun(job, spec)
    job.begin([MODEL, *names], work)
    if job.writes and job.folder.has(MODEL):
        log.info("The model is fitted already.")
        recall_log(job.folder, job.tracker)
        return load_model(job.folder.work / MODEL, method=spec.options.method)
    context = FitContext.of(spec.options, job.tracker)
    context.callbacks.update({f"#{k}": each for k, each in enumerate(job.callbacks)})
    if job.out:
        checkpoints = job.out / CHECKPOINTS / (name := fingerprint(work))
        context = replace(context, checkpoints=str(checkpoints), folder=str(job.out / "lightning"))
    with job.seconds.stage("fit"):
        shared = job.command.fits if job.command and launched_rank() is None else None
        model = _shared(spec, context, shared) if shared and isinstance(spec, FitSpec) else spec.fit(context)
    if job.command and launched_rank():
        raise NothingLeft
    if job.out and job.writes:
        with job.folder.writing() as stage:
            model.save(stage / MODEL)
        with job.folder.updating() as record:  # At once, or a job that is killed would forget its fit's time.
            record.facts["seconds"] = job.seconds
        drop_checkpoints(job.out, name)
        job.tracker.model(job.folder.work / MODEL)
    return model


def _shared(spec: FitSpec, context: FitContext, folder: Path) -> Model[Any]:
    """The jobs of a sweep that differ only in how they sample have one fit, which the first of them makes."""
    how = [spec.data.material.to_json(), context.trainer.model_dump(), context.callbacks, context.device]
    file = folder / fingerprint([*_work(spec, spec.settings_of_fit.model_dump()), *how])
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(file.with_suffix(".lock")):
        if file.exists():
            log.info("The fit is that of another job.")
            return spec.for_sampling(load_model(file, method=spec.options.method))
        model = spec.learnt(context)
        model_file.write(file, model.header(), model.stored_arrays())
    return spec.for_sampling(model)


def _begun_by_pyramid(job: Job[Any], spec: Spec) -> Spec | None:
    """The fit to resume, if it was begun when `pyramid` was the default."""
    with suppress(ReconError):  # The keys may be flow's.
        keys = config.method_block(job.method_keys, "pyramid")
        earlier = replace(
            spec,
            options=job.options.model_copy(update={"method": keys}),
            method="pyramid",
            settings=config.method_settings(PyramidSettings, "pyramid", keys),
            default=Default("pyramid", "the fit was begun with it"),
        )
        return earlier if _begun_settings(job, earlier) else None
    return None


def _as_begun(job: Job[Any], spec: Spec) -> tuple[Spec, list[Any]]:
    """With all that identifies the fit. One that was begun under other defaults keeps those."""
    settings = spec.settings.model_dump()
    begun = _begun_settings(job, spec) or settings
    if begun != settings:
        keys = configs.earlier_values(spec.method) | begun
        job.options = job.options.model_copy(update={"method": job.options.method | keys})
        spec = replace(spec, settings=config.checked(type(spec.settings), keys, "method."))
    return spec, _work(spec, begun)


def _begun_settings(job: Job[Any], spec: FitSpec | UpscalerFitSpec) -> dict[str, Any] | None:
    """Those with which the job's folder holds this fit, if the job is to resume it."""
    settings, fits = spec.settings.model_dump(), job.folder.fingerprints() if spec.options.resume else ()
    candidates = [*configs.under_earlier_defaults(spec.method, settings), settings] if fits else []
    return next((each for each in candidates if fingerprint(_work(spec, each)) in fits), None)


def _work(spec: FitSpec | UpscalerFitSpec, settings: dict[str, Any]) -> list[Any]:
    parts = config.parts_in(spec.options.method)
    return [spec.method, settings | parts, spec.options.seed, *spec.arrays]
