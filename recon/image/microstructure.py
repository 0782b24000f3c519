"""An image of a material."""

import copy
import io
import math
import os
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from recon.errors import ReconError, by, unknown
from recon.image import blocks
from recon.image.blocks import Window
from recon.image.boxes import largest_box
from recon.resources import in_threads

CHUNK, SLAB = 1 << 20, 1 << 22
CLEARLY_RARER = 0.35
SHOWN_SIDE = 512

Array: TypeAlias = NDArray[Any]
Phase: TypeAlias = float | Sequence[float]  # A stored value, or several that are one phase.


def axis_names(ndim: int) -> str:
    return "zyx"[-ndim:]


def phase_index(values: np.ndarray, phase: float) -> int:
    """Where `phase` stands among `values`."""
    matches = np.flatnonzero(np.isclose(values.astype(float), phase, rtol=1e-6, atol=0))
    if not len(matches):
        raise unknown("phase", phase, [number(value) for value in values])
    return int(matches[0])


def evident_phase(values: np.ndarray, fractions: np.ndarray, facts: "Provenance") -> int | float | None:
    """What an image marks, the darkest phase of a grey one, or the clearly rarer of two. Else none."""
    if facts.objects is not None or facts.is_probability:
        return number(values[-1])
    if facts.cuts or len(values) == 1:
        return number(values[0])
    return (
        number(values[fractions.argmin()]) if len(values) == 2 and fractions.min() < CLEARLY_RARER else None
    )


def needs_a_phase(what: str, values: np.ndarray, fractions: np.ndarray) -> ReconError:
    listed = ", ".join(
        f"phase={number(v)} ({share:.3f})" for v, share in zip(values[:32], fractions, strict=False)
    )
    return ReconError(
        f"{what} acts on one phase, and the image does not tell which. Give one of these, whose fractions "
        f"are in brackets: {listed}."
    )


def number(value: Any) -> int | float:
    """A stored value as results name it: 1 for True and for 1.0."""
    return int(value) if float(value).is_integer() else float(str(value))


