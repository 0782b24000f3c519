"""What `recon sample` measures of its samples, if it was given a target, a profile or properties."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from recon.cli.job import Job
from recon.evaluation import large
from recon.evaluation.comparisons.measures import MeasureComparison
from recon.evaluation.comparisons.samples import FILES, FORMAT
from recon.evaluation.comparisons.transport import TransportComparison
from recon.evaluation.measures.chosen import property_measures
from recon.evaluation.properties import TransportProblem
from recon.image import Microstructure, blocks, lazy
from recon.methods.core.model import Model
from recon.methods.core.sample_files import is_read_lazily
from recon.methods.core.sample_spec import SampleSpec
from recon.methods.core.steering_evidence import SteeringEvidence
from recon.progress import log
from recon.reporting import sections
from recon.reporting.page import write_report
from recon.storage import write_json

SHOWN = 3
Samples = Callable[[], Iterator[Microstructure]]  # Each call reads them anew.


def steering_evidence(job: Job, model: Model, spec: SampleSpec, samples: Samples) -> SteeringEvidence | None:
    if not spec.is_steered:
        return None
    with job.seconds.stage("check"):
        evidence = SteeringEvidence(
            model, spec, (sample.labels(model.material.values) for sample in samples())
        )
    log.info("\n%s", evidence.table())
    return evidence


class SampleReport:
    def __init__(self, job: Job, model: Model, spec: SampleSpec) -> None:
        """Checks the keys, so make it before the samples."""
        self.job, self.model, self.spec, material = job, model, spec, model.material
        self.phases = phases = material.phases_for(job.options)
        self.solved: list[TransportComparison | MeasureComparison] = []
        options, ndim = job.options, len(spec.shape)
        if options.properties:
            problem = TransportProblem.of(
                options, material.values, ndim, material.spacing(ndim), (), spec.periodic
            )
            self.solved += [TransportComparison(own, phases, job.seconds) for own in problem.for_each(phases)]
        for measure in property_measures(options, phases, ndim, spec.periodic):
            measure.check(
                blocks.bounded(spec.shape, lazy.WINDOW_VOXELS) if is_read_lazily(spec) else spec.shape, ()
            )
            self.solved.append(MeasureComparison(measure, phases, job.seconds))
        self.names = FILES if self.solved or spec.is_steered else ()

    def write(self, samples: Samples) -> None:
        if not self.names:
            return
        job, fitted = self.job, self.model.fitted_in(self.spec) or ()
        evidence, fractions = steering_evidence(job, self.model, self.spec, samples), []
        shown = {sample.name: sample for sample in itertools.islice(samples(), SHOWN)}
        for sample in samples():
            fractions.append([sample.fractions[sample.values == v].sum() for v in self.phases.each])
            for comparison in self.solved:
                comparison.add_sample(sample, len(self.spec.indices))
        metrics: dict[str, Any] = {"format": FORMAT, "phase": self.phases.of_interest}
        results: list[tuple[float | None, dict[str, Any]]] = [
            (phase, {"topology": {"fraction": {"samples": own.mean(), "each": own}}})
            for phase, own in zip(self.phases.each, np.transpose(fractions), strict=True)
        ]
        metrics |= self.phases.filed(
            [*results, *((own.phase, {own.name: own.to_dict()}) for own in self.solved)]
        )
        parts = [sections.slices("Slices and views", shown, self.model.material.values, self.phases.shown)]
        parts += large.section(list(shown.values()), has_descriptors=False)
        if evidence:
            metrics, parts = metrics | evidence.to_dict(), evidence.sections() + parts
        for comparison in self.solved:
            parts.append(comparison.section(fitted))
            log.info("\n%s", comparison.table(fitted))
        summary = (
            f"{len(fractions)} sample(s) of {sections.summary_of(sample)}. The original is not compared."
        )
        with job.folder.writing() as stage:
            write_json(stage / FILES[0], metrics)
            write_report(stage / FILES[1], "Samples", summary, parts, job.line)
        log.info("Report: %s", job.out / FILES[1])
