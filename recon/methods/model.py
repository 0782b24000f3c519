"""The contract that every method answers to: `fit`, `sample` and `save`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from recon import config, progress
from recon.errors import ReconError
from recon.evaluation.report import Section
from recon.image import Microstructure
from recon.methods import model_file
from recon.methods.abilities import Ability, require
from recon.methods.material import Material, TrainingSet
from recon.methods.request import Request
from recon.methods.tracking import Tracker
from recon.resources import cores, in_threads, require_memory, sharing_cores
from recon.storage import PathLike

S = TypeVar("S", bound=config.Settings)
Arrays = dict[str, np.ndarray]
REFINER = "anneal"


@dataclass(frozen=True)
class Workshop:
    """Where a fit runs and where it reports."""

    seed: int
    device: str
    trainer: config.TrainerOptions
    tracker: Tracker
    checkpoints: str | None = None


class Model(ABC, Generic[S]):
    """A fitted material: settings and plain arrays, and so one safetensors file.

    A method subclasses this, and writes `learn` and `draw`.
    """

    Settings: ClassVar[type[config.Settings]]
    abilities: ClassVar[frozenset[Ability]] = frozenset()
    bytes_per_voxel: ClassVar[float] = 8  # The working memory of one draw.
    by_slices: ClassVar[bool] = False  # If so, it learns a volume from 2D images.
    one_core_a_sample: ClassVar[bool] = False  # If so, several samples are drawn at once.

    def __init__(self, method: str, settings: S, material: Material, arrays: Arrays) -> None:
        self.method = method
        self.settings = settings
        self.material = material
        self.arrays = arrays

    @classmethod
    @abstractmethod
    def learn(cls, data: TrainingSet, settings: S, workshop: Workshop) -> Arrays:
        """All that `draw` needs to know of the material. Refuses unsuitable data at once."""

    @abstractmethod
    def draw(self, request: Request, index: int) -> np.ndarray:
        """Sample number `index`, as each voxel's place among the material's stored values."""

    @classmethod
    def check(cls, material: Material, settings: S, request: Request) -> None:
        """Refuse what this method cannot draw, beyond its `abilities`. Called before the fit."""

    @classmethod
    def accept(
        cls, method: str, material: Material, settings: S, options: config.Options, known: Any = None
    ) -> Request:
        """The samples that `options` ask for, if this method can draw them."""
        request = Request.of(options, material, known, cls.by_slices or material.normals is not None)
        require(method, request.needs(material))
        require_memory(
            math.prod(request.shape) * (cls.bytes_per_voxel + material.values.itemsize),
            "One sample of that shape",
            "Ask for a smaller shape.",
        )
        if request.refine and (material.is_grey or request.known is not None):
            raise ReconError(
                "refine=anneal swaps voxels between phases, so it suits neither grey samples nor known=. "
                "Leave it out."
            )
        cls.check(material, settings, request)
        return request

    @classmethod
    def fit(cls, method: str, data: TrainingSet, settings: S, workshop: Workshop) -> Self:
        arrays = cls.learn(data, settings, workshop)
        if not data.material.is_grey:  # A few curves, so that `refine` works from the file alone.
            refiner, defaults = _refining_method()
            arrays |= prefixed("refine/", refiner.learn_curves(data, defaults))
        return cls(method, settings, data.material, arrays)

    def sample(self, n: int | None = None, shape: Any = None, **keys: Any) -> list[Microstructure]:
        """Draw `n` new images of `shape`, by default four of the training image's.

        `keys` are the config's: `seed`, `first`, `fraction`, `periodic`, `known`, `unknown`,
        `refine` and `device`. Sample k depends on the seed and on k alone.
        """
        known = keys.pop("known", None)
        options = config.compose({"n": n, "shape": shape, **keys})
        request = self.accept(self.method, self.material, self.settings, options, known)
        require_memory(
            len(request.indices) * math.prod(request.shape),
            "Holding all those samples",
            "Draw fewer at a time, with `first`.",
        )
        return [sample for _, sample in self.stream(request)]

    def stream(self, request: Request) -> Iterator[tuple[int, Microstructure]]:
        """The samples with their numbers, as they are finished."""
        indices, together = request.indices, self.batch_size(request)
        with progress.track("sample", len(indices)) as advance:
            for start in range(0, len(indices), together):
                batch = replace(request, indices=indices[start : start + together])
                with sharing_cores():
                    drawn = self.draw_batch(batch)
                if request.refine:
                    drawn = self._refiner().polish(drawn, batch)
                advance(start + len(drawn))
                for index, labels in zip(batch.indices, drawn, strict=True):
                    yield index, self.material.dress(labels, f"sample_{index:03d}")

    def batch_size(self, request: Request) -> int:
        """How many samples `draw_batch` takes at once."""
        is_serial = self.one_core_a_sample and request.device == "cpu"
        return cores() if is_serial else max(1, len(request.devices))

    def draw_batch(self, request: Request) -> list[np.ndarray]:
        devices = request.devices or (request.device,)
        return in_threads(
            lambda k: self.draw(replace(request, device=devices[k % len(devices)]), k), request.indices
        )

    def _refiner(self) -> Any:
        kind, settings = _refining_method()
        return kind(REFINER, settings, self.material, under("refine/", self.arrays))

    def illustrate(self, samples: Sequence[Microstructure]) -> list[Section]:
        """What this method adds to the report of a run."""
        return []

    def save(self, path: PathLike) -> None:
        """Write the model as one safetensors file, for `recon.load_model`."""
        header = {
            "kind": "generator",
            "method": self.method,
            "settings": self.settings.model_dump(),
            **self.material.to_json(),
        }
        model_file.write(path, header, self.arrays)

    def __repr__(self) -> str:
        return f"<{self.method} model of {self.material}>"


def _refining_method() -> tuple[Any, Any]:
    from recon.methods import registry

    return registry.model_class(REFINER), registry.settings_of(REFINER, {})


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays whose names start with `prefix`, without it."""
    return {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}


def prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {prefix + key: array for key, array in arrays.items()}
