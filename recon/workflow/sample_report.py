"""What `recon sample` measures of its samples, if it was given a target, a profile or properties."""

import itertools
from typing import Any

import numpy as np

from recon.config.options import SampleOptions
from recon.evaluation import large
from recon.evaluation.comparisons.measures import MeasureComparison
from recon.evaluation.comparisons.samples import FILES, FORMAT
from recon.evaluation.measures.base import Request
from recon.evaluation.measures.registry import measures_for
from recon.image import blocks, lazy
from recon.progress import log
from recon.reporting import sections
from recon.reporting.page import write_report
from recon.storage import write_json
from recon.workflow.ensemble import Ensemble
from recon.workflow.job import Job

SHOWN = 3


class SampleReport:
    def __init__(self, job: Job[SampleOptions], samples: Ensemble) -> None:
        """Checks the keys, so make it before the samples are drawn."""
        self.job, self.samples, spec, material = job, samples, samples.spec, samples.material
        self.phases = phases = material.phases_for(job.options)
        options, ndim = job.options, len(spec.shape)
        if options.properties is None:  # `conductivities` may be those of a target.
            options = options.model_copy(update={"conductivities": None})
        request = Request(options, phases, ndim, spec.periodic, material.spacing(ndim), window=spec.shape)
        measures = measures_for(request, "properties")
        for measure in measures:
            measure.check(
                blocks.bounded(spec.shape, lazy.WINDOW_VOXELS) if samples.is_lazy else spec.shape, ()
            )
        self.solved = [MeasureComparison(measure, spec.shape, job.seconds) for measure in measures]
        self.names = FILES if job.writes and (self.solved or spec.is_steered) else ()

    def write(self) -> None:
        if not self.names:
            return
        job, samples, fitted = self.job, self.samples, self.samples.fitted or ()
        evidence, fractions = samples.steering_evidence(), []
        shown = {sample.name: sample for sample in itertools.islice(samples, SHOWN)}
        for sample in samples:
            fractions.append([sample.fractions[sample.values == v].sum() for v in self.phases.each])
            for comparison in self.solved:
                comparison.add_sample(sample, len(samples))
        for comparison in self.solved:
            comparison.finish()
            job.facts.setdefault("measures", {}).update(comparison.columns())
        metrics: dict[str, Any] = {"format": FORMAT, "phase": self.phases.of_interest}
        results: list[tuple[float | None, dict[str, Any]]] = [
            (phase, {"topology": {"fraction": {"samples": shares.mean(), "each": shares}}})
            for phase, shares in zip(self.phases.each, np.transpose(fractions), strict=True)
        ]
        metrics |= self.phases.filed([*results, *(comparison.filed() for comparison in self.solved)])
        parts = [sections.slices("Slices and views", shown, samples.material.values, self.phases.shown)]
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
        job.show(None, report=FILES[1])
