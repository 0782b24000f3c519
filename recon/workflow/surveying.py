"""What `describe`, `properties` and `transport` share: any number of images, measured set by set."""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from recon.data.conditions import in_words
from recon.data.dataset import Dataset
from recon.evaluation.pieces import named_apart
from recon.evaluation.several import Several
from recon.image import Microstructure
from recon.image.kinds import kind_of
from recon.image.reading import one_or_several
from recon.image.scale import agree
from recon.reporting import results
from recon.reporting.saving import Saveable
from recon.workflow.job import Job
from recon.workflow.reading import announce, group_of


class ImageSet(NamedTuple):
    """Images that have a common mean."""

    group: str | None
    images: list[Microstructure]


def _sets(group: str | None, images: Sequence[Microstructure]) -> Iterator[ImageSet]:
    kinds: dict[tuple[Any, ...], list[list[Microstructure]]] = {}
    for image in named_apart(images):
        kind = kind_of(image) if len(images) > 1 else ""
        sets = kinds.setdefault((kind, image.ndim, bool(image.voxel_size)), [])
        if home := next((each for each in sets if _are_alike(each[0], image, kind)), None):
            home.append(image)
        else:
            sets.append([image])
    return (ImageSet(group, each) for sets in kinds.values() for each in sets)


def _are_alike(first: Microstructure, second: Microstructure, kind: str) -> bool:
    """One may lack a phase of the other."""
    ours, theirs = (
        {*each.excerpt.values.tolist()} if kind == "phases" else set() for each in (first, second)
    )
    return agree(first.voxel_size, second.voxel_size) and (ours <= theirs or theirs <= ours)


def surveyed(
    job: Job[Any], files: Callable[[Microstructure], Sequence[str]], measure: Callable[[ImageSet], Saveable]
) -> Any:
    """The result of the job's images, which is saved. It is `Several` unless they are one set.

    `files` names those of a set that begins with a given image.
    """
    groups: dict[str | None, list[Microstructure]] = {}
    with job.seconds.stage("read"):
        for group, image in _read(job):
            groups.setdefault(group, []).append(image)
    announce(*(image for images in groups.values() for image in images))
    sets = [each for group, images in groups.items() for each in _sets(group, images)]
    if len(sets) == 1:
        job.begin([*files(sets[0].images[0]), results.FILE])
        result = measure(sets[0])
    else:
        folders = dict(zip(_folder_names(sets), sets, strict=True))
        inner = [f"{folder}/{name}" for folder, each in folders.items() for name in files(each.images[0])]
        job.begin([*inner, results.FILE, "report.html"])
        result = Several({folder: measure(each) for folder, each in folders.items()})
    job.save(result)
    job.facts["measures"] = result.columns()
    return result


def _read(job: Job[Any]) -> Iterator[tuple[str | None, Microstructure]]:
    taken: set[str] = set()
    for source in (each for given in job.sources for each in one_or_several(given)):
        dataset = Dataset.of(source, job.options.read)
        group = (
            results.unused(name, taken) if len(dataset.entries) > 1 and (name := group_of(source)) else None
        )
        for entry in dataset.entries:
            yield in_words(dataset.names, entry.condition) if dataset.names else group, entry.read()


def _folder_names(sets: Sequence[ImageSet]) -> Iterator[str]:
    """They have no dot, so none is taken for a file of the job's."""
    taken: set[str] = set()
    for group, images in sets:
        name = group if group and len(images) > 1 else Path(images[0].name).stem
        yield results.unused(re.sub(r"[^\w=+-]+", "_", name)[:100].casefold() or "image", taken)
