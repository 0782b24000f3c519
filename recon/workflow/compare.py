"""`recon compare`"""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from recon.config.options import CompareOptions
from recon.data.conditions import Condition, plain_name
from recon.data.dataset import Dataset
from recon.data.table import is_table, read_table
from recon.errors import ReconError
from recon.evaluation.comparisons.by_condition import joined
from recon.evaluation.comparisons.comparison import FILES, Comparison
from recon.evaluation.comparisons.evaluator import evaluate_samples
from recon.evaluation.comparisons.groups import compare_groups
from recon.evaluation.fitted import condition_of, fitted_in
from recon.evaluation.pieces import named_apart
from recon.image.microstructure import ImageLike, Microstructure, Phase
from recon.image.reading import one_or_several
from recon.reporting import results
from recon.reporting.page import Section
from recon.workflow.arguments import Axis, Images, given
from recon.workflow.job import Job
from recon.workflow.reading import announce, group_of, is_folder
from recon.workflow.references import conditions_of, references_at


def compare(
    reference: Images,
    samples: Images,
    *,
    phase: Phase | None = None,
    descriptors: str | Sequence[str] | None = None,
    max_lag: int | None = None,
    properties: str | Sequence[str] | None = None,
    axes: Axis | Sequence[Axis] | None = None,
    conductivities: Sequence[float] | None = None,
    solver: Literal["stokes", "lbm"] = "stokes",
    connectivity: Literal["faces", "corners"] = "faces",
    normals: Sequence[Axis] | None = None,
    truth: ImageLike | None = None,
    device: str = "auto",
    **keys: object,
) -> Comparison:
    """Judge samples against the original.

    Each error is 100 · |mean of the samples − original| / |original|, with the L2 norm over a curve.

    Parameters
    ----------
    reference, samples : path, array, tensor, Microstructure, or a list of them
        2D (y, x) or 3D (z, y, x). Against a 2D original, the slices of 3D samples are measured.
        Against a table of images, the samples of each condition are judged by the images of that.
        Two folders of separate images are compared as groups, as are two lists with `groups=True`.
    phase, descriptors, max_lag, connectivity, device
        As for `describe`.
    properties : str or sequence of str, optional
        What to solve for, in the samples and in windows of the original of their size. By default
        volumes get their tortuosity, in windows of bounded size. An empty list solves nothing.
    axes : sequence of {"z", "y", "x"}, optional
        To solve along. By default all.
    conductivities : sequence of float, optional
        One for each phase, in the order of the stored values.
    solver : {"stokes", "lbm"}
        For the permeability.
    normals : sequence of {"z", "y", "x"}, optional
        For 2D originals, the axis that each is normal to.
    truth : path, array, tensor or Microstructure, optional
        For 2D originals and 3D samples, the real volume. The result's `truth` compares with that.
    **keys
        The further keys of `recon compare`, such as `moduli`.
        With `out`, the command's files are written into that folder.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> compare("example:section", ["example:section"]).errors["s2"]
    0.0
    """
    keys |= given(phase=phase, descriptors=descriptors, max_lag=max_lag, properties=properties, axes=axes)
    keys |= given(conductivities=conductivities, normals=normals, solver=solver, connectivity=connectivity)
    keys |= given(truth=truth, device=device)
    is_stack = isinstance(samples, np.ndarray) and samples.ndim == 4
    listed = list(np.asarray(samples)) if is_stack else one_or_several(samples)
    return Job[CompareOptions]("compare", [reference, *listed], keys).run(work)


