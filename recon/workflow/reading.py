"""Reading a job's images, and saying what they are."""

from typing import Any

from recon.config.options import ImageOptions
from recon.image import Microstructure
from recon.image.reading import as_image, as_images
from recon.progress import log
from recon.reporting import sections
from recon.workflow.job import Job


def read_one(job: Job[Any]) -> Microstructure:
    """The first source's image."""
    options: ImageOptions = job.options
    with job.seconds.stage("read"):
        image = as_image(job.sources[0], options.read)
    announce(image)
    return image


def read_all(job: Job[Any]) -> list[Microstructure]:
    """The first source's image, or the separate ones of its folder or its list."""
    options: ImageOptions = job.options
    with job.seconds.stage("read"):
        images = as_images(job.sources[0], options.read)
    announce(*images)
    return images


def announce(*images: Microstructure) -> None:
    for image in images:
        log.info("%s: %s", image.name, sections.summary_of(image))
