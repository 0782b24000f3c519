"""`recon upscale`, and its fit alone."""

from typing import Any, cast, overload

from recon.config import Settings
from recon.config.options import FitUpscalerOptions, UpscaleOptions
from recon.evaluation.comparisons.comparison import FILES
from recon.evaluation.comparisons.super_resolution import Enlargement, check_truth, upscaling_evidence
from recon.evaluation.measures.transport_problem import TransportProblem
from recon.image import Microstructure, as_image
from recon.image.microstructure import ImageLike
from recon.image.segmentation import as_phases
from recon.methods import Upscaler, load_upscaler, registry
from recon.methods.fit_spec import UpscalerFitSpec
from recon.reporting import sections
from recon.reporting.results import FILE as TABLE
from recon.stored.model_file import is_model_file
from recon.workflow.arguments import Callbacks, Group, Method, given
from recon.workflow.fitting import adopted, fitted
from recon.workflow.image_files import ImageFiles
from recon.workflow.job import Job
from recon.workflow.reading import read_one


def fit_upscaler(
    high: ImageLike,
    low: ImageLike | None = None,
    *,
    method: Method | None = None,
    factor: int | None = None,
    seed: int = 0,
    device: str = "auto",
    trainer: Group | None = None,
    logger: Group | None = None,
    callbacks: "Callbacks | None" = None,
    **keys: object,
) -> Upscaler[Settings]:
    """Learn from a fine image how to enlarge coarse scans of the same material.

    Parameters
    ----------
    high : path, array, tensor or Microstructure
        The fine image, 2D (y, x) or 3D (z, y, x).
    low : path, array, tensor or Microstructure, optional
        Its registered coarse twin. By default it is made of block averages.
    method : str or mapping, optional
        `flow`, `pyramid`, `lssr` or `mps`. By default `flow`, or `pyramid` for a small image.
    factor : int, optional
        Fine voxels along the side of a coarse one, from 2 to 10. By default that of the pair, or else 4.
    seed, device, trainer, logger, callbacks, **keys
        As for `fit`.

    Returns
    -------
    Upscaler

    Examples
    --------
    >>> fit_upscaler("example:section", method="mps", factor=2).factor
    2
    """
    keys |= given(method=method, factor=factor, seed=seed, device=device)
    keys |= given(trainer=trainer, logger=logger, callbacks=callbacks)
    job = Job[FitUpscalerOptions]("fit_upscaler", [high, *[low] * (low is not None)], keys)
    return job.run(lambda job: cast(Upscaler, fitted(job, _planned(job, high, low, None), [])))


@overload
def upscale(
    low: ImageLike, high: ImageLike | Upscaler[Any], low_train: ImageLike | None = None, *, n: None = None,
    method: Method | None = None, factor: int | None = None, match_grey: bool | None = None, seed: int = 0,
    device: str = "auto", **keys: object,
) -> Microstructure: ...  # fmt: skip
@overload
def upscale(
    low: ImageLike, high: ImageLike | Upscaler[Any], low_train: ImageLike | None = None, *, n: int,
    method: Method | None = None, factor: int | None = None, match_grey: bool | None = None, seed: int = 0,
    device: str = "auto", **keys: object,
) -> list[Microstructure]: ...  # fmt: skip


