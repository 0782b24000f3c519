"""`recon sample`"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from recon.config.options import SampleOptions
from recon.errors import ReconError, warn
from recon.image.microstructure import ImageLike, Microstructure, Phase
from recon.methods import Model, Upscaler, load_model
from recon.methods.core.model import Fraction, Shape
from recon.progress import log
from recon.storage import PathLike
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
    device: str = "auto",
    **keys: object,
) -> list[Microstructure]:
    """Draw new images from a model or from its file.

    Parameters
    ----------
    model : Model or path
    n, shape, seed, first, fraction, phase, periodic, known, unknown, refine, target, profile, device, **keys
        As for `Model.sample`.

    Returns
    -------
    list of Microstructure
        Each (y, x) or (z, y, x), with the input's stored values and voxel size.

    Examples
    --------
    >>> fit("example:section", "grf").save("section.safetensors")
    >>> sample("section.safetensors", n=1, shape=32)
    [Microstructure('sample_000', 32×32, uint8)]
    """
    keys |= given(n=n, shape=shape, seed=seed, first=first, fraction=fraction, phase=phase, device=device)
    keys |= given(
        periodic=periodic, known=known, unknown=unknown, refine=refine, target=target, profile=profile
    )
    return list(Job[SampleOptions]("sample", [model], keys).run(work))


def work(job: Job[SampleOptions]) -> Ensemble:
    job.require_out("properties", "moduli")
    (source,) = job.sources
    model: object = source if isinstance(source, Model | Upscaler) else load_model(source)
    if not isinstance(model, Model):
        raise ReconError("That model enlarges scans. Use it with `recon upscale LOW MODEL`.")
    if model is not source:
        log.info("%s: %s", source, str(model).strip("<>"))
        for doubt in model.material.doubts:
            warn(doubt)
    samples = Ensemble(job, type(model), model.method, model.material, model.settings)
    if not job.command:  # Python gives them all back.
        samples.require_memory()
    report = SampleReport(job, samples)
    # A report is about all the samples, so only jobs without one can share a folder.
    part = None if report.names else samples.spec.part
    job.begin([*samples.names, *report.names], [*model.arrays.values()], part)
    samples.draw(model)
    report.write()
    if job.out:
        log.info("%d sample(s): %s", len(samples), job.out / "samples")
    return samples
