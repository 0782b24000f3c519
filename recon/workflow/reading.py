"""Reading a job's images, and saying what they are."""

import os
from pathlib import Path
from typing import Any

from recon.config.options import ImageOptions
from recon.image import Microstructure
from recon.image.reading import as_image
from recon.progress import log
from recon.reporting import sections
from recon.workflow.job import Job

ANNOUNCED = 8


def read_one(job: Job[Any]) -> Microstructure:
    """The first source's image."""
    options: ImageOptions = job.options
    with job.seconds.stage("read"):
        image = as_image(job.sources[0], options.read)
    announce(image)
    return image


def is_folder(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and os.path.isdir(os.path.expanduser(source))


def group_of(source: Any) -> str | None:
    """The name of a folder, an archive or a table."""
    is_path = isinstance(source, str | os.PathLike) and os.path.exists(os.path.expanduser(source))
    return Path(os.path.abspath(source)).name if is_path else None


def announce(*images: Microstructure) -> None:
    for image in images[:ANNOUNCED]:
        log.info("%s: %s", image.name, sections.summary_of(image))
    if len(images) > ANNOUNCED:
        log.info("There are %d more.", len(images) - ANNOUNCED)
