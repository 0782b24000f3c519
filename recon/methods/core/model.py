"""The base class of the methods that draw new images."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

from recon import cluster, config, key_effects, progress
from recon.data.material import Material
from recon.data.profiles import mean_of, resized
from recon.data.training_set import TrainingSet
from recon.errors import ReconError
from recon.image import read
from recon.image.formats import omezarr
from recon.image.microstructure import Array, ImageLike, Microstructure, Phase
from recon.image.segmentation import joined
from recon.methods.core.arrays import Arrays, prefixed, under
from recon.methods.core.capabilities import Capability, require
from recon.methods.core.fitted import Fitted, S
from recon.methods.core.hooks import hooks
from recon.methods.core.model_file import checksum
from recon.methods.core.sample_files import SampleFiles, sample_stem
from recon.methods.core.sample_spec import SampleSpec
from recon.methods.core.steering import Draft, steered
from recon.methods.core.tiles import TiledSample
from recon.output import OutputFolder, Request
from recon.output.request import fingerprint
from recon.reporting.page import Section
from recon.resources import (
    cores,
    drawing_on,
    gpu_memory_shortfall,
    in_threads,
    require_memory,
    sharing_cores,
    using_device,
)
from recon.storage import plain
from recon.training.context import FitContext
from recon.training.tracking import Tracker

STEERING_BYTES = 40  # For each voxel and phase.
Shape = int | Sequence[int] | str
Fraction = Literal["natural", "paired", "exact", "free"] | float


class Model(Fitted[S], ABC):
    """A fitted material, from which new images are drawn.

    `recon.fit`, `recon.load_model` and `recon.modules.to_model` give one. A new method subclasses this,
    sets `Settings`, and writes `learn` and `draw`.

    Attributes
    ----------
    method : str
    settings : Settings
        The method's keys, as they were at the fit.
    material : Material
        The stored values, fractions, shape and voxel size of the input.
    arrays : dict of str to ndarray
        What `learn` returned.
    capabilities : frozenset of Capability
        Set by the class: what it can do beyond two phases, one image and free samples of that rank.
    holds_of_image : str
        Set by a class whose arrays have pieces of the image: what they are. `save` warns of that.
    bytes_per_voxel : float
        Set by the class: the working memory of one draw, by which too large a shape is refused.

    Examples
    --------
    >>> import recon
    >>> recon.fit("example:section", "grf")
    <grf model of 384×384 voxels with 2 values>
    """

    file_kind = "generator"
    capabilities: ClassVar[frozenset[Capability]] = frozenset()
    bytes_per_voxel: ClassVar[float] = 8
    device_bytes_per_voxel: ClassVar[float] = 0  # On a GPU. None are needed by a method that works in tiles.
    by_slices: ClassVar[bool] = False  # If so, it always learns a volume from 2D images.
    draws_slices_of_volumes: ClassVar[bool] = False  # If so, a 3D material may be asked for 2D samples.
    learns_around_outside: ClassVar[bool] = False  # If not, it gets the largest box inside each image.
    trains_networks: ClassVar[bool] = True  # If not, the keys `trainer` and `callbacks` are warned of.
    one_core_a_sample: ClassVar[bool] = False  # If so, several samples are drawn at once.

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.draft is Model.draft:  # A method may claim all capabilities but a few, and not know of these.
            cls.capabilities = frozenset(cls.capabilities) - {Capability.TARGETS, Capability.PROFILES}

    @classmethod
    @abstractmethod
    def learn(cls, data: TrainingSet, settings: S, context: FitContext) -> Arrays:
        """All that `draw` needs to know of the material, as named arrays. Refuse unsuitable data first."""

    @abstractmethod
    def draw(self, spec: SampleSpec, index: int) -> Array:
        """Sample number `index` as uint8 labels of `spec.shape`, with the randomness of `spec.rng(index)`."""

    def draft(self, spec: SampleSpec, index: int) -> Draft:
        """Sample number `index` before its last sweeps. A method needs this to be steered to a target."""
        raise ReconError(f"method={self.method} cannot be steered.")

    @classmethod
    def can_tile(cls, spec: SampleSpec) -> bool:
        """Whether `draw_tiles` can draw these samples, so that they need not fit in memory."""
        return False

    def draw_tiles(self, spec: SampleSpec, index: int, sample: TiledSample) -> None:
        """Fill the store of sample number `index`."""
        raise ReconError(f"method={self.method} cannot draw tile by tile.")

    @classmethod
    def is_tiled(cls, spec: SampleSpec) -> bool:
        """A sample that is no larger than one tile is drawn as for any other format."""
        return spec.to_zarr and cls.can_tile(spec) and max(spec.shape) > omezarr.TILE[len(spec.shape)]

    @classmethod
    def check(cls, material: Material, settings: S, spec: SampleSpec) -> None:
        """Refuse what this method cannot draw, beyond its `capabilities`. Called before the fit."""

    def fitted(self) -> set[str] | None:
        """The quantities that the method steers to the image's, by their names in a comparison's `verdict`.

        Reports mark them, since their agreement is no evidence. None says that they are not known.
        """
        return None

    def fitted_in(self, spec: SampleSpec) -> tuple[str, ...] | None:
        """What is `fitted` in these samples, by the method or by what was asked of them."""
        asked = {"fraction"} if spec.fractions is not None or spec.profile is not None else set()
        asked |= spec.targets.fitted if spec.targets else set()
        asked |= hooks.refiner().fitted() if spec.refine else set()
        own = self.fitted()
        return None if own is None and not asked else tuple(sorted(asked | (own or set())))

    def illustrate(self, samples: Sequence[Microstructure]) -> list[Section]:
        """What this method adds to the report of a run."""
        return []

    def sample(
        self,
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
        """Draw new images. Sample k depends on the seed and on k alone.

        Parameters
        ----------
        n : int, optional
            How many. By default four.
        shape : int, sequence of int or str, optional
            In voxels: (y, x), (z, y, x), `"64x128x96"`, or one number for every side. By default the image's.
        seed : int
        first : int
            The number of the first sample, to draw an ensemble in parts.
        fraction : "natural", "paired", "exact", "free" or float
            The fractions scatter as those of real pieces do, do so in mirrored pairs, are the image's to the
            voxel, move towards a `target`, or `phase` gets this one.
        phase : number or sequence of number, optional
            A stored value, or several to join. By default the phase of interest at the fit.
        periodic : bool
            Whether the samples tile.
        known : path, array or Microstructure, optional
            Voxels that every sample must keep, from its first corner on.
        unknown : number, optional
            The value of the free voxels in `known`. By default the one value that is no phase.
        refine : "anneal", optional
            A last step that brings each sample's curves nearer to the image's.
        target : dict, optional
            What every sample is to have: `tortuosity`, `conductivity`, `permeability` in voxel² or
            `permeability_md`. Each is one number for all axes, or such as `{"z": 3.5}`.
            A sample that does not reach it gives a warning.
        profile : "keep", dict, path or array, optional
            The fraction of `phase` from place to place: the image's own trend, such as `{"z": [0.3, 0.1]}`
            from face to face, or a field that is stretched over the sample.
        device : str
            `auto`, `cpu`, `cuda` or `cuda:N`.
        **keys
            Further config keys. With `format="zarr"` and `out`, the samples are written into that folder, and
            need not fit in memory. `cluster` names Dask's workers.

        Returns
        -------
        list of Microstructure
            With the input's stored values and voxel size.

        Examples
        --------
        >>> import recon
        >>> samples = recon.fit("example:section", "grf").sample(2, (40, 50), fraction=0.25)
        >>> samples[0].shape, float(samples[0].mask().mean())
        ((40, 50), 0.25)
        """
        keys |= {"n": n, "shape": shape, "seed": seed, "first": first, "fraction": fraction, "phase": phase}
        keys |= {"periodic": periodic, "unknown": unknown, "refine": refine, "device": device}
        is_key = isinstance(profile, str | Mapping)
        options = config.compose(keys | {"target": target or {}} | ({"profile": profile} if is_key else {}))
        key_effects.warn_of_unused("sample", options, has_known=known is not None)
        key_effects.warn_if_set(
            options, ["properties", "moduli"], "on `sample` in Python. Give it to `compare`"
        )
        spec = self.accept(
            self.method, self.material, self.settings, options, known, None if is_key else profile
        )
        with cluster.connected(options.cluster, options.device):
            if spec.to_zarr:
                return self._stored_samples(spec, options)
            remedy = 'Draw fewer at a time, with `first`, or add format="zarr" and out="FOLDER".'
            require_memory(len(spec.indices) * math.prod(spec.shape), "Holding all those samples", remedy)
            return [sample for _, sample in self.stream(spec)]

    @classmethod
    def accept(
        cls,
        method: str,
        material: Material,
        settings: S,
        options: config.Options,
        known: Any = None,
        field: Any = None,
    ) -> SampleSpec:
        """The samples that `options` ask for, if this method can draw them."""
        spec = SampleSpec.of(options, material, known, cls.by_slices or material.normals is not None, field)
        if len(spec.shape) < material.ndim and not cls.draws_slices_of_volumes:
            raise ReconError(
                f"shape={list(spec.shape)} has 2 sides, but the image is 3D. Give 3 sides, such as "
                "shape=64×64×64, or one for all. method=patterns can draw its slices."
            )
        require(method, cls.capabilities, spec.needs(material))
        if not cls.is_tiled(spec):
            cls._require_room(material, spec)
        if spec.refine:
            hooks.refiner().check(material, spec)
        cls.check(material, settings, spec)
        return spec

    @classmethod
    def _require_room(cls, material: Material, spec: SampleSpec) -> None:
        """For one sample that is drawn whole."""
        remedy = "Ask for a smaller shape, or add format=zarr, which draws it tile by tile onto the disk."
        if not cls.can_tile(spec):
            remedy = (
                "Ask for a smaller shape. format=zarr draws tile by tile onto the disk, but only with "
                "method=pyramid, and without periodic, known, refine, a target or a profile."
            )
        voxels, steering = math.prod(spec.shape), STEERING_BYTES * material.phases * spec.is_steered
        require_memory(
            voxels * (cls.bytes_per_voxel + material.values.itemsize + steering),
            "One sample of that shape",
            remedy,
        )
        for device in spec.devices or (spec.device,):
            if shortfall := gpu_memory_shortfall(voxels * cls.device_bytes_per_voxel, device):
                raise ReconError(f"One sample of that shape {shortfall}. {remedy} Or use device=cpu.")

    @classmethod
    def fit(cls, method: str, data: TrainingSet, settings: S, context: FitContext) -> Self:
        return cls.from_learnt(method, data, settings, cls.learn(data, settings, context))

    @classmethod
    def from_learnt(cls, method: str, data: TrainingSet, settings: S, arrays: Arrays) -> Self:
        return cls(
            method,
            settings,
            data.material,
            arrays | prefixed("refine/", hooks.refiner().learn(data.in_boxes())),
        )

    def stream(self, spec: SampleSpec) -> Iterator[tuple[int, Microstructure]]:
        """The samples with their numbers, as they are finished."""
        spec = self.with_own_profile(spec)
        if spec.refine and not under("refine/", self.arrays):
            raise ReconError("This model has no curves to refine towards. Give `to_model` the data as well.")
        together, done = 1 if cluster.is_connected() else self.batch_size(spec), 0
        # The run's logger stays in this process.
        spec = replace(spec, tracker=Tracker(), devices=()) if cluster.is_connected() else spec
        batches = [spec.indices[start : start + together] for start in range(0, len(spec.indices), together)]
        with progress.track("sample", len(spec.indices)) as advance:
            drawn = cluster.mapped(partial(self._finished_batch, spec), batches, side_by_side=False)
            for indices, batch in zip(batches, drawn, strict=True):
                advance(done := done + len(batch))
                for index, labels in zip(indices, batch, strict=True):
                    sample = self.material.to_microstructure(labels, f"sample_{index:03d}")
                    yield (
                        index,
                        joined(sample, spec.join, is_strict=False).changed(fitted=self.fitted_in(spec)),
                    )

    def _finished_batch(self, spec: SampleSpec, indices: tuple[int, ...]) -> list[Array]:
        batch = replace(spec, indices=indices, device=cluster.device_here(spec.device))
        with drawing_on(batch.device):
            with sharing_cores():
                drawn = self.draw_batch(batch)
            if not spec.refine:
                return drawn
            return hooks.refiner().refine(self.material, under("refine/", self.arrays), drawn, batch)

    def write_samples(self, spec: SampleSpec, files: SampleFiles) -> Iterator[tuple[int, Microstructure]]:
        """Draw and write those that are not finished. Gives each with its number."""
        missing = tuple(index for index in spec.indices if not files.is_finished(sample_stem(index)))
        if len(missing) < len(spec.indices):
            progress.log.info("%d sample(s) are finished already.", len(spec.indices) - len(missing))
        if self.is_tiled(spec):
            for index in missing:
                path = files.folder.reserve(*files.names(sample_stem(index)))
                with files.seconds.stage("sample"):
                    self.write_tiled(spec, index, path)
                yield index, read(path, outside="none", lazy=True)
            return
        stream = self.stream(replace(spec, indices=missing))
        while True:
            with files.seconds.stage("sample"):
                drawn = next(stream, None)
            if drawn is None:
                return
            files.write(sample_stem(drawn[0]), drawn[1])
            yield drawn

    def write_tiled(self, spec: SampleSpec, index: int, path: Path) -> None:
        """Sample number `index` as OME-Zarr. The finished tiles of an interrupted call are kept."""
        request = {"sample": [spec.shape, spec.seed, index, spec.fractions, spec.paired, spec.join]}
        sample = TiledSample(
            path, spec.shape, self.material, spec.join, checksum(plain(request), self.arrays)
        )
        if not sample.is_complete:
            with sharing_cores(), drawing_on(spec.device):
                self.draw_tiles(spec, index, sample)
            sample.finish()

    def _stored_samples(self, spec: SampleSpec, options: config.Options) -> list[Microstructure]:
        """`format=zarr` in Python."""
        if not options.out:
            raise ReconError('format="zarr" writes the samples to disk. Say where, with out="FOLDER".')
        folder, stems = OutputFolder(Path(options.out), keeps_earlier=True), [*map(sample_stem, spec.indices)]
        files = SampleFiles(folder, options, self.material, spec.shape)
        inputs = {"known": fingerprint([spec.known]), "profile": fingerprint([spec.profile])}
        inputs["the model"] = checksum(plain(self.header()), self.stored_arrays())
        request = Request.of("sample", options, inputs=inputs, part=spec.part)
        with folder.opened(request, files.check(stems), options.overwrite, options.resume):
            deque(self.write_samples(spec, files), 0)
            folder.commit(fitted=self.fitted_in(spec))
        return [read(files.path(stem), outside="none").changed(fitted=self.fitted_in(spec)) for stem in stems]

    def with_own_profile(self, spec: SampleSpec) -> SampleSpec:
        """`spec` with the image's trend, if it asks for `profile=keep`."""
        if not spec.keeps_profile:
            return spec
        if "profile" not in self.arrays:
            raise ReconError(
                "This model is older than profile=keep, and has no record of its image's trend. Fit it again."
            )
        profile = resized(self.arrays["profile"], spec.shape)
        return replace(
            spec,
            profile=profile,
            keeps_profile=False,
            fractions=None if spec.fractions is None else mean_of(profile),
        )

    def batch_size(self, spec: SampleSpec) -> int:
        """How many samples `draw_batch` takes at once."""
        is_serial = self.one_core_a_sample and spec.device == "cpu"
        return cores() if is_serial else max(1, len(spec.devices))

    def draw_batch(self, spec: SampleSpec) -> list[Array]:
        devices = spec.devices or (spec.device,)

        def draw(index: int) -> Array:
            own = replace(spec, device=devices[index % len(devices)])
            with using_device(own.device):
                if not spec.is_steered:
                    return self.draw(own, index)
                return steered(self.draft(own, index), self.material, own, index)

        return in_threads(draw, spec.indices)

    def __repr__(self) -> str:
        return f"<{self.method} model of {self.material}>"
