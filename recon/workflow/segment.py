"""`recon segment`"""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from recon.config.options import SegmentOptions
from recon.errors import ReconError
from recon.image import Microstructure, write
from recon.image.blocks import Window
from recon.image.microstructure import ImageLike, number
from recon.image.reading import as_channels
from recon.image.segmentation import as_phases, joined
from recon.image.strokes.painted import Strokes
from recon.progress import log
from recon.reporting import sections
from recon.reporting.page import Picture, Section, Table, write_report
from recon.reporting.pictures import heat, middle_slice
from recon.resources import resolve_device
from recon.storage import PathLike
from recon.workflow.arguments import given
from recon.workflow.job import Job
from recon.workflow.reading import announce, read_one

if TYPE_CHECKING:
    from recon.image.strokes.segmenter import Segmenter
    from recon.image.strokes.trainer import StrokeTrainer

SEGMENTED, DOUBT, REPORT, SEGMENTER = "segmented.tif", "doubt.tif", "report.html", "segmenter.safetensors"


class Segmented(Microstructure):
    """What `recon.segment` gives: an image of phases. `describe` and `properties` also report its doubt.

    Attributes
    ----------
    segmenter : Segmenter or None
        None if the image was cut at thresholds.
    doubt : ndarray of uint8, of the image's shape
        The odds of each voxel's second phase against its own, in percent: 0 is sure, and 100 a toss.

    Examples
    --------
    >>> found = segment("example:scan")
    >>> found.values.tolist(), found.doubt.shape, found.segmenter
    ([0, 1], (96, 96, 96), None)
    """

    def __init__(self, image: Microstructure, segmenter: "Segmenter | None") -> None:
        super().__init__(image, image.voxel_size, image.name, image.inside)
        self.provenance, self.segmenter = image.provenance, segmenter

    @cached_property
    def doubt(self) -> np.ndarray:
        doubt = self.provenance.doubt
        return np.asarray(doubt.odds()) if doubt else np.zeros(self.shape, np.uint8)


class Preview:
    """What `segment` would give in one window of an image, quickly enough to follow a brush."""

    def __init__(self, image: Microstructure) -> None:
        self.image = image

    @cached_property
    def _trainer(self) -> "StrokeTrainer":
        from recon.image.strokes.trainer import StrokeTrainer

        return StrokeTrainer(self.image, device=resolve_device("auto"))

    def of(self, labels: Microstructure, window: Window, outside: int | None = None) -> np.ndarray:
        return self._trainer.preview(Strokes.on(self.image, labels, outside, False), window)


def segment(
    image: ImageLike,
    labels: ImageLike | None = None,
    *,
    segmenter: "Segmenter | PathLike | None" = None,
    outside: int | None = None,
    seed: int = 0,
    device: str = "auto",
    **keys: object,
) -> Segmented:
    """Turn a grey or colour image into phases: from a few brush strokes, or else by thresholds.

    Parameters
    ----------
    image : path, array, tensor or Microstructure
        2D (y, x) or 3D (z, y, x). All channels of a file are used.
    labels : path, array, tensor or Microstructure, optional
        The strokes, in the image's shape: a number from 1 for each class, and 0 where nothing is painted.
    segmenter : Segmenter or path, optional
        In place of `labels`, what was learnt from another scan of the series.
    outside : int, optional
        The class of the strokes that is no specimen, such as a holder or burnt-in text.
    seed : int
    device : str
        `auto`, `cpu`, `cuda` or `cuda:N`.
    **keys
        The further keys of `recon segment`, such as `read={"crop": 256}`.
        With `out`, the command's files are written into that folder.

    Returns
    -------
    Segmented
        With the strokes' values, or with 0 for the darkest phase.

    Examples
    --------
    >>> import recon
    >>> scan, strokes = recon.read("example:scan"), np.zeros((96, 96, 96), int)
    >>> strokes[48] = 3 * (np.asarray(scan[48]) < 65) + 7 * (np.asarray(scan[48]) > 175)
    >>> segment(scan, strokes).values.tolist()
    [3, 7]
    """
    keys |= given(labels=labels, outside=outside, seed=seed, device=device)
    return Job[SegmentOptions]("segment", [image, *filter(None, [segmenter])], keys).run(work)


