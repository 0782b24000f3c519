"""`recon run`"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from recon.config import Settings
from recon.config.options import RunOptions
from recon.data.conditions import Condition
from recon.data.dataset import FEW_IMAGES, evenly
from recon.errors import ReconError
from recon.evaluation.comparisons.by_condition import joined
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
from recon.methods.core.sample_spec import JUDGED_CONDITIONS
from recon.methods.fit_spec import FitSpec
from recon.reporting import results, sections
from recon.reporting.page import Section
from recon.workflow.arguments import Images, Method, given
from recon.workflow.compare import report
from recon.workflow.ensemble import Ensemble
from recon.workflow.fitting import fitted, planned
from recon.workflow.job import Job
from recon.workflow.references import references_at
from recon.workflow.sample_report import SampleReport

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True)
class Run:
    """What `recon.run` gives.

    Attributes
    ----------
    model : Model
    samples : list of Microstructure
        Each (y, x) or (z, y, x). With `out`, they are read from their files when they are asked for.
    comparison : Comparison
        Samples of curves have no original to be compared with. Theirs has only `errors` and `score`, and
        that of samples from numbers has only their `properties`.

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

    def to_dataframe(self) -> "pandas.DataFrame":
        """As that of its `comparison`."""
        return self.comparison.to_dataframe()

    def _repr_html_(self) -> str:
        return self.comparison._repr_html_()


def run(
    image: Images | Description | Mapping[str, object] | None = None,
    method: Method | None = None,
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


def work(job: Job[RunOptions], held_out: Sequence[Microstructure] = ()) -> Run:
    """The samples are judged against `held_out`, or else against a table's images that are."""
    plan = planned(job)
    material, kind = plan.data.material, registry.model_class(plan.method)
    samples = Ensemble(job, kind, plan.method, material, plan.settings, _conditions_to_judge(plan))
    if material.is_designed:
        return _designed(job, plan, samples)
    options, spec = job.options, samples.spec
    counts = Counter(map(spec.condition, spec.indices))
    references = {each: references_at(plan.dataset, each) for each in counts if each}
    if any(entry.is_held_out for entry in plan.dataset.entries) and not references:
        held_out = plan.dataset.judges().excerpt().images
    originals = {each: found.images for each, found in references.items()} or {(): [*held_out] or plan.images}
    evaluators = {
        each: _evaluator(job, plan, samples, images) for each, images in originals.items() if images
    }
    if not evaluators and (options.properties or options.moduli):
        raise ReconError("Curves have no properties to compare with. Run `recon properties` on the samples.")
    model: Model = fitted(job, plan, [*samples.names, *FILES, *[results.FILE] * bool(evaluators)])
    samples.draw(model)
    asked = samples.steering_evidence() + model.findings(spec)
    for evaluator in evaluators.values():
        if not evaluator.truth:
            asked += samples.withhold(evaluator.solved)
    with job.seconds.stage("compare"):
        found = {
            each: evaluator.compare(samples.at(each), counts[each], samples.fitted, asked)
            for each, evaluator in evaluators.items()
        }
        if references:
            result = joined([images.judged(found[each]) for each, images in references.items()])
        elif found:
            result = found[()]
        else:
            phases = Phases(material.values, material.fractions, number(material.values[material.phase]))
            result = against_curves(plan.data.curves_of(material.phase), phases, samples, spec.periodic)
    extra = model.illustrate([next(iter(samples))]) if job.writes else []
    extra += [Section("What the fit saw", plan.coverage)] if plan.coverage else []
    report(job, result, [*extra, *sections.history(job.tracker.history)] if job.writes else [])
    return Run(model, samples, result)


def _designed(job: Job[RunOptions], plan: FitSpec, samples: Ensemble) -> Run:
    """There is no original, so the samples are only measured."""
    measured = SampleReport(job, samples)
    model: Model = fitted(job, plan, [*samples.names, *measured.files])
    samples.draw(model)
    return Run(model, samples, measured.write())


def _conditions_to_judge(plan: FitSpec) -> list[Condition]:
    """Those that are held out, if there are any. A category that was not learnt cannot be drawn."""
    if not (learnt := plan.data.material.conditions):
        return []
    known = [*filter(learnt.knows, plan.dataset.judges().conditions)] or learnt.measured
    return evenly(sorted(known), JUDGED_CONDITIONS)


def _evaluator(
    job: Job[RunOptions], plan: FitSpec, samples: Ensemble, originals: Sequence[Microstructure]
) -> Evaluator:
    shape, material = samples.spec.shape, samples.material
    learnt = () if originals is plan.images else evenly(plan.images, FEW_IMAGES)
    if len(shape) < material.ndim:
        boxes = [part for image in originals for part in pieces(image.largest_box(), len(SPREAD))]
        originals = [plane for box in boxes for plane in planes(box, "z")[:: -(-box.shape[0] // 64)]]
        learnt = ()
    kind = SampleKind(shape, material.is_grey, samples.is_lazy, plan.method)
    return Evaluator(originals, kind, job.options, job.seconds, job.arrays.get("truth"), learnt)