def upscale(
    low: ImageLike,
    high: ImageLike | Upscaler[Any],
    low_train: ImageLike | None = None,
    *,
    n: int | None = None,
    method: Method | None = None,
    factor: int | None = None,
    match_grey: bool | None = None,
    seed: int = 0,
    device: str = "auto",
    **keys: object,
) -> Microstructure | list[Microstructure]:
    """Enlarge a coarse scan, with the detail of a small fine one.

    Parameters
    ----------
    low : path, array, tensor or Microstructure
        The scan, 2D (y, x) or 3D (z, y, x).
    high : path, array, tensor, Microstructure or Upscaler
        A fine training image, or an upscaler or its file.
    low_train : path, array, tensor or Microstructure, optional
        The registered coarse twin of a fine training image.
    n : int, optional
        Give a list of so many different results.
    method, factor
        As for `fit_upscaler`. The two voxel sizes give the factor too.
    match_grey : bool, optional
        Whether to put the scan on the training pair's grey scale. By default, if the two plainly differ.
    seed, device
        As for `fit`.
    **keys
        The further keys of `recon upscale`. With `out`, the command's files are written into that folder.
        Those have the comparison with a `truth`.

    Returns
    -------
    Microstructure, or a list of `n`
        With `factor` times the voxels along each side.

    Examples
    --------
    >>> fine = as_image("example:section")
    >>> upscale(fine[:40:2, :60:2], fine, method="mps").shape
    (40, 60)
    """
    keys |= given(n=n, method=method, factor=factor, match_grey=match_grey, seed=seed, device=device)
    results = Job[UpscaleOptions]("upscale", [low, high, *[low_train] * (low_train is not None)], keys).run(
        work
    )
    return results if n else results[0]


def work(job: Job[UpscaleOptions]) -> list[Microstructure]:
    """The command line gets only the first result back, so that many need not fit in memory."""
    job.require_out("format", "truth", "interval_width")
    scan, (high, low_train, *_) = read_one(job), (*job.sources[1:], None)
    truth = job.arrays.get("truth", job.options.truth)
    truth = None if truth is None else as_image(truth)
    plan = None
    if isinstance(high, Upscaler) or is_model_file(high):
        model = high if isinstance(high, Upscaler) else load_upscaler(high, method=job.method_keys)
        idle = job.changed("trainer", "callbacks", "degradation")
        idle += ["method"] * (job.sets_method and not model.has_own_code)
        idle += ["callbacks"] * bool(job.callbacks) + ["a coarse training image"] * (low_train is not None)
        job.refuse(idle, "on a fitted model")
        kind, factor, material = type(model), model.factor, model.material
        kind.check_scan(material, factor, scan)
    else:
        plan = _planned(job, high, low_train, scan)
        kind, factor, material = (
            registry.upscaler_class(plan.method),
            plan.pair.factor,
            plan.pair.data.material,
        )
    options, shape = job.options, tuple(factor * side for side in scan.shape)
    kind.check_request(factor, options)
    if truth is not None:
        check_truth(truth, shape)
        TransportProblem.of(options, as_phases(truth, options.read).values, truth.ndim, None, is_alone=True)
    stems = [f"upscaled{f'_{k:03d}' if k else ''}" for k in range(options.n or 1)]
    files = ImageFiles(job, material, shape) if job.writes else None
    names = [*files.check(stems), *([*FILES, TABLE] if truth else FILES[1:])] if files else []
    if plan:
        model = fitted(job, plan, names)
    else:
        job.begin(names)
    results: list[Microstructure] = []
    for stem, result in zip(stems, job.seconds.timed("sample", model.stream(scan, options)), strict=True):
        results += [] if job.command and results else [result]
        if files:
            files.write(stem, result)
    if files:
        judged, extra = Enlargement(scan, results[0], truth, options, job.seconds).comparison(), []
        if not material.is_grey:
            learnt = [material.to_microstructure(plan.pair.data.images[0], "the fine image")] if plan else []
            extra = upscaling_evidence(
                results[0], learnt, material.phases_for(options), options.interval_width
            )
        job.save(judged, [*extra, *sections.history(job.tracker.history)])
        job.tracker.table("errors", *judged.table())
        job.show(judged if truth else job.folder.path / files.path(stems[0]).name, report=FILES[1])
    return results


def _planned(job: Job[Any], high: Any, low: Any, scan: Microstructure | None) -> UpscalerFitSpec:
    return adopted(job, UpscalerFitSpec.of(high, low, scan, job.options, job.method_keys))
