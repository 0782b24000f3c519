"""`recon transport`: the transport of `recon properties`, of the whole image, without a report."""

from typing import cast

from recon.config.options import PropertiesOptions, TransportOptions
from recon.evaluation.physical import TRANSPORT_FILE, Properties
from recon.reporting import results
from recon.workflow.job import Job
from recon.workflow.surveying import surveyed


def work(job: Job[TransportOptions]) -> Properties:
    options = cast(PropertiesOptions, job.options.model_copy(update={"moduli": None}))
    result: Properties = surveyed(
        job,
        lambda _: [TRANSPORT_FILE],
        lambda each: Properties.of(*each, options, job.seconds, is_transport_only=True),
    )
    job.tracker.log(0, result.numbers())
    job.show(result, table=results.FILE)
    return result
