"""What a user asks of `sample`, checked against the material."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from recon import config
from recon.config.options import SampleOptions
from recon.data.conditions import Condition
from recon.data.material import Material
from recon.data.profiles import asked_profile, mean_of
from recon.data.targets import Targets
from recon.errors import ReconError, by
from recon.image import as_image
from recon.image.microstructure import Array, Microstructure, number
from recon.image.scale import agree, in_words
from recon.image.segmentation import joined
from recon.methods.core.capabilities import Capability
from recon.resources import in_threads, resolve_device, usable_gpus, using_device
from recon.training.tracking import Tracker

FREE = 255  # Marks the voxels of `SampleSpec.known` that a sample may choose.
DEFAULT_COUNT, JUDGED_CONDITIONS = 4, 8  # By default, so many samples at each of up to so many conditions.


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
    profile : ndarray, (*sides, phases), or None
        The fractions from place to place. Each side is the sample's, or 1 where nothing changes.
    conditions : tuple of tuple
        Those that the samples take turns at, if the material has any. `condition` gives a sample's.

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
    targets: Targets | None = None
    profile: Array | None = None
    keeps_profile: bool = False  # Whether `profile` is yet to be the image's own.
    to_zarr: bool = False
    conditions: tuple[Condition, ...] = ()

    @classmethod
    def of(
        cls,
        options: SampleOptions,
        material: Material,
        known: Any,
        is_volume: bool,
        field: Any = None,
        among: Sequence[Condition] = (),
    ) -> "SampleSpec":
        """With `is_volume`, a 2D material gives 3D samples unless `shape` lists two sides.

        `known` and `field` are images from Python, in place of the files of `known=` and `profile=`.
        `among` is as for `Conditions.completed`.
        """
        conditions = _conditions(options, material, among, field is not None)
        material = material.at(conditions[0]) if len(conditions) == 1 else material
        count = options.n or DEFAULT_COUNT * min(len(conditions) or 1, JUDGED_CONDITIONS)
        known = options.known if known is None else known
        fixed = None if known is None else _known_labels(known, options, material)
        shape = _shape(options.shape or (None if fixed is None else fixed.shape), material, is_volume)
        if len(shape) > len(size := material.voxel_size or shape) and not agree(size, size[::-1]):
            raise ReconError(
                f"The model has learnt pixels of {in_words(size)}, which are not square, so its volumes "
                "would be stretched. Fit it with a shape= of three sides, which resamples the image."
            )
        device, most = resolve_device(options.device), options.trainer.devices
        is_chosen = device == "cpu" or ":" in options.device
        gpus = [] if is_chosen else usable_gpus(None if most == "auto" else most)
        given, fractions = options.profile if field is None else field, _fractions(options, material)
        profile = None if given is None else _profile(given, options, material, shape)
        mean = material.fractions if fractions is None else fractions
        if profile is not None:
            mean = mean_of(profile)
        targets = Targets.of(options, material, len(shape), mean)
        if options.refine and (targets or profile is not None):
            raise ReconError("refine=anneal would undo a target or a profile. Leave it out.")
        return cls(
            shape=shape,
            indices=tuple(range(options.first, options.first + count)),
            seed=options.seed,
            fractions=None if fractions is None else mean,
            periodic=options.periodic,
            known=None if fixed is None else _extended(fixed, shape),
            refine=options.refine,
            device=device,
            devices=tuple(f"cuda:{k}" for k in gpus) if len(gpus) > 1 else (),
            join=options.read.join,
            paired=options.fraction == "paired",
            targets=targets,
            profile=profile,
            keeps_profile=field is None and options.profile == "keep",
            to_zarr=options.format == "zarr",
            conditions=conditions,
        )

    def condition(self, index: int) -> Condition:
        """That of sample `index`. The two of a pair have the same."""
        return self.conditions[index // (1 + self.paired) % len(self.conditions)] if self.conditions else ()

    @property
    def is_steered(self) -> bool:
        """Whether the samples have a target or a profile."""
        return self.targets is not None or self.profile is not None

    @property
    def part(self) -> range:
        """Of the ensemble."""
        return range(self.indices[0], self.indices[-1] + 1)

    def rng(self, index: int, stream: int = 0) -> np.random.Generator:
        """The random numbers of sample `index`. Each `stream` is independent of the others."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(index, stream)))

    def map(self, draw: Callable[["SampleSpec", int], Array]) -> list[Array]:
        """`draw(spec, index)` for each sample, side by side, with each `spec` on the sample's device."""
        devices = self.devices or (self.device,)

        def on_its_device(index: int) -> Array:
            with using_device(device := devices[index % len(devices)]):
                return draw(replace(self, device=device), index)

        return in_threads(on_its_device, self.indices)

    def needs(self, material: Material) -> list[Capability]:
        fractions = self.fractions
        wanted = {
            Capability.TARGETS: self.targets is not None,
            Capability.PROFILES: self.profile is not None,
            Capability.SLICE_TO_VOLUME: len(self.shape) > material.ndim,
            Capability.PERIODIC: self.periodic,
            Capability.KNOWN: self.known is not None,
            Capability.ANY_FRACTION: fractions is not None
            and not np.allclose(fractions, material.fractions, 1e-9, 0),
            Capability.EXACT_FRACTION: fractions is not None,
            Capability.PAIRED_FRACTIONS: self.paired,
        }
        return [capability for capability, needed in wanted.items() if needed]


def _conditions(
    options: SampleOptions, material: Material, among: Sequence[Condition], has_field: bool
) -> tuple[Condition, ...]:
    if not (learnt := material.conditions):
        if options.condition:
            raise ReconError(
                f"condition.{min(options.condition)} is given, and the model has no conditions. Fit "
                "method=flow to a table of images that has such a column."
            )
        return ()
    conditions = learnt.completed(options.condition or {}, among)
    if options.refine or options.profile == "keep":
        raise ReconError("refine=anneal and profile=keep would mix the conditions' images. Leave that out.")
    is_steered = has_field or options.profile or options.target.model_dump(exclude_none=True)
    if len(conditions) > 1 and (is_steered or options.fraction not in ("natural", "paired")):
        keys = " ".join(f"condition.{name}=…" for name in learnt.names)
        raise ReconError(f"A fraction, a target or a profile is for samples of one condition. Give {keys}.")
    learnt.warn_if_beyond(conditions)
    return conditions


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


def _fractions(options: SampleOptions, material: Material) -> np.ndarray | None:
    if isinstance(options.fraction, str):
        return material.fractions if options.fraction == "exact" else None
    if material.is_designed:
        return material.fractions_with(np.arange(material.phases) == material.phase, options.fraction)
    return material.fractions_with(
        material.chosen(options, f"fraction={options.fraction:g}"), options.fraction
    )


def _profile(given: Any, options: SampleOptions, material: Material, shape: tuple[int, ...]) -> np.ndarray:
    if options.fraction not in ("natural", "exact"):
        raise ReconError(
            f"A profile sets the fractions, so it cannot go with fraction={options.fraction}. Leave that out."
        )
    if isinstance(given, str) and given == "keep":
        # The model puts the image's own in the place of this one.
        return material.fractions.astype(np.float32).reshape(*[1] * len(shape), -1)
    return asked_profile(given, shape, material, material.chosen(options, "A profile"))


def _known_labels(source: Any, options: SampleOptions, material: Material) -> np.ndarray:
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
    widths = [(0, side - given) for side, given in zip(shape, known.shape, strict=True)]
    return np.pad(known, widths, constant_values=FREE)
