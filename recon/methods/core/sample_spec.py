"""What a user asks of `sample`, checked against the material."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from recon import config
from recon.data.material import Material
from recon.errors import ReconError, by
from recon.image import as_image
from recon.image.microstructure import Array, Microstructure, number
from recon.image.segmentation import joined
from recon.methods.core.capabilities import Capability
from recon.resources import resolve_device, usable_gpus
from recon.training.tracking import Tracker

FREE = 255  # Marks the voxels of `SampleSpec.known` that a sample may choose.
DEFAULT_COUNT = 4


@dataclass(frozen=True)
class SampleSpec:
    """The samples that a model's `draw` is asked for.

    Attributes
    ----------
    shape : tuple of int
        (y, x) or (z, y, x), in voxels.
    indices : tuple of int
        The samples' numbers.
    seed : int
    fractions : ndarray, (phases,), or None
        The fractions to meet exactly. None lets them scatter naturally.
    periodic : bool
    known : ndarray or None
        Labels of `shape` to keep, with 255 where the sample is free.
    refine : str or None
    device : str
        Where to draw. If `devices` has several, the samples take turns on them.
    tracker
        Its `log(step, {"stage/metric": value})` feeds the report, log.csv and the logger.
    paired : bool
        Whether the fractions of samples 2k and 2k + 1 are to be mirror images about the image's.

    Examples
    --------
    >>> spec = SampleSpec((4, 4), seed=1)
    >>> spec.rng(0).random() == spec.rng(0).random() != spec.rng(1).random()
    True
    """

    shape: tuple[int, ...]
    indices: tuple[int, ...] = (0,)
    seed: int = 0
    fractions: Array | None = None
    periodic: bool = False
    known: Array | None = None
    refine: str | None = None
    device: str = "cpu"
    devices: tuple[str, ...] = ()
    tracker: Tracker = field(default_factory=Tracker)
    join: tuple[float, ...] | None = None  # Stored values that are made one after the draw.
    paired: bool = False

    @classmethod
    def of(cls, options: config.Options, material: Material, known: Any, is_volume: bool) -> "SampleSpec":
        """With `is_volume`, a 2D material gives 3D samples unless `shape` lists two sides."""
        known = options.known if known is None else known
        fixed = None if known is None else _known_labels(known, options, material)
        shape = _shape(options.shape or (None if fixed is None else fixed.shape), material, is_volume)
        device, most = resolve_device(options.device), options.trainer.devices
        is_chosen = device == "cpu" or ":" in options.device
        gpus = [] if is_chosen else usable_gpus(None if most == "auto" else most)
        return cls(
            shape=shape,
            indices=tuple(range(options.first, options.first + (options.n or DEFAULT_COUNT))),
            seed=options.seed,
            fractions=_fractions(options, material),
            periodic=options.periodic,
            known=None if fixed is None else _extended(fixed, shape),
            refine=options.refine,
            device=device,
            devices=tuple(f"cuda:{k}" for k in gpus) if len(gpus) > 1 else (),
            join=options.read.join,
            paired=options.fraction == "paired",
        )

    def rng(self, index: int, stream: int = 0) -> np.random.Generator:
        """The random numbers of sample `index`. Each `stream` is independent of the others."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(index, stream)))

    def needs(self, material: Material) -> list[Capability]:
        fractions = self.fractions
        wanted = {
            Capability.SLICE_TO_VOLUME: len(self.shape) > material.ndim,
            Capability.PERIODIC: self.periodic,
            Capability.KNOWN: self.known is not None,
            Capability.ANY_FRACTION: fractions is not None
            and not np.allclose(fractions, material.fractions, 1e-9, 0),
            Capability.EXACT_FRACTION: fractions is not None,
            Capability.PAIRED_FRACTIONS: self.paired,
        }
        return [capability for capability, needed in wanted.items() if needed]


def _shape(sides: tuple[int, ...] | None, material: Material, is_volume: bool) -> tuple[int, ...]:
    if sides is None:
        return (min(material.shape),) * 3 if is_volume else material.shape
    if len(sides) == 1:
        return sides * (3 if is_volume else material.ndim)
    if len(sides) > 3:
        raise ReconError(
            f"shape={list(sides)} has {len(sides)} sides, but the image is {material.ndim}D. "
            f"Give {material.ndim} sides, such as shape={by([64] * material.ndim)}, or one for all."
        )
    return sides


def _fractions(options: config.Options, material: Material) -> np.ndarray | None:
    if isinstance(options.fraction, str):
        return material.fractions if options.fraction == "exact" else None
    is_chosen = np.arange(material.phases) == material.label_of(options.phase)
    if options.read.join and material.values[is_chosen] == options.read.join[0]:
        is_chosen |= np.isin(material.values, options.read.join)
    # The phases on either side keep their proportions to each other.
    own = material.fractions[is_chosen].sum()
    return np.where(
        is_chosen,
        material.fractions / own * options.fraction,
        material.fractions * (1 - options.fraction) / (1 - own),
    )


def _known_labels(source: Any, options: config.Options, material: Material) -> np.ndarray:
    """What is outside, as NaN is, is free too."""
    image, marker = as_image(source, config.compose({"read.outside": "none"}).read), options.unknown
    if not np.isin(options.read.join or (), material.values).all():  # They were joined for the fit.
        image = joined(image, options.read.join, is_strict=False)
    if image.inside is not None:
        return np.where(
            image.inside, _labels_of(image, np.nan if marker is None else marker, material), np.uint8(FREE)
        )
    return _labels_of(image, marker, material)


def _labels_of(image: Microstructure, marker: float | None, material: Material) -> np.ndarray:
    strangers = [number(v) for v in np.setdiff1d(image.values, material.values) if v != marker]
    if marker is None if material.is_grey else len(strangers) != (marker is None):
        raise ReconError(
            f"The known image stores {image.values[:12].tolist()}, and the material's phases are "
            f"{material.values.tolist()}. Mark the free voxels with one value that is no phase, "
            "or name the marker with unknown=VALUE."
        )
    labels = np.minimum(image.labels(material.values), FREE - 1)
    labels[np.asarray(image) == (strangers[0] if marker is None else marker)] = FREE
    return labels


def _extended(known: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`known` in the first corner of a free image of `shape`."""
    if known.ndim != len(shape) or any(np.greater(known.shape, shape)):
        raise ReconError(
            f"The known image of {by(known.shape)} does not fit in samples of {by(shape)}. "
            "Leave shape out, or give one that is at least as large."
        )
    widths = [(0, side - own) for side, own in zip(shape, known.shape, strict=True)]
    return np.pad(known, widths, constant_values=FREE)
