"""The base class of the methods that draw new images."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from typing import ClassVar, Literal, Self

from recon.config.options import FitOptions
from recon.data.material import Material
from recon.data.training_set import TrainingSet
from recon.errors import ReconError
from recon.evaluation.comparisons.comparison import Part
from recon.image.formats import omezarr
from recon.image.microstructure import Array, ImageLike, Microstructure, Phase
from recon.methods.core.arrays import Arrays
from recon.methods.core.capabilities import Capability
from recon.methods.core.fitted import Fitted, S
from recon.methods.core.sample_spec import SampleSpec
from recon.methods.core.steering import Draft
from recon.methods.core.tiles import TiledSample
from recon.reporting.page import Section
from recon.resources import cores
from recon.training.context import FitContext

Shape = int | Sequence[int] | str
Fraction = Literal["natural", "paired", "exact", "free"] | float


class Model(Fitted[S], ABC):
    """A fitted material, from which new images are drawn.

    `recon.fit`, `recon.load_model` and `recon.modules.to_model` give one. A new method subclasses this,
    and writes `learn` and `draw`. Its keys are the fields of its `Settings`.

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
    streams_images : bool
        Set by the class: whether `learn` gets all images of a large dataset, each read from disk when it is
        indexed. If not, it gets an excerpt in memory.
    sampling_keys : set of str
        Set by the class: the keys that only `draw` reads. `recon sample` takes them, and a sweep over them
        fits once.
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
    streams_images: ClassVar[bool] = False
    sampling_keys: ClassVar[Set[str]] = frozenset()

    def __init__(self, method: str, settings: S, material: Material, arrays: Arrays) -> None:
        """A user's own Trainer may have given it a table whose conditions it has not learnt."""
        is_pooled = Capability.CONDITIONS not in self.capabilities
        super().__init__(
            method, settings, replace(material, conditions=None) if is_pooled else material, arrays
        )

    @classmethod
    @abstractmethod
    def learn(cls, data: TrainingSet, settings: S, context: FitContext) -> Arrays:
        """All that `draw` needs to know of the material, as named arrays. Refuse unsuitable data first."""

    @abstractmethod
    def draw(self, spec: SampleSpec, index: int) -> Array:
        """Sample number `index` as uint8 labels of `spec.shape`, with the randomness of `spec.rng(index)`."""

    @classmethod
    def designed(cls, settings: S, options: FitOptions) -> Material:
        """The material that its keys describe, with `Capability.NUMBERS`. `learn` then gets no image."""
        raise ReconError("There is nothing to learn from. Give an image, such as example:sandstone.")

    @classmethod
    def settings_of_fit(cls, settings: S, default: S) -> S:
        """Those that `learn` gets. They are the same whatever the `sampling_keys` are."""
        return settings.model_copy(update={key: getattr(default, key) for key in cls.sampling_keys})

    def with_sampling(self, settings: S) -> Self:
        """A model that draws with the `sampling_keys` of `settings`."""
        return type(self)(self.method, settings, self.material, self.all_arrays()).attach(self.networks)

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

    def doubt_of_connections(self, spec: SampleSpec) -> str | None:
        """Why no transport or stiffness is to be stated for these samples, if that is so."""
        return None

    def findings(self, spec: SampleSpec) -> list[Part]:
        """What the fit has found out about the material, for all outputs of a run."""
        return []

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
        condition: Mapping[str, float | str] | None = None,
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
        condition : dict, optional
            For a model of a table of images, such as `{"temperature": 700}`. The samples take turns at the
            measured values of any name that is left out.
        device : str
            `auto`, `cpu`, `cuda` or `cuda:N`.
        **keys
            The further keys of `recon sample`. With `out`, the samples are written as it writes them. With
            `format="zarr"` too, they need not fit in memory. `cluster` names Dask's workers. `method` has
            those of the method's keys that need no new fit, such as `{"sampling_steps": 8}` for `flow`.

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
        from recon.workflow.sample import sample

        return sample(
            self, n, shape, seed=seed, first=first, fraction=fraction, phase=phase, periodic=periodic,
            known=known, unknown=unknown, refine=refine, target=target, profile=profile,
            condition=condition, device=device, **keys,
        )  # fmt: skip

    def batch_size(self, spec: SampleSpec) -> int:
        """How many samples `draw_batch` takes at once."""
        is_serial = self.one_core_a_sample and spec.device == "cpu"
        return cores() if is_serial else max(1, len(spec.devices))

    def draw_batch(self, spec: SampleSpec) -> list[Array]:
        """The samples `spec.indices`."""
        return spec.map(self.draw)