def work(job: Job[CompareOptions]) -> Comparison:
    job.begin([*FILES, results.FILE])
    first, *others = job.sources
    with job.seconds.stage("read"):
        dataset = Dataset.of(first, job.options.read)
    if sets := _two_groups(job, dataset):
        with job.seconds.stage("compare"):
            result = compare_groups(sets, job.options, job.seconds)
        report(job, result)
        return result
    groups = _by_condition(others, dataset, job.options)
    if () in groups:
        with job.seconds.stage("read"):
            references = dataset.judges().excerpt().images
        announce(*references)
        # The original is read with keys that a sample is not.
        is_one_file = isinstance(first, str) and len(references) == 1
        sources = [
            references[0] if is_one_file and isinstance(source, str) and source == first else source
            for source in groups[()]
        ]
        result = _compared(job, references, sources)
    else:
        each = ((references_at(dataset, condition), sources) for condition, sources in groups.items())
        result = joined([found.judged(_compared(job, found.images, sources)) for found, sources in each])
    report(job, result)
    return result


def _two_groups(job: Job[CompareOptions], first: Dataset) -> dict[str, list[Microstructure]] | None:
    """Two folders of separate images are groups, unless the second holds a model's samples."""
    options, (source, *others) = job.options, job.sources
    are_folders = len(others) == 1 and all(map(is_folder, job.sources)) and len(first.entries) > 1
    is_evident = are_folders and not (options.normals or options.truth) and fitted_in(others) is None
    if not (is_evident if options.groups is None else options.groups):
        return None
    with job.seconds.stage("read"):
        second = Dataset.of(others, options.read)
        if min(len(first.entries), len(second.entries)) < 2:
            if options.groups:
                raise ReconError("A group needs at least two images, to show what chance does. Give more.")
            return None
        sets = [[*named_apart(entry.read() for entry in each.entries)] for each in (first, second)]
    if sets[0][0].ndim != sets[1][0].ndim and not options.groups:
        return None
    announce(*sets[0], *sets[1])
    taken: set[str] = set()
    names = group_of(source) or "first", (len(others) == 1 and group_of(others[0])) or "second"
    return {results.unused(name, taken): images for name, images in zip(names, sets, strict=True)}


def _compared(
    job: Job[CompareOptions], references: Sequence[Microstructure], sources: list[Any]
) -> Comparison:
    with job.seconds.stage("compare"):
        return evaluate_samples(references, sources, job.options, job.seconds, job.arrays.get("truth"))


def _by_condition(
    sources: Sequence[Any], dataset: Dataset, options: CompareOptions
) -> dict[Condition, list[Any]]:
    """A sample's is given, is in its table, or is what it was drawn at. If none has one, all have ()."""
    samples: list[tuple[Any, Any]] = []
    for source in sources:
        names, rows = read_table(source) if is_table(source) else ((), [])
        samples += [(row.path, dict(zip(names, row.condition, strict=True))) for row in rows]
        samples += [] if rows else [(source, condition_of(source))]
    if options.condition and not dataset.names:
        raise ReconError(
            "condition= chooses among a table of images. Give one as the original, or leave it out."
        )
    if not (dataset.names and (options.condition or any(condition for _, condition in samples))):
        return {(): [source for source, _ in samples]}
    conditions, groups = conditions_of(dataset), dict[Condition, list[Any]]()
    for number, (source, condition) in enumerate(samples):
        given = {
            plain_name(name): value for name, value in ((condition or {}) | (options.condition or {})).items()
        }
        if missing := [name for name in dataset.names if name not in given]:
            raise ReconError(
                f"The {missing[0]} of sample {number} is not known. Give condition.{missing[0]}=VALUE, or "
                "list the samples in a table as the originals are."
            )
        groups.setdefault(conditions.completed(given)[0], []).append(source)
    return groups


def report(job: Job[Any], result: Comparison, extra: Sequence[Section] = ()) -> None:
    job.save(result, extra)
    job.score = result.score
    job.facts["measures"] = result.columns()
    errors = {name: error for name, error in result.errors.items() if error is not None}
    job.tracker.log(0, {f"error/{name}": error for name, error in (errors | {"score": job.score}).items()})
    job.tracker.table("errors", *result.table())
    job.tracker.table("curves", *result.curve_table())
    job.show(result, report=FILES[1])
