"""The verbs of the Python interface. Their keyword arguments are the config's keys."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, overload

import numpy as np

from recon import config, key_effects
from recon.errors import ReconError
from recon.evaluation.comparisons.evaluator import evaluate_samples
from recon.evaluation.comparisons.samples import Comparison
from recon.evaluation.description import Description
from recon.evaluation.fitted import fitted_in
from recon.image import Microstructure, as_image
from recon.image.microstructure import ImageLike, Phase
from recon.image.reading import as_images, as_sample, one_or_several
from recon.methods import Model, Upscaler, load_model, load_upscaler
from recon.methods.core.model import Fraction, Shape
from recon.methods.core.model_file import is_model_file
from recon.methods.fit_spec import FitSpec, UpscalerFitSpec
from recon.progress import Stopwatch
from recon.storage import PathLike
from recon.training.context import FitContext
from recon.training.loggers import tracking

if TYPE_CHECKING:
    from lightning.pytorch import Callback

Images: TypeAlias = ImageLike | Sequence[ImageLike]
Group: TypeAlias = str | Mapping[str, object]  # The name of a preset, or keys of that block.
Callbacks: TypeAlias = "str | Sequence[str | Callback] | Mapping[str, Mapping[str, object]]"
Axis: TypeAlias = Literal["z", "y", "x"]
Property: TypeAlias = Literal["tortuosity", "conductivity", "permeability"]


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
        The stored value of the phase of interest, or several to join. By default the least abundant.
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
    spec = FitSpec.of(one_or_several(image), keys | _given(phase=phase, normals=normals))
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


def describe(
    image: ImageLike,
    *,
    descriptors: str | Sequence[str] | None = None,
    max_lag: int | None = None,
    phase: Phase | None = None,
    periodic: bool = False,
    connectivity: Literal["faces", "corners"] = "faces",
    device: str = "auto",
    **keys: object,
) -> Description:
    """Measure every phase of an image.

    Parameters
    ----------
    image : path, array, tensor or Microstructure
        2D (y, x) or 3D (z, y, x). A grey one is segmented first.
    descriptors : str or sequence of str, optional
        Their names, or `all`. By default the quick ones.
    max_lag : int, optional
        How far curves reach, in voxels. By default half the shortest side, at most 128.
    phase : number or sequence of number, optional
        The stored value of the phase that the report shows first, or several to join. By default the
        least abundant.
    periodic : bool
        Whether opposite faces join.
    connectivity : {"faces", "corners"}
        Clusters join across faces, or across edges and corners too.
    device : str
        `auto`, `cpu`, `cuda` or `cuda:N`.
    **keys
        Further config keys, such as `read={"threshold": 90}`.

    Returns
    -------
    Description
        Lengths are in µm if the image has a voxel size, and else in voxels.

    Examples
    --------
    >>> describe([[0, 0, 1, 1]] * 4, descriptors="s2").phases[1]["s2"]["x"].round(2).tolist()
    [0.5, 0.33, 0.0]
    """
    keys |= _given(descriptors=descriptors, max_lag=max_lag, phase=phase)
    options = config.compose(keys | {"periodic": periodic, "connectivity": connectivity, "device": device})
    key_effects.warn_of_unused("describe", options)
    return Description.of(as_image(image, options.read), options, Stopwatch())


def compare(
    reference: Images,
    samples: Images,
    *,
    phase: Phase | None = None,
    descriptors: str | Sequence[str] | None = None,
    max_lag: int | None = None,
    properties: Property | Sequence[Property] | None = None,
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
    phase, descriptors, max_lag, connectivity, device
        As for `describe`.
    properties : sequence of {"tortuosity", "conductivity", "permeability"}, optional
        The transport to solve for, in the samples and in windows of the original of their size. By default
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
        Further config keys.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> compare("example:section", ["example:section"]).errors["s2"]
    0.0
    """
    keys |= _given(phase=phase, descriptors=descriptors, max_lag=max_lag, properties=properties, axes=axes)
    keys |= _given(conductivities=conductivities, normals=normals)
    options = config.compose(keys | {"solver": solver, "connectivity": connectivity, "device": device})
    listed = (
        list(samples) if isinstance(samples, np.ndarray) and samples.ndim == 4 else one_or_several(samples)
    )
    key_effects.warn_of_unused("compare", options)
    references = as_images(reference, options.read)
    return evaluate_samples(
        references,
        (as_sample(each, references[0], options.read) for each in listed),
        len(listed),
        options,
        Stopwatch(),
        truth,
        fitted_in(listed),
    )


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
    spec = UpscalerFitSpec.of(high, low, None, keys | _given(factor=factor))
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
    keys |= _given(n=n, factor=factor, match_grey=match_grey)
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


def _given(**keys: object) -> dict[str, object]:
    return {key: value for key, value in keys.items() if value is not None}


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
    groups = _given(method=method, trainer=trainer, logger=logger, callbacks=callbacks)
    return own, keys | groups | {"seed": seed, "device": device}


@contextmanager
def _context(options: config.Options, callbacks: list[Any]) -> Iterator[FitContext]:
    with tracking(options) as tracker:
        context = FitContext.of(options, tracker)
        yield replace(
            context, callbacks=context.callbacks | {f"#{k}": each for k, each in enumerate(callbacks)}
        )
