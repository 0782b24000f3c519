"""The fit of a job that learns: checked before it starts, resumable, and saved."""

from dataclasses import replace
from typing import Any, TypeVar

from recon import config
from recon.methods.fit_spec import FitSpec, UpscalerFitSpec
from recon.methods.registry import load_model
from recon.output.checkpoints import CHECKPOINTS, drop_checkpoints
from recon.output.request import fingerprint
from recon.progress import log
from recon.resources import launched_rank
from recon.stored import configs
from recon.training.context import FitContext
from recon.workflow.job import Job, NothingLeft
from recon.workflow.reading import announce
from recon.workflow.records import MODEL, recall_log

Spec = TypeVar("Spec", FitSpec, UpscalerFitSpec)


def planned(job: Job[Any]) -> FitSpec:
    """The fit that the job's images and keys ask for. The job's options now have its method."""
    with job.seconds.stage("read"):
        spec = FitSpec.of(job.sources, job.options, job.method_keys)
    job.options, material = spec.options, spec.data.material
    job.tracker.configure(spec.options)
    job.facts["method"] = spec.method
    announce(*spec.images)
    if material.is_grey:
        log.info("It is learnt as a grey image. read.threshold=otsu would segment it first.")
    else:
        material.phases_for(spec.options).announce()
    log.info("The method is %s, on %s.", spec.method, job.device)
    return spec


def fitted(job: Job[Any], spec: Spec, names: list[str]) -> Any:
    """Begin the job, which is to write `names` beside its model, and give that model."""
    spec, work = _as_begun(job, spec)
    job.begin([MODEL, *names], work)
    if job.writes and job.folder.has(MODEL):
        log.info("The model is fitted already.")
        recall_log(job.folder, job.tracker)
        return load_model(job.folder.work / MODEL)
    context = FitContext.of(spec.options, job.tracker)
    context.callbacks.update({f"#{k}": each for k, each in enumerate(job.callbacks)})
    if job.out:
        checkpoints = job.out / CHECKPOINTS / (name := fingerprint(work))
        context = replace(context, checkpoints=str(checkpoints), folder=str(job.out / "lightning"))
    with job.seconds.stage("fit"):
        model = spec.fit(context)
    if job.command and launched_rank():
        raise NothingLeft
    if job.out and job.writes:
        with job.folder.writing() as stage:
            model.save(stage / MODEL)
        drop_checkpoints(job.out, name)
        job.tracker.model(job.folder.work / MODEL)
    return model


def _as_begun(job: Job[Any], spec: Spec) -> tuple[Spec, list[Any]]:
    """With all that identifies the fit. One that was begun under other defaults keeps those."""
    method, settings, seed = spec.method, spec.settings.model_dump(), spec.options.seed
    fits = job.folder.fingerprints() if spec.options.resume else ()
    for begun in configs.under_earlier_defaults(method, settings) if fits else ():
        if begun != settings and fingerprint(work := [method, begun, seed, *spec.arrays]) in fits:
            keys = configs.earlier_values(method) | begun
            job.options = job.options.model_copy(update={"method": {"name": method, **keys}})
            return replace(spec, settings=config.checked(type(spec.settings), keys, "method.")), work
    return spec, [method, settings, seed, *spec.arrays]