def look_up(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """`table[codes]` without the index array of eight bytes a voxel that NumPy would make."""
    flat = codes.reshape(-1)
    out = np.empty((flat.size, *table.shape[1:]), table.dtype)
    in_threads(
        lambda at: table.take(flat[at : at + CHUNK], 0, out[at : at + CHUNK], "clip"),
        range(0, flat.size, CHUNK),
    )
    return out.reshape(*codes.shape, *table.shape[1:])


class Segmentation(NamedTuple):
    """How a grey or colour image was segmented, for the report."""

    picture: Array  # A middle slice as it was read: (y, x), or (y, x, 3) in colour.
    labels: Array  # Its phases.
    inside: Array
    account: str
    doubts: Sequence[str]
    histogram: "Histogram | None"  # If it was cut at thresholds.


class Histogram(NamedTuple):
    """Of the values that were cut, after any correction."""

    counts: Array
    edges: Array
    cuts: Sequence[float]
    leeways: Array  # Each cut might as well lie so much lower or higher.


class Doubt(NamedTuple):
    """What else a segmentation could be. Each image is made when it is called for."""

    # The odds of each voxel's second phase against its own, in percent.
    odds: "Callable[[], Microstructure]"
    # The segmentation with each voxel in its second phase, where that is plausible.
    rival: "Callable[[], Microstructure]"


class Provenance(NamedTuple):
    """What reading has found out or decided."""

    source: str | None = None  # The path or glob that it was read from, made absolute.
    is_read: bool = False  # The keys of the `read` block that choose voxels have been applied.
    is_segmented: bool = False
    is_unit_guessed: bool = False
    is_probability: bool = False  # The values are a classifier's probabilities of one class.
    segmentation: Segmentation | None = None
    fitted: tuple[str, ...] | None = None  # For a sample, the quantities that its method fitted.
    condition: "dict[str, float | str] | None" = None  # For a sample, what it was drawn at.
    objects: "Microstructure | None" = None  # If the image numbered its particles or grains, those numbers.
    grains: Array | None = (
        None  # If they fill it, `objects` counts them from 1, and these are their own numbers.
    )

    doubt: Doubt | None = None
    outside: int | None = None  # The stored value that marks it, if one does. A TIFF file keeps that.
    channels: "tuple[Microstructure, ...]" = ()  # The further ones, if it was read for a segmenter.
    # The shape of the file's image, and where this one lies in that.
    origin: tuple[tuple[int, ...], Window] | None = None

    @property
    def cuts(self) -> Sequence[float]:
        """The thresholds, if it was segmented by those."""
        return self.segmentation.histogram.cuts if self.segmentation and self.segmentation.histogram else ()

    def apart(self) -> "Provenance":
        """Without what holds only for the same voxels."""
        return self._replace(objects=None, doubt=None, channels=(), origin=None)

    def of_part(self, index: Any) -> "Provenance":
        return self.apart()._replace(objects=None if self.objects is None else self.objects[index])


class Microstructure:
    """An image of a material, with its stored values and its voxel size.

    `numpy.asarray` gives the values. Indexing with slices gives a Microstructure.

    Parameters
    ----------
    data : array, (y, x) or (z, y, x)
        Real. Voxels that are NaN are outside.
    voxel_size : float or sequence of float, optional
        In µm: one number, or one for each axis.
    name : str
        For messages and reports.
    inside : array of bool, optional
        Where the specimen is. The other voxels count in no fraction, descriptor or threshold.

    Attributes
    ----------
    inside : ndarray of bool, or None
        None if all of the image is specimen.
    is_lazy : bool
        Whether the voxels stay on disk, as those of a large file do. Indexing then reads that part alone.

    Examples
    --------
    >>> image = Microstructure([[0, 0, 255], [0, 255, 0]], voxel_size=2.5)
    >>> image.values.tolist(), image.counts.tolist(), image.voxel_size
    ([0, 255], [4, 2], (2.5, 2.5))
    """

    is_lazy = False

    def __init__(
        self,
        data: ArrayLike,
        voxel_size: float | Sequence[float] | None = None,
        name: str = "image",
        inside: ArrayLike | None = None,
    ) -> None:
        array = np.asarray(data)
        if array.dtype.kind not in "biuf":
            raise ReconError(f"{name} holds {array.dtype} values. An image holds real numbers.")
        if array.ndim not in (2, 3) or not array.size:
            raise ReconError(f"{name} has the shape ({by(array.shape)}). Give a 2D or 3D image.")
        if array.dtype.kind == "f" and not np.isfinite([array.min(), array.max()]).all():
            if np.isinf(array).any():
                raise ReconError(
                    f"{name} holds infinite values. Replace them, with NaN if they are no specimen."
                )
            inside = ~np.isnan(array) if inside is None else ~np.isnan(array) & np.asarray(inside, bool)
        self.inside: NDArray[np.bool_] | None = None
        if inside is not None and not np.all(inside):
            self.inside = np.broadcast_to(np.asarray(inside, bool), array.shape)
        self.provenance = Provenance()
        self._stored = np.ascontiguousarray(array, array.dtype.newbyteorder("="))
        self._stored_values: np.ndarray | None = None
        self.voxel_size = one_an_axis(voxel_size, array.ndim)
        self.name = name

    @classmethod
    def from_labels(
        cls,
        labels: np.ndarray,
        values: np.ndarray,
        voxel_size: Sequence[float] | None = None,
        name: str = "image",
    ) -> "Microstructure":
        """The image `values[labels]`, kept at one byte a voxel whatever the type of `values`."""
        if values.itemsize == 1:
            return cls(look_up(values, labels), voxel_size, name)
        image = cls(labels, voxel_size, name)
        image._stored_values = values
        return image

    @property
    def shape(self) -> tuple[int, ...]:
        return self._stored.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return (self._stored if self._stored_values is None else self._stored_values).dtype

    @property
    def values(self) -> np.ndarray:
        """The distinct stored values of the inside, ascending."""
        found = self._histogram[0]
        return found if self._stored_values is None else self._stored_values[found]

    @property
    def counts(self) -> NDArray[np.int64]:
        """How many voxels hold each of `values`."""
        return self._histogram[1]

    @property
    def fractions(self) -> NDArray[np.float64]:
        """The share of the inside that holds each of `values`."""
        return self.counts / self.counts.sum()

    def mask(self, phase: float | None = None) -> NDArray[np.bool_]:
        """Where the inside has the stored value `phase`.

        By default that is the darkest phase of a grey scan, or the rarer of two if it has under 35 %.
        """
        if phase is None:
            phase = evident_phase(self.values, self.fractions, self.provenance)
        if phase is None:
            raise needs_a_phase("A mask", self.values, self.fractions)
        return self.where(self.values[phase_index(self.values, phase)])

    def where(self, value: float) -> NDArray[np.bool_]:
        """As `mask`, for a value that the image need not hold."""
        mask = np.asarray(self) == value
        return mask if self.inside is None else mask & self.inside

    def largest_box(self) -> "Microstructure":
        """About the largest block that is all inside. Functions that take a bare mask need that."""
        return self if self.inside is None else self[self.box]

    def changed(
        self, data: ArrayLike | None = None, inside: ArrayLike | None = None, **facts: Any
    ) -> "Microstructure":
        """The same image with other values, with less inside, or with further facts of its `Provenance`."""
        if data is None and inside is None:
            image = copy.copy(self)
        else:
            both = (
                self.inside
                if inside is None
                else inside
                if self.inside is None
                else self.inside & np.asarray(inside)
            )
            image = Microstructure(self if data is None else data, self.voxel_size, self.name, both)
            facts.setdefault("doubt", None)  # That was of the old voxels.
        image.provenance = self.provenance._replace(**facts)
        return image

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Microstructure":
        """With `function` applied to each voxel."""
        return self.changed(function(np.asarray(self)))

    def filtered(self, function: "Filter", reach: int) -> "Microstructure":
        """The labels that `function` makes of each part and its corner, looking `reach` voxels aside."""
        labels, depth = np.empty(self.shape, np.uint8), max(16, SLAB * self.shape[0] // self.size)

        def fill(window: Window) -> None:
            labels[window] = self.filtered_part(function, reach, window)

        in_threads(fill, blocks.tiling(self.shape, (depth, *self.shape[1:])))
        return self.changed(labels)

    def filtered_part(self, function: "Filter", reach: int, window: Window) -> np.ndarray:
        around, inner = blocks.with_margin(window, reach, self.shape)
        return function(self.loaded(around), blocks.corner_of(around))[inner]

    def loaded(self, window: Window | None = None) -> "Microstructure":
        """It, or a window of it, in memory."""
        return self if window is None else self[window]

    @property
    def excerpt(self) -> "Microstructure":
        """Enough of it, in memory, to tell what kind of image it is."""
        return self

    @cached_property
    def box(self) -> tuple[slice, ...]:
        """Where `largest_box` lies."""
        return (
            tuple(slice(0, side) for side in self.shape) if self.inside is None else largest_box(self.inside)
        )

    def labels(self, values: np.ndarray | None = None) -> NDArray[np.uint8]:
        """Each voxel's label: its position in `values` (by default the image's own), as bytes."""
        data, labels = np.asarray(self), np.zeros(self.shape, np.uint8)
        for value in (self.values if values is None else values)[1:]:
            labels += data >= value
        return labels

    @cached_property
    def _histogram(self) -> tuple[np.ndarray, np.ndarray]:
        flat = self._stored.reshape(-1) if self.inside is None else self._stored[self.inside]
        if not flat.size:
            raise ReconError(
                f"No voxel of {self.name} is specimen. Check read.outside, and that it is not all NaN."
            )
        return merged_tallies(
            in_threads(lambda at: _tally(flat[at : at + CHUNK]), range(0, flat.size, CHUNK))
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        data = self._stored if self._stored_values is None else look_up(self._stored_values, self._stored)
        return np.array(data, dtype, copy=copy)

    @overload
    def __getitem__(self, index: slice | tuple[slice, ...]) -> "Microstructure": ...
    @overload
    def __getitem__(self, index: object) -> "Microstructure | Array": ...

    def __getitem__(self, index: Any) -> Any:
        """A block or a slice as a Microstructure. Any other index gives plain values."""
        data = (
            self._stored[index] if self._stored_values is None else self._stored_values[self._stored[index]]
        )
        steps = index if isinstance(index, tuple) else (index,)
        if data.ndim < 2 or not all(isinstance(s, slice | int | np.integer) for s in steps):
            return data
        steps += (slice(None),) * (self.ndim - len(steps))
        pairs = zip(self.voxel_size or (), steps, strict=False)
        kept = [size * abs(step.step or 1) for size, step in pairs if isinstance(step, slice)]
        part = Microstructure(
            data, kept or None, self.name, None if self.inside is None else self.inside[index]
        )
        part.provenance = self.provenance.of_part(index)
        return part

    def __repr__(self) -> str:
        return f"Microstructure({self.name!r}, {by(self.shape)}, {self.dtype})"

    def _repr_png_(self) -> bytes:
        """For a notebook: the middle of the middle slice, in greys from its least value to its largest."""
        from PIL import Image

        sides = (*[1] * (self.ndim - 2), SHOWN_SIDE, SHOWN_SIDE)
        block = np.asarray(self.loaded(blocks.middle(self.shape, sides)), np.float32)
        plane, stream = np.nan_to_num(block.reshape(block.shape[-2:]) - np.nanmin(block)), io.BytesIO()
        zoom = max(1, SHOWN_SIDE // 2 // max(plane.shape))
        greys = (plane * (255 / (plane.max() or 1))).round().astype(np.uint8)
        Image.fromarray(greys.repeat(zoom, 0).repeat(zoom, 1)).save(stream, "PNG")
        return stream.getvalue()


Filter: TypeAlias = Callable[[Microstructure, np.ndarray], np.ndarray]


class SupportsArray(Protocol):
    """An array or a tensor."""

    def __array__(self) -> Array: ...


ImageLike: TypeAlias = Microstructure | SupportsArray | str | os.PathLike[str]


def merged_tallies(parts: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Each has values, and their counts."""
    values, where = np.unique(np.concatenate([v for v, _ in parts]), return_inverse=True)
    counts = np.zeros(len(values), np.int64)
    np.add.at(counts, where, np.concatenate([c for _, c in parts]))
    return values, counts


def _tally(chunk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ends = np.unique([chunk.min(), chunk.max()])
    counts = np.array([np.count_nonzero(chunk == end) for end in ends])
    if counts.sum() == chunk.size:
        return ends, counts
    if chunk.dtype in (np.uint8, np.uint16):
        counts = np.bincount(chunk)
        return np.flatnonzero(counts).astype(chunk.dtype), counts[counts > 0]
    return np.unique(chunk, return_counts=True)


def one_an_axis(size: float | Sequence[float] | None, ndim: int) -> tuple[float, ...] | None:
    if size is None:
        return None
    sizes = np.atleast_1d(np.asarray(size, float))
    if sizes.shape not in ((1,), (ndim,)) or not (np.isfinite(sizes) & (sizes > 0)).all():
        raise ReconError(
            f"The voxel size {size} does not suit a {ndim}D image. Give one positive number in µm, or {ndim}."
        )
    return tuple(np.broadcast_to(sizes, ndim).tolist())
