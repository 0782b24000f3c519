"""`recon sample`"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from recon import config
from recon.config.options import SampleOptions
from recon.errors import ReconError, warn
from recon.image.microstructure import ImageLike, Microstructure, Phase
from recon.methods import Model, Upscaler, load_model
from recon.methods.core.model import Fraction, Shape
from recon.progress import log
from recon.storage import PathLike, plain
from recon.workflow.arguments import given
from recon.workflow.ensemble import Ensemble
from recon.workflow.job import Job
from recon.workflow.sample_report import SampleReport


def sample(
    model: Model[Any] | PathLike,
    n: int | None = None,
    shape: Shape | None = None,
    *,
    seed: int = 0,
    first: int = 0,
    fraction: Fraction = "natural",
    phase: Phase | None = None,
    periodic: bool = False,
    known: ImageLike | None = None,
    unknown: float | None = None,
    refine: Literal["anneal"] | None = None,
    target: Mapping[str, float | Mapping[str, float]] | None = None,
    profile: Mapping[str, Sequence[float]] | ImageLike | None = None,
    condition: Mapping[str, float | str] | None = None,
    device: str = "auto",
    **keys: object,
) -> list[Microstructure]:
    """Draw new images from a model or from its file.

    Parameters
    ----------
    model : Model or path
    n, shape, seed, first, fraction, phase, periodic, known, unknown, refine, target, profile, condition
        As for `Model.sample`.
    device, **keys
        Likewise.

    Returns
    -------
    list of Microstructure
        Each (y, x) or (z, y, x), with the input's stored values and voxel size.

    Examples
    --------
    >>> import recon
    >>> recon.fit("example:section", "grf").save("section.safetensors")
    >>> recon.sample("section.safetensors", n=1, shape=32)
    [Microstructure('sample_000', 32×32, uint8)]
    """
    keys |= given(n=n, shape=shape, seed=seed, first=first, fraction=fraction, phase=phase, device=device)
    keys |= given(periodic=periodic, known=known, unknown=unknown, refine=refine, target=target)
    keys |= given(profile=profile, condition=condition)
    return list(Job[SampleOptions]("sample", [model], keys).run(work))


def work(job: Job[SampleOptions]) -> Ensemble:
    if job.options.target.property is None:
        job.require_out("properties", "moduli")
    (source,) = job.sources
    is_loaded = isinstance(source, Model | Upscaler)
    model: object = source if is_loaded else load_model(source, method=job.method_keys)
    if not isinstance(model, Model):
        raise ReconError("That model enlarges scans. Use it with `recon upscale LOW MODEL`.")
    if model is not source:
        log.info("%s: %s", source, str(model).strip("<>"))
        for doubt in model.material.doubts:
            warn(doubt)
    if job.sets_method:
        model = _with_method_keys(model, job)
    samples = Ensemble(job, type(model), model.method, model.material, model.settings)
    if not job.command:  # Python gives them all back.
        samples.require_memory()
    report = SampleReport(job, samples)
    # A report is about all the samples, so only jobs without one can share a folder.
    part = None if report.is_asked_for else samples.spec.part
    job.begin([*samples.names, *report.files * report.is_asked_for], [*model.all_arrays().values()], part)
    samples.draw(model)
    if report.is_asked_for:
        report.write()
    if job.out:
        log.info("%d sample(s): %s", len(samples), job.out / "samples")
    return samples


def _with_method_keys(model: Model[Any], job: Job[SampleOptions]) -> Model[Any]:
    given = config.given_for_method(job.method_keys)
    stored = {"name": model.method} | plain(model.settings.model_dump())
    changed = {key: value for key, value in given.items() if value != stored.get(key, ...)}
    taken = {
        *model.sampling_keys,
        *(key for key in changed if model.networks and config.is_of_a_part(f"method.{key}")),
    }
    if not (taken or model.has_own_code) or changed.keys() - taken:
        others = " and ".join(f"method.{key}" for key in sorted(model.sampling_keys))
        job.refuse(["method"], "on `sample`" + f", apart from {others}" * bool(others))
    if not (keys := {key: changed[key] for key in changed.keys() & model.sampling_keys}):
        return model
    job.options = job.options.model_copy(update={"method": stored | keys})
    return model.with_sampling(config.method_settings(model.Settings, model.method, stored | keys))
