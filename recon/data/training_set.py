"""The images that a method learns from: read, checked against each other, and made labels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from recon import config
from recon.config.options import ImageOptions, ReadOptions
from recon.data.conditions import Condition, Conditions
from recon.data.dataset import FEW_IMAGES, Dataset, StoredLabels, evenly
from recon.data.material import Material
from recon.data.symmetry import symmetries_of
from recon.errors import ReconError, by, warn
from recon.evaluation.phases import Phases
from recon.evaluation.trends import warn_of_trends_among
from recon.image import blocks
from recon.image.boxes import largest_box
from recon.image.kinds import kind_of
from recon.image.lazy import LazyMicrostructure
from recon.image.microstructure import Array, ImageLike, Microstructure, number
from recon.image.scale import require_one_scale
from recon.image.segmentation import all_as_phases, as_phases_like, warn_of_guessed_unit
from recon.progress import log

MAX_PHASES = 8
LEAST_BOX = 8
OVERVIEW_VOXELS = 1 << 24
OUTSIDE = 255  # The label of a voxel that is no specimen, for the methods that can learn around it.
ISOTROPIC = "radial"  # Stands for the direction of a curve that is the same in all directions.

Curve = tuple[np.ndarray, np.ndarray]  # Lags, and the values there.
Curves = dict[tuple[str, int, str], Curve]  # By descriptor, label of the phase, and direction.


@dataclass(frozen=True)
class TrainingSet:
    """What a method learns from.

    Attributes
    ----------
    material : Material
    images : sequence of ndarray
        Labels as uint8, each (y, x) or (z, y, x). If the method `learns_around_outside`, 255 is outside.
        Any other method gets the largest box that is inside.
    curves : dict, optional
        Descriptors in place of images, for a method with `Capability.CURVES`.
    overview : ndarray, optional
        If `images` are windows of an image that is too large to load: its labels at evenly spaced voxels.
    conditions : sequence of tuple
        That of each image, if the material has `conditions`.

    Examples
    --------
    >>> TrainingSet.read([[5, 5, 9], [9, 5, 5]]).images[0].tolist()
    [[0, 0, 1], [1, 0, 0]]
    """

    material: Material
    images: Sequence[Array]
    curves: Curves | None = None
    overview: Array | None = None
    conditions: Sequence[Condition] = ()

    @property
    def coverage(self) -> str | None:
        """In words, if it holds windows and not the whole."""
        if self.overview is None:
            return None
        return (
            f"The image is large, so the fit learns from {len(self.images)} window(s) of "
            f"{by(self.images[0].shape)} voxels, spread evenly over it."
        )

    @property
    def codes(self) -> np.ndarray:
        """(images, numbers) float32: the `Conditions.code` of each. Without conditions it has no numbers."""
        if not (conditions := self.material.conditions):
            return np.zeros((len(self.images), 0), np.float32)
        return np.array([*map(conditions.code, self.conditions)])

    def by_condition(self) -> dict[Condition, list[int]]:
        """The numbers of the images at each, in ascending order of the conditions."""
        groups: dict[Condition, list[int]] = {}
        for k, condition in enumerate(self.conditions or [()] * len(self.images)):
            groups.setdefault(condition, []).append(k)
        return dict(sorted(groups.items()))

    def symmetries(self, tolerance: float | None = None) -> np.ndarray:
        """Those that the images have, at every condition. Some stand for all, where there are many."""
        groups = (
            [self.images[k] for k in evenly(numbers, 2 * FEW_IMAGES)]
            for numbers in evenly([*self.by_condition().values()], FEW_IMAGES)
        )
        first, *others = (symmetries_of(images, tolerance) for images in groups)
        return first[[all((matrix == each).all(axis=(1, 2)).any() for each in others) for matrix in first]]

    @classmethod
    def read(
        cls,
        images: "TrainingImages",
        phase: float | None = None,
        normals: Sequence[str] | None = None,
        learns_grey: bool = False,
        keeps_outside: bool = False,
        streams: bool = False,
    ) -> "TrainingSet":
        """From images as `recon.fit` takes them. Grey ones are segmented unless `learns_grey`.

        Of a large dataset it holds an excerpt or, if it `streams`, all images on disk.
        """
        if isinstance(images, TrainingSet):
            return images if keeps_outside else images.in_boxes()
        options = config.compose({"phase": phase, "normals": normals})
        dataset = Dataset.of(images, options.read).learnt()
        excerpt = dataset.excerpt()
        data, held = cls.prepare(
            excerpt.images, options, options.normals, learns_grey, keeps_outside, True, excerpt.conditions
        )
        data = data.with_conditions_of(dataset)
        return data.with_all_of(dataset, held[0], options.read) if streams and not excerpt.is_whole else data

    @classmethod
    def prepare(
        cls,
        images: Sequence[Microstructure],
        options: ImageOptions,
        normals: tuple[str, ...] | None,
        learns_grey: bool,
        keeps_outside: bool = False,
        takes_several: bool = True,
        conditions: Sequence[Condition] = (),
    ) -> tuple["TrainingSet", list[Microstructure]]:
        """The training set, and the images as it holds them: grey, or segmented."""
        if not images:
            raise ReconError("There is nothing to learn from. Give an image, such as example:sandstone.")
        is_grey = (
            learns_grey
            and options.read.threshold is None
            and options.read.phases is None
            and not images[0].provenance.is_segmented
            and kind_of(images[0]) == "grey"
        )
        if is_grey and (options.read.join or options.read.denoise or options.read.flatten):
            warn(
                "A grey image is learnt as it is, with no joined phases, read.denoise or read.flatten. "
                "read.phases=2 segments it first."
            )
        held = list(images) if is_grey else all_as_phases(images, options.read)
        for image in held:
            if min(image.largest_box().shape) < min(LEAST_BOX, *image.shape):
                raise ReconError(
                    f"The outside of {image.name} is scattered all over it: the largest box inside is "
                    f"{by(image.largest_box().shape)}. Fill those voxels in, or check read.outside."
                )
        doubts = [
            doubt
            for image in held[:FEW_IMAGES]
            for doubt in warn_of_guessed_unit(image, "the samples' voxel size")
        ]
        doubts += [] if is_grey else warn_of_trends_among(held, options.phase)
        learnt = held if keeps_outside and not is_grey else [_box_of(image) for image in held]
        windows = [_windows_of(image, takes_several and not normals) for image in learnt]
        learnt = [part for parts in windows for part in parts]
        data = cls.of_grey(learnt, normals) if is_grey else cls.of(learnt, options.phase, normals)
        if any(conditions):
            pairs = zip(conditions, windows, strict=True)
            data = replace(data, conditions=[condition for condition, parts in pairs for _ in parts])
        if any(image.is_lazy for image in held):
            data = data._standing_for(held, options.phase)
            log.info("%s", data.coverage)
        return replace(data, material=replace(data.material, doubts=tuple(doubts))), held

    @classmethod
    def of(
        cls,
        images: Sequence[Microstructure],
        phase: float | None = None,
        normals: tuple[str, ...] | None = None,
    ) -> "TrainingSet":
        _check_alike(images, normals)
        _check_values(images)
        first = images[0]
        values = np.unique(np.concatenate([image.values for image in images]))
        if len(values) == 1:
            raise ReconError(
                f"{first.name} has one phase (every voxel is {number(values[0])}), so there is "
                "nothing to learn. Check the segmentation, read.threshold and read.crop."
            )
        if len(values) > MAX_PHASES:
            raise ReconError(
                f"{first.name} has {len(values)} phases, and at most {MAX_PHASES} can be learnt. "
                "Merge some, or segment it with read.threshold."
            )
        material = Material.of(
            Phases.of(images, phase), first.shape, _voxel_size(images, normals), normals=normals
        )
        labels = [image.labels(values) for image in images]
        for labelled, image in zip(labels, images, strict=True):
            if image.inside is not None:
                labelled[~image.inside] = OUTSIDE
        return cls(material, labels)

    def with_conditions_of(self, dataset: Dataset) -> "TrainingSet":
        """With a material that knows the dataset's conditions, if it has any."""
        if not self.conditions:
            return self
        places, phases = {each: k for k, each in enumerate(dataset.conditions)}, self.material.phases
        counts = np.zeros((len(places), phases))
        for image, condition in zip(self.images, self.conditions, strict=True):
            counts[places[condition]] += np.bincount(image.ravel(), minlength=phases)[:phases]
        conditions = Conditions(dataset.names, dataset.conditions, counts)
        return replace(self, material=replace(self.material, conditions=conditions))

    def with_all_of(self, dataset: Dataset, like: Microstructure, options: ReadOptions) -> "TrainingSet":
        """With every image on disk, in the place of an excerpt. They are segmented as `like` was."""
        material = self.material

        def labels_of(image: Microstructure) -> np.ndarray:
            _check_alike([like, image], None)
            if material.is_grey:
                return _grey_labels(image.largest_box(), material.values)
            box = as_phases_like(image, like, options).largest_box()
            if not np.isin(box.values, material.values).all():
                raise ReconError(
                    f"{image.name} stores the values {box.values.tolist()}, and the other images "
                    f"{material.values.tolist()}. Give each phase the same value in every image."
                )
            return box.labels(material.values)

        images = StoredLabels(labels_of(entry.read()) for entry in dataset.entries)
        conditions = [entry.condition for entry in dataset.entries if material.conditions]
        return replace(self, images=images, conditions=conditions)

    def _standing_for(self, images: Sequence[Microstructure], phase: float | None) -> "TrainingSet":
        """With the shape and the fractions of the whole images, of which it holds windows."""
        material, first = replace(self.material, shape=images[0].shape), images[0].largest_box()
        if not material.is_grey:
            phases = Phases.of(images, phase)
            if len(phases.values) > material.phases:
                raise ReconError(
                    f"A phase of {first.name} is in no window of the fit, so samples would lack it. Take a "
                    "part with read.region, or all of it with read.lazy=false."
                )
            material = Material.of(phases, material.shape, material.voxel_size, normals=material.normals)
        step = int(np.ceil((first.size / OVERVIEW_VOXELS) ** (1 / first.ndim)))
        overview = first[(slice(None, None, step),) * first.ndim].labels(material.values)
        return replace(self, material=material, overview=overview)

    def in_boxes(self) -> "TrainingSet":
        """With each image cut to its largest box that is all inside."""
        if self.material.is_grey or isinstance(self.images, StoredLabels):
            return self
        cut = [
            image[largest_box(image != OUTSIDE)] if image.max() == OUTSIDE else image for image in self.images
        ]
        return replace(self, images=cut)

    @classmethod
    def of_grey(cls, images: Sequence[Microstructure], normals: tuple[str, ...] | None) -> "TrainingSet":
        _check_alike(images, normals)
        first = images[0]
        low, high = (f(float(i.values[end]) for i in images) for f, end in ((min, 0), (max, -1)))
        levels = np.linspace(low, high, 256)
        values = np.unique((levels if first.dtype.kind == "f" else levels.round()).astype(first.dtype))
        labels = [_grey_labels(image, values) for image in images]
        counts = np.sum([np.bincount(image.ravel(), minlength=len(values)) for image in labels], axis=0)
        return cls(
            Material(
                values, counts / counts.sum(), 0, first.shape, _voxel_size(images, normals), normals, True
            ),
            labels,
        )

    def arrays(self) -> list[np.ndarray]:
        """All that a fit depends on."""
        return [
            self.material.values,
            np.array(self.material.phase),
            *self.images,
            *map(np.array, (self.curves or {}).values()),
            *[self.material.fractions] * self.material.is_designed,
            *[self.codes] * bool(self.material.conditions),
        ]

    def curves_of(self, phase: int) -> dict[str, dict[str, Curve]]:
        """By descriptor and direction."""
        found: dict[str, dict[str, Curve]] = {}
        for (name, its_phase, direction), curve in (self.curves or {}).items():
            if its_phase == phase:
                found.setdefault(name, {})[direction] = curve
        return found

    @property
    def shortest_side(self) -> int:
        return min(min(image.shape) for image in self.images)

    def require_side(self, least: int) -> None:
        """Refuse images with a side below `least` voxels."""
        smallest = min((image.shape for image in self.images), key=min)
        if min(smallest) < least:
            raise ReconError(
                f"An image of {by(smallest)} is too small to learn from. "
                f"Give one of at least {by([least] * len(smallest))} voxels."
            )


