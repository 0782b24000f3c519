"""What is known of a material before any method has learnt it."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from recon.config.options import PhaseOptions
from recon.data.conditions import Condition, Conditions
from recon.errors import by
from recon.evaluation.phases import Phases
from recon.image.microstructure import Array, Microstructure, number, phase_index
from recon.image.segmentation import joined_values


@dataclass(frozen=True)
class Material:
    """The facts about its input that every model keeps, so that samples are stored as the input was.

    Methods work on *labels*: the number of a voxel's phase, from 0, in the order of the stored values.

    Attributes
    ----------
    values : ndarray, (phases,)
        The stored value of each phase, ascending, in the input's type.
    fractions : ndarray, (phases,)
        The share of the voxels in each phase.
    phase : int
        The label of the phase of interest. Unless `is_phase_chosen` there is none, and it is the rarest.
    shape : tuple of int
        Of the first image.
    voxel_size : tuple of float or None
        In µm, for each axis. Slices with two or three `normals` give all three.
    normals : tuple of str or None
        If the images are slices of a volume, the axis that each is normal to.
    is_grey : bool
        If so, `values` are up to 256 evenly spaced grey levels.
    doubts : tuple of str
        The warnings about the input that bear on its samples too.
    conditions : Conditions or None
        What the images of a table differ in, if the method learns that.
    is_designed : bool
        If so, it comes from numbers and not from an image. `fraction=` is then always that of `phase`.

    Examples
    --------
    >>> from recon.data import TrainingSet
    >>> material = TrainingSet.read([[0, 0, 0, 255]] * 4).material
    >>> material.values.tolist(), material.fractions.tolist(), material.phase
    ([0, 255], [0.75, 0.25], 1)
    """

    values: Array
    fractions: Array
    phase: int
    shape: tuple[int, ...]
    voxel_size: tuple[float, ...] | None
    normals: tuple[str, ...] | None = None
    is_grey: bool = False
    doubts: tuple[str, ...] = ()
    is_phase_chosen: bool = True
    conditions: Conditions | None = None
    is_designed: bool = False

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def phases(self) -> int:
        return len(self.values)

    def at(self, condition: Condition) -> "Material":
        """With the fractions that it has there."""
        return replace(self, fractions=self.conditions.fractions_at(condition)) if self.conditions else self

    def named(self, condition: Condition) -> dict[str, float | str] | None:
        return dict(zip(self.conditions.names, condition, strict=True)) if self.conditions else None

    def label_of(self, phase: float | None) -> int:
        """The label of the stored value `phase`. None means the phase chosen at the fit."""
        return self.phase if phase is None else phase_index(self.values, phase)

    def phases_for(self, options: PhaseOptions) -> Phases:
        """Those of its samples, in which `options` may join some, and choose one."""
        is_chosen = self.is_phase_chosen or options.phase is not None
        phase = number(self.values[self.label_of(options.phase)]) if is_chosen else None
        values, places = np.unique(joined_values(self.values, options.read.join), return_inverse=True)
        return Phases(values, np.bincount(places, self.fractions), phase)

    def chosen(self, options: PhaseOptions, what: str) -> np.ndarray:
        """Which labels are the phase that `what` acts on: several, if `phase` joins them."""
        is_chosen = np.asarray(self.values == self.phases_for(options).one(what))
        if options.read.join and self.values[is_chosen] == options.read.join[0]:
            is_chosen |= np.isin(self.values, options.read.join)
        return np.asarray(is_chosen)

    def fractions_with(self, is_chosen: np.ndarray, share: float | np.ndarray) -> np.ndarray:
        """If the phases `is_chosen` have `share` together. Those on either side keep their proportions."""
        current = self.fractions[is_chosen].sum()
        return np.where(
            is_chosen, self.fractions / current * share, self.fractions * (1 - share) / (1 - current)
        )

    def spacing(self, ndim: int) -> tuple[float, ...] | None:
        """The voxel size of a sample. A 2D image lends its mean pixel size to the third axis."""
        size = self.voxel_size
        if size is None or len(size) == ndim:
            return size
        normal = "zyx".index(self.normals[0]) if self.normals else 0
        if ndim == 2:
            return (*size[:normal], *size[normal + 1 :])
        return (*size[:normal], float(np.mean(size)), *size[normal:])

    def to_microstructure(self, labels: np.ndarray, name: str) -> Microstructure:
        """`labels` with the material's stored values and voxel size."""
        return Microstructure.from_labels(labels, self.values, self.spacing(labels.ndim), name)

    def to_json(self) -> dict[str, Any]:
        facts = {
            key: value
            for key, value in asdict(self).items()
            if key not in ("conditions", "is_designed") or value
        }
        return facts | {"dtype": self.values.dtype.name}

    @classmethod
    def from_json(cls, header: dict[str, Any]) -> "Material":
        return cls(
            values=np.array(header["values"], header["dtype"]),
            fractions=np.array(header["fractions"], float),
            phase=int(header["phase"]),
            shape=tuple(header["shape"]),
            voxel_size=header["voxel_size"] and tuple(header["voxel_size"]),
            normals=header["normals"] and tuple(header["normals"]),
            is_grey=bool(header["is_grey"]),
            doubts=tuple(map(str, header.get("doubts", ()))),
            is_phase_chosen=bool(header.get("is_phase_chosen", True)),
            conditions=Conditions.from_json(header["conditions"]) if "conditions" in header else None,
            is_designed=bool(header.get("is_designed")),
        )

    @classmethod
    def of(
        cls, phases: Phases, shape: tuple[int, ...], voxel_size: tuple[float, ...] | None, **facts: Any
    ) -> "Material":
        label, is_chosen = phase_index(phases.values, phases.shown), phases.of_interest is not None
        return cls(
            phases.values, phases.fractions, label, shape, voxel_size, is_phase_chosen=is_chosen, **facts
        )

    def __str__(self) -> str:
        return f"{by(self.shape)} voxels with {self.phases} values"