def work(job: Job[SegmentOptions]) -> Segmented:
    options, labels = job.options, job.arrays.get("labels", job.options.labels)
    teachers = [each for each in (labels, *job.sources[1:], options.read.segmenter) if each is not None]
    if len(teachers) > 1:
        raise ReconError("Give either strokes with labels=, or one segmenter.")
    job.refuse(job.changed("outside", "seed") if labels is None else [], "without labels=")
    job.refuse(job.changed("match_grey") if labels is not None or not teachers else [], "without a segmenter")
    files = [SEGMENTED, DOUBT, REPORT, *[SEGMENTER] * (labels is not None)]
    if teachers:
        job.refuse(
            job.changed("read.threshold", "read.phases", "read.denoise", "read.flatten"), "beside strokes"
        )
        result = _classified(job, teachers[0], labels is not None, files)
    else:
        image = read_one(job)
        job.begin(files)
        with job.seconds.stage("segment"):
            result = Segmented(_with_outside_marked(as_phases(image, options.read).loaded()), None)
    table = Table(["phase", "fraction"], [*zip(map(number, result.values), result.fractions, strict=True)])
    if job.writes:
        with job.seconds.stage("write"), job.folder.writing() as stage:
            write(stage / SEGMENTED, result)
            write(stage / DOUBT, Microstructure(result.doubt, result.voxel_size))
            if result.segmenter and SEGMENTER in files:
                result.segmenter.save(stage / SEGMENTER)
            write_report(
                stage / REPORT, result.name, sections.summary_of(result), _sections(result, table), job.line
            )
    job.show(table, segmented=SEGMENTED, report=REPORT)
    return result


def _classified(job: Job[SegmentOptions], teacher: Any, is_painted: bool, files: list[str]) -> Segmented:
    options = job.options
    with job.seconds.stage("read"):
        announce(image := as_channels(job.sources[0], options.read))
        is_outside_given = options.read.outside is not None
        if is_painted:
            strokes = Strokes.on(image, as_channels(teacher), options.outside, is_outside_given)
    job.begin(files)
    # Only now, so that a mistake does not wait for torch.
    from recon.image.strokes.segmenter import Segmenter
    from recon.image.strokes.trainer import StrokeTrainer

    with job.seconds.stage("fit"):
        if is_painted:
            log.info("Learning from %d painted voxels.", len(strokes.values))
            segmenter = StrokeTrainer(image, options.seed, job.device).segmenter(strokes)
        else:
            segmenter = teacher if isinstance(teacher, Segmenter) else Segmenter.load(teacher)
    with job.seconds.stage("segment"):
        result = segmenter.segmented(image, is_outside_given, options.match_grey, job.device)
    return Segmented(joined(result, options.read.join).changed(is_segmented=True), segmenter)


def _with_outside_marked(image: Microstructure) -> Microstructure:
    """By the largest byte that is no phase."""
    if image.inside is None:
        return image
    marker = np.setdiff1d(np.arange(256, dtype=np.uint8), image.values)[-1]
    return image.changed(
        np.where(image.inside, image, marker), outside=int(marker), doubt=image.provenance.doubt
    )


def _sections(result: Segmented, fractions: Table) -> list[Section]:
    pixels = heat(middle_slice(result.doubt))
    shown = Picture.of(pixels, "the middle slice", sections.OUTLINE_WIDTH / max(pixels.shape))
    note = (
        "Bright voxels might as well be of another phase. Thin lines along the walls are as it should be, "
        "and a wide patch needs a stroke. `recon describe` of the grey image says how its results move."
    )
    parts = [Section("Phases", table=fractions), *sections.segmentation(result)]
    return [*parts, Section("Doubt", note, rows=[[shown]])]