TrainingImages = ImageLike | Sequence[ImageLike] | TrainingSet


def _grey_labels(image: Microstructure, values: np.ndarray) -> np.ndarray:
    low, high, last = float(values[0]), float(values[-1]), len(values) - 1
    return (
        ((np.asarray(image, np.float32) - low) * (last / (high - low))).round().clip(0, last).astype(np.uint8)
    )


def _windows_of(image: Microstructure, takes_several: bool) -> list[Microstructure]:
    if not isinstance(image, LazyMicrostructure):
        return [image]
    if takes_several:
        return list(image.windows())
    warn(f"This fit takes one piece of {image.name}, which is its middle. read.region chooses another.")
    return [image.loaded(blocks.middle(image.shape, image.window_shape))]


def _box_of(image: Microstructure) -> Microstructure:
    box = image.largest_box()
    if box is not image:
        log.info(
            "This method learns from the largest box inside %s, of %s. flow, pyramid and patterns use "
            "all the inside.",
            image.name, by(box.shape),
        )  # fmt: skip
    return box


def _check_alike(images: Sequence[Microstructure], normals: tuple[str, ...] | None) -> None:
    first = images[0]
    for image in images[1:]:
        if image.ndim != first.ndim:
            raise ReconError(
                f"{first.name} is {first.ndim}D and {image.name} is {image.ndim}D. Give images of one rank."
            )
        if not normals:
            require_one_scale(first, image)
    if normals and (first.ndim != 2 or len(normals) != len(images)):
        raise ReconError(
            f"normals names {len(normals)} axes for {len(images)} {first.ndim}D image(s). "
            "It takes one axis for each 2D image."
        )


def _voxel_size(
    images: Sequence[Microstructure], normals: tuple[str, ...] | None
) -> tuple[float, ...] | None:
    """That of the volume, as far as its slices tell it. They must agree on the axes that they share."""
    if not normals:
        return images[0].voxel_size
    found: dict[str, tuple[float, str]] = {}
    for image, normal in zip(images, normals, strict=True):
        for axis, size in zip("zyx".replace(normal, ""), image.voxel_size or (), strict=False):
            first, name = found.setdefault(axis, (size, image.name))
            if not np.isclose(size, first, 0.02, 0):
                raise ReconError(
                    f"Along {axis}, {name} has voxels of {first:g} µm and {image.name} of {size:g} µm. "
                    "Resample them to one size, check the order of normals, or state it with read.voxel_size."
                )
    return tuple(found[axis][0] for axis in "zyx") if len(found) == 3 else images[0].voxel_size


def _check_values(images: Sequence[Microstructure]) -> None:
    first = images[0]
    for image in images[1:]:
        if len(np.intersect1d(image.values, first.values)) < min(2, len(image.values)):
            raise ReconError(
                f"{first.name} stores the values {first.values.tolist()} and {image.name} stores "
                f"{image.values.tolist()}. Give each phase the same value in every image."
            )
