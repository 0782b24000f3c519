"""`recon fit`"""

from collections.abc import Mapping, Sequence
from typing import cast

from recon.config import Settings
from recon.config.options import FitOptions, RunOptions
from recon.evaluation.description import Description
from recon.image.microstructure import Phase
from recon.image.reading import one_or_several
from recon.methods import Model, registry
from recon.methods.sampling.request import accepted
from recon.workflow.arguments import Axis, Callbacks, Group, Images, Method, given
from recon.workflow.fitting import fitted, planned
from recon.workflow.job import Job
from recon.workflow.records import MODEL


def fit(
    image: Images | Description | Mapping[str, object] | None = None,
    method: Method | None = None,
    *,
    phase: Phase | None = None,
    normals: Sequence[Axis] | None = None,
    seed: int = 0,
    device: str = "auto",
    trainer: Group | None = None,
    logger: Group | None = None,
    callbacks: "Callbacks | None" = None,
    **keys: object,
) -> Model[Settings]:
    """Learn a material from one or more images, from curves, or from numbers.

    Parameters
    ----------
    image : path, array, tensor, Microstructure, a list of them, DataFrame or Description
        2D (y, x) or 3D (z, y, x). A CSV file or a DataFrame with a `path` column lists images, with their
        conditions. Curves are a Description, a descriptors.json, a table or `formula:NAME`.
        `method="objects"` needs none, if it has its numbers and a `fraction`.
    method : str, mapping or subclass of Model, optional
        A method's name, or its keys with `name` among them. One of your own is its class, or `MODULE:CLASS`.
        By default `flow`, or `pyramid` for a small image; `patterns` with `normals`, or for 2D images with a
        3D `shape`; and `anneal` for curves.
    phase : number or sequence of number, optional
        The stored value of the phase of interest, or several to join. By default as for `describe`.
    normals : sequence of {"z", "y", "x"}, optional
        If the images are slices of one volume, the axis that each is normal to.
    seed : int
    device : str
        `auto`, `cpu`, `cuda` or `cuda:N`.
    trainer : str or mapping, optional
        `default`, `ddp` or `ddp_cpu`, or arguments of Lightning's Trainer.
    logger : str or mapping, optional
        `csv`, `wandb`, `tensorboard` or `mlflow`, or its keys with `name` among them.
    callbacks : str, sequence or mapping, optional
        Names of presets, and Lightning callbacks. An object is used in every stage of the fit.
    **keys
        The further keys of `recon fit`. The method's own may stand alone, as in `quality="draft"`.
        With `out`, the command's files are written into that folder.

    Returns
    -------
    Model

    Examples
    --------
    >>> fit("example:section", "grf", lags=16).sample(n=2, shape=(40, 50))
    [Microstructure('sample_000', 40×50, uint8), Microstructure('sample_001', 40×50, uint8)]
    """
    keys |= given(method=method, phase=phase, normals=normals, seed=seed, device=device)
    keys |= given(trainer=trainer, logger=logger, callbacks=callbacks)
    return Job[FitOptions]("fit", one_or_several(image), keys).run(work)


def work(job: Job[FitOptions]) -> Model[Settings]:
    spec = planned(job)
    if spec.images:
        job.refuse(job.changed("fraction"), "on the fit of an image. Give it to `sample`")
    if (
        job.options.shape
    ):  # Such samples will be asked for, and the fit would be in vain if it cannot draw them.
        kind, options = registry.model_class(spec.method), cast(RunOptions, job.options)
        accepted(kind, spec.method, spec.data.material, spec.settings, options)
    model: Model = fitted(job, spec, [])
    job.show(None, model=MODEL)
    return model
