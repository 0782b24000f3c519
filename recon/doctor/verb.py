"""`recon doctor`"""

from recon.config.options import JobOptions
from recon.doctor.examination import Examination
from recon.errors import ReconError
from recon.storage import write_json
from recon.workflow.job import Job

FILE = "doctor.json"


def work(job: Job[JobOptions]) -> Examination:
    job.begin([FILE])
    found = Examination.of(job.options.device)
    with job.folder.writing() as stage:
        write_json(stage / FILE, found.to_dict())
    job.show(f"{found}\n", results=FILE)
    if found.failed:
        job.commit()
        raise ReconError(f"{len(found.failed)} check(s) failed. Please report that, with the table above.")
    return found
