"""`recon transport`: the transport of `recon properties`, of the whole image, without a report."""

from typing import cast

from recon.config.options import PropertiesOptions, TransportOptions
from recon.evaluation.physical import Properties
from recon.storage import write_json
from recon.workflow.job import Job
from recon.workflow.reading import read_all

FILE = "transport.json"


def work(job: Job[TransportOptions]) -> Properties:
    job.begin([FILE])
    options = cast(PropertiesOptions, job.options.model_copy(update={"moduli": None}))
    result = Properties.of(read_all(job), options, job.seconds, is_transport_only=True)
    if job.writes:
        with job.folder.writing() as stage:
            write_json(stage / FILE, result.to_dict())
    job.tracker.log(0, result.numbers())
    job.facts["measures"] = result.columns()
    job.show(result, results=FILE)
    return result
