"""What `recon sample` measures of its samples, if it was given a target, a profile or properties."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from recon.cli.job import Job
from recon.evaluation.comparisons.samples import FILES, FORMAT
from recon.evaluation.comparisons.transport import TransportComparison
from recon.evaluation.properties import TransportProblem
from recon.image import Microstructure
from recon.image.microstructure import number
from recon.methods.core.model import Model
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
        self.phase = number(material.values[material.label_of(job.options.phase)])
        self.transport = None
        if job.options.properties:
            ndim = len(spec.shape)
            problem = TransportProblem.of(
                job.options, material.values, ndim, material.spacing(ndim), (), spec.periodic
            )
            self.transport = TransportComparison(problem, self.phase, job.seconds)
        self.is_wanted = self.transport is not None or spec.is_steered
        job.expect(FILES * self.is_wanted)

    def write(self, samples: Samples) -> None:
        if not self.is_wanted:
            return
        job, transport, fitted = self.job, self.transport, self.model.fitted_in(self.spec) or ()
        evidence, fractions = steering_evidence(job, self.model, self.spec, samples), []
        shown = {sample.name: sample for sample in itertools.islice(samples(), SHOWN)}
        for sample in samples():
            fractions.append(float(np.mean(sample.where(self.phase))))
            if transport:
                transport.add_sample(sample, len(self.spec.indices))
        metrics: dict[str, Any] = {"format": FORMAT, "phase": self.phase}
        metrics["topology"] = {"fraction": {"samples": np.mean(fractions), "each": fractions}}
        parts = [sections.slices("Slices and views", shown, self.model.material.values, self.phase)]
        if evidence:
            metrics, parts = metrics | evidence.to_dict(), evidence.sections() + parts
        if transport:
            metrics["transport"] = transport.to_dict()
            parts.append(transport.section(fitted))
            log.info("\n%s", transport.table(fitted))
        job.claim(FILES)
        write_json(job.out / FILES[0], metrics)
        summary = (
            f"{len(fractions)} sample(s) of {sections.summary_of(sample)}. The original is not compared."
        )
        write_report(job.out / FILES[1], "Samples", summary, parts, job.line)
        log.info("Report: %s", job.out / FILES[1])
