"""The verbs that learn a material, and draw or enlarge images of it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal, overload

from recon import config, key_effects
from recon.api.arguments import Axis, Callbacks, Group, Images, given
from recon.errors import ReconError
from recon.evaluation.description import Description
from recon.image import Microstructure, as_image
from recon.image.microstructure import ImageLike, Phase
from recon.image.reading import one_or_several
from recon.methods import Model, Upscaler, load_model, load_upscaler
from recon.methods.core.model import Fraction, Shape
from recon.methods.core.model_file import is_model_file
from recon.methods.fit_spec import FitSpec, UpscalerFitSpec
from recon.storage import PathLike
from recon.training.context import FitContext
from recon.training.loggers import tracking


def fit(
    image: Images | Description | Mapping[str, object],
    method: Group | None = None,
    *,
    phase: Phase | None = None,
    normals: Sequence[Axis] | None = None,
    seed: int = 0,
    device: str = "auto",
    trainer: Group | None = None,
    logger: Group | None = None,
    callbacks: "Callbacks | None" = None,
    **keys: object,
) -> Model:
    """Learn a material from one or more images, or from curves.

    Parameters
    ----------
    image : path, array, tensor, Microstructure, a list of them, or Description
        2D (y, x) or 3D (z, y, x). Curves are a Description, a descriptors.json, a table or `formula:NAME`.
    method : str or mapping, optional
        A method's name, or its keys with `name` among them. By default `pyramid`; `patterns` with
        `normals`, or for 2D images with a 3D `shape`; and `anneal` for curves.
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
        Further config keys. The method's own may stand alone, as in `quality="draft"`.

    Returns
    -------
    Model

    Examples
    --------
    >>> fit("example:section", "grf", lags=16).sample(n=2, shape=(40, 50))
    [Microstructure('sample_000', 40×50, uint8), Microstructure('sample_001', 40×50, uint8)]
    """
    own, keys = _with_training(keys, method, trainer, logger, callbacks, seed, device)
    spec = FitSpec.of(one_or_several(image), keys | given(phase=phase, normals=normals))
    key_effects.warn_of_unused("fit", spec.options)
    with _context(spec.options, own) as context:
        return spec.fit(context)


def sample(
    model: Model[Any] | PathLike,
    n: int | None = None,
    shape: Shape | None = None,
    *,
    seed: int = 0,
    first: int = 0,
    fraction: Fraction = "natural",
    phase: Phase | None = None,
    periodic: bool = False,
    known: ImageLike | None = None,
    unknown: float | None = None,
    refine: Literal["anneal"] | None = None,
    target: Mapping[str, float | Mapping[str, float]] | None = None,
    profile: Mapping[str, Sequence[float]] | ImageLike | None = None,
    device: str = "auto",
    **keys: object,
) -> list[Microstructure]:
    """Draw new images from a model or from its file.

    Parameters
    ----------
    model : Model or path
    n, shape, seed, first, fraction, phase, periodic, known, unknown, refine, target, profile, device, **keys
        As for `Model.sample`.

    Returns
    -------
    list of Microstructure
        Each (y, x) or (z, y, x), with the input's stored values and voxel size.

    Examples
    --------
    >>> fit("example:section", "grf").save("section.safetensors")
    >>> sample("section.safetensors", n=1, shape=32)
    [Microstructure('sample_000', 32×32, uint8)]
    """
    found: object = model if isinstance(model, Model | Upscaler) else load_model(model)
    if not isinstance(found, Model):
        raise ReconError("That model enlarges scans. Use it with `recon.upscale`.")
    return found.sample(
        n, shape, seed=seed, first=first, fraction=fraction, phase=phase, periodic=periodic, known=known,
        unknown=unknown, refine=refine, target=target, profile=profile, device=device, **keys,
    )  # fmt: skip


def fit_upscaler(
    high: ImageLike,
    low: ImageLike | None = None,
    *,
    method: Group | None = None,
    factor: int | None = None,
    seed: int = 0,
    device: str = "auto",
    trainer: Group | None = None,
    logger: Group | None = None,
    callbacks: "Callbacks | None" = None,
    **keys: object,
) -> Upscaler:
    """Learn from a fine image how to enlarge coarse scans of the same material.

    Parameters
    ----------
    high : path, array, tensor or Microstructure
        The fine image, 2D (y, x) or 3D (z, y, x).
    low : path, array, tensor or Microstructure, optional
        Its registered coarse twin. By default it is made of block averages.
    method : str or mapping, optional
        `pyramid` (the default), `lssr` or `mps`.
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
    own, keys = _with_training(keys, method, trainer, logger, callbacks, seed, device)
    spec = UpscalerFitSpec.of(high, low, None, keys | given(factor=factor))
    with _context(spec.options, own) as context:
        return spec.fit(context)


@overload
def upscale(
    low: ImageLike, high: ImageLike | Upscaler[Any], low_train: ImageLike | None = None, *, n: None = None,
    method: Group | None = None, factor: int | None = None, match_grey: bool | None = None, seed: int = 0,
    device: str = "auto", **keys: object,
) -> Microstructure: ...  # fmt: skip
@overload
def upscale(
    low: ImageLike, high: ImageLike | Upscaler[Any], low_train: ImageLike | None = None, *, n: int,
    method: Group | None = None, factor: int | None = None, match_grey: bool | None = None, seed: int = 0,
    device: str = "auto", **keys: object,
) -> list[Microstructure]: ...  # fmt: skip


def upscale(
    low: ImageLike,
    high: ImageLike | Upscaler[Any],
    low_train: ImageLike | None = None,
    *,
    n: int | None = None,
    method: Group | None = None,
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
    seed, device, **keys
        As for `fit`.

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
    own, keys = _with_training(keys, method, None, None, keys.pop("callbacks", None), seed, device)
    keys |= given(n=n, factor=factor, match_grey=match_grey)
    general: dict[str, Any] = config.without_method(keys)
    options = config.compose(general)
    key_effects.warn_of_unused("upscale", options)
    scan = as_image(low, options.read)
    if isinstance(high, Upscaler) or is_model_file(high):
        model = high if isinstance(high, Upscaler) else load_upscaler(str(high))
    else:
        spec = UpscalerFitSpec.of(high, low_train, scan, keys)
        with _context(spec.options, own) as context:
            model = spec.fit(context)
    results = list(model.stream(scan, options))
    return results if options.n else results[0]


def _with_training(
    keys: dict[str, object],
    method: object,
    trainer: object,
    logger: object,
    callbacks: Any,
    seed: int,
    device: str,
) -> tuple[list[Any], dict[str, object]]:
    """The callbacks that are objects, which no config can hold, and `keys` with all the rest."""
    own: list[Any] = []
    if callbacks is not None and not isinstance(callbacks, str | Mapping):
        listed = callbacks if isinstance(callbacks, Sequence) else [callbacks]
        own, callbacks = (
            [c for c in listed if not isinstance(c, str)],
            [c for c in listed if isinstance(c, str)],
        )
    groups = given(method=method, trainer=trainer, logger=logger, callbacks=callbacks)
    return own, keys | groups | {"seed": seed, "device": device}


@contextmanager
def _context(options: config.Options, callbacks: list[Any]) -> Iterator[FitContext]:
    with tracking(options) as tracker:
        context = FitContext.of(options, tracker)
        yield replace(
            context, callbacks=context.callbacks | {f"#{k}": each for k, each in enumerate(callbacks)}
        )
