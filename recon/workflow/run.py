"""`recon run`"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from recon.config import Settings
from recon.config.options import RunOptions
from recon.errors import ReconError
from recon.evaluation.comparisons.comparison import FILES, Comparison
from recon.evaluation.comparisons.evaluator import Evaluator, SampleKind
from recon.evaluation.comparisons.target_curves import against_curves
from recon.evaluation.description import Description
from recon.evaluation.phases import Phases
from recon.evaluation.subvolumes import pieces, planes
from recon.image.blocks import SPREAD
from recon.image.microstructure import Microstructure, Phase, number
from recon.image.reading import one_or_several
from recon.methods import Model, registry
from recon.methods.core.model import Shape
from recon.reporting import sections
from recon.reporting.page import Section
from recon.workflow.arguments import Group, Images, given
from recon.workflow.compare import report
from recon.workflow.ensemble import Ensemble
from recon.workflow.fitting import fitted, planned
from recon.workflow.job import Job


@dataclass(frozen=True)
class Run:
    """What `recon.run` gives.

    Attributes
    ----------
    model : Model
    samples : list of Microstructure
        Each (y, x) or (z, y, x). With `out`, they are read from their files when they are asked for.
    comparison : Comparison
        Samples of curves have no original to be compared with. Theirs has only `errors` and `score`.

    Examples
    --------
    >>> run("example:section", "grf", n=1, shape=48).model
    <grf model of 384×384 voxels with 2 values>
    """

    model: Model[Settings]
    _samples: Iterable[Microstructure] = field(repr=False)
    comparison: Comparison = field(repr=False)

    @cached_property
    def samples(self) -> list[Microstructure]:
        return list(self._samples)


def run(
    image: Images | Description | Mapping[str, object],
    method: Group | None = None,
    *,
    n: int | None = None,
    shape: Shape | None = None,
    phase: Phase | None = None,
    properties: str | Sequence[str] | None = None,
    seed: int = 0,
    device: str = "auto",
    **keys: object,
) -> Run:
    """Learn a material, draw samples of it, and judge them against the original.

    Parameters
    ----------
    image, method, phase, seed, device
        As for `fit`.
    n, shape
        As for `Model.sample`. The shape is in voxels.
    properties
        As for `compare`.
    **keys
        The further keys of `recon run`, which are those of `fit`, `sample` and `compare`.
        With `out`, the command's files are written into that folder.

    Returns
    -------
    Run

    Examples
    --------
    >>> result = run("example:section", "grf", n=2, shape=64, out="section")
    >>> result.samples[0].shape, result.comparison.errors["fraction"] < 20
    ((64, 64), True)
    """
    keys |= given(
        method=method, n=n, shape=shape, phase=phase, properties=properties, seed=seed, device=device
    )
    return Job[RunOptions]("run", one_or_several(image), keys).run(work)


def work(job: Job[RunOptions]) -> Run:
    plan = planned(job)
    material, originals = plan.data.material, plan.images
    samples = Ensemble(job, registry.model_class(plan.method), plan.method, material, plan.settings)
    options, spec = job.options, samples.spec
    if originals and len(spec.shape) < material.ndim:
        boxes = [part for image in originals for part in pieces(image.largest_box(), len(SPREAD))]
        originals = [plane for box in boxes for plane in planes(box, "z")[:: -(-box.shape[0] // 64)]]
    truth, evaluator = job.arrays.get("truth"), None
    if originals:
        kind = SampleKind(spec.shape, material.is_grey, samples.is_lazy, plan.method)
        evaluator = Evaluator(originals, kind, options, job.seconds, truth)
    elif options.properties or options.moduli:
        raise ReconError("Curves have no properties to compare with. Run `recon properties` on the samples.")
    model: Model = fitted(job, plan, [*samples.names, *FILES])
    samples.draw(model)
    asked = samples.steering_evidence()
    with job.seconds.stage("compare"):
        if evaluator:
            result = evaluator.compare(samples, len(samples), samples.fitted, asked)
        else:
            phases = Phases(material.values, material.fractions, number(material.values[material.phase]))
            result = against_curves(plan.data.curves_of(material.phase), phases, samples, spec.periodic)
    extra = model.illustrate([next(iter(samples))]) if job.writes else []
    extra += [Section("What the fit saw", plan.data.coverage)] if plan.data.coverage else []
    report(job, result, [*extra, *sections.history(job.tracker.history)] if job.writes else [])
    return Run(model, samples, result)
