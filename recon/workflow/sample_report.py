"""What is measured of samples that have no original beside them."""

from functools import partial
from typing import Any

import numpy as np

from recon.evaluation import large
from recon.evaluation.comparisons.comparison import FILES, Comparison, Part
from recon.evaluation.comparisons.measures import MeasuredSides
from recon.evaluation.comparisons.shown import Shown
from recon.evaluation.measures.base import Request
from recon.evaluation.measures.geometry import fractions_of
from recon.evaluation.measures.registry import measures_for
from recon.evaluation.phases import filed
from recon.image import blocks, lazy
from recon.reporting import results, sections
from recon.reporting.results import Results, Source
from recon.workflow.ensemble import Ensemble
from recon.workflow.job import Job


class SampleReport:
    def __init__(self, job: Job[Any], samples: Ensemble) -> None:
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
        self.results = Results()
        self.solved = [MeasuredSides(measure, spec.shape, job.seconds, self.results) for measure in measures]
        self.files = (*FILES, results.FILE)

    @property
    def is_asked_for(self) -> bool:
        return self.job.writes and bool(self.solved or self.samples.spec.is_steered)

    def write(self) -> Comparison:
        job, samples, phases = self.job, self.samples, self.phases
        parts = (
            samples.steering_evidence() + samples.model.findings(samples.spec) + samples.withhold(self.solved)
        )
        shown, fractions = Shown(phases), []
        for sample in samples:
            shown.add(sample.name, sample)
            self.results.add(Source(sample.name, "samples"), figures := fractions_of(sample, phases.each))
            fractions.append([*figures.values()])
            for sides in self.solved:
                sides.add_sample(sample, len(samples))
        parts.append(Part({"phase": phases.of_interest}, shown.views, results=self.results))
        parts.append(Part(sections=partial(large.section, [*shown.images.values()], has_descriptors=False)))
        for phase, shares in zip(phases.each, np.array(fractions, float).T, strict=True):
            topology = {"fraction": {"samples": shares.mean(), "each": shares}}
            parts.append(Part(filed({"topology": topology}, phases.tag(phase))))
        for sides in self.solved:
            sides.finish()
            parts.append(sides.part(samples.fitted or ()))
        summary = f"{len(samples)} sample(s) of {sections.summary_of(sample)}."
        summary += " The original is not compared." * (not samples.material.is_designed)
        result = Comparison("Samples", summary, parts)
        job.save(result)
        job.facts["measures"] = result.columns()
        job.show(result if self.solved else None, report=FILES[1])
        return result
