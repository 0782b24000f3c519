"""Reading a job's images, and saying what they are."""

from typing import Any

from recon.config.options import ImageOptions
from recon.data.dataset import Dataset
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


def read_all(job: Job[Any]) -> list[Microstructure]:
    """The first source's image, or the separate ones of its folder, its list or its table."""
    options: ImageOptions = job.options
    with job.seconds.stage("read"):
        images = [entry.read() for entry in Dataset.of(job.sources[0], options.read).entries]
    announce(*images)
    return images


def announce(*images: Microstructure) -> None:
    for image in images[:ANNOUNCED]:
        log.info("%s: %s", image.name, sections.summary_of(image))
    if len(images) > ANNOUNCED:
        log.info("There are %d more.", len(images) - ANNOUNCED)
