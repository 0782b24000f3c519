"""The contract that every method answers to: `fit`, `sample` and `save`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from recon import config, progress
from recon.evaluation.report import Section
from recon.image import Microstructure
from recon.methods import model_file
from recon.methods.abilities import Ability, require
from recon.methods.material import Material, TrainingSet
from recon.methods.request import Request
from recon.methods.tracking import Tracker
from recon.resources import cores, in_threads, require_memory
from recon.storage import PathLike

S = TypeVar("S", bound=config.Settings)
Arrays = dict[str, np.ndarray]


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
    def accept(cls, method: str, material: Material, settings: S, request: Request) -> None:
        require(method, request.needs(material))
        require_memory(
            math.prod(request.shape) * (cls.bytes_per_voxel + material.values.itemsize),
            "One sample of that shape",
            "Ask for a smaller shape.",
        )
        cls.check(material, settings, request)

    @classmethod
    def fit(cls, method: str, data: TrainingSet, settings: S, workshop: Workshop) -> Self:
        return cls(method, settings, data.material, cls.learn(data, settings, workshop))

    def sample(self, n: int | None = None, shape: Any = None, **keys: Any) -> list[Microstructure]:
        """Draw `n` new images of `shape`, by default four of the training image's.

        `keys` are the config's: `seed`, `first`, `fraction`, `periodic`, `known`, `unknown`,
        `refine` and `device`. Sample k depends on the seed and on k alone.
        """
        known = keys.pop("known", None)
        options = config.compose({"n": n, "shape": shape, **keys})
        request = Request.of(options, self.material, known)
        self.accept(self.method, self.material, self.settings, request)
        require_memory(
            len(request.indices) * math.prod(request.shape),
            "Holding all those samples",
            "Draw fewer at a time, with `first`.",
        )
        return [sample for _, sample in self.stream(request)]

    def stream(self, request: Request) -> Iterator[tuple[int, Microstructure]]:
        """The samples with their numbers, as they are finished."""
        indices = request.indices
        devices = request.devices or (request.device,)
        together = cores() if self.one_core_a_sample and devices == ("cpu",) else len(devices)

        def draw(index: int) -> np.ndarray:
            return self.draw(replace(request, device=devices[index % len(devices)]), index)

        with progress.track("sample", len(indices)) as advance:
            for start in range(0, len(indices), together):
                batch = indices[start : start + together]
                drawn = in_threads(draw, batch)
                advance(start + len(batch))
                for index, labels in zip(batch, drawn, strict=True):
                    yield index, self.material.dress(labels, f"sample_{index:03d}")

    def illustrate(self, samples: Sequence[Microstructure]) -> list[Section]:
        """What this method adds to the report of a run."""
        return []

    def save(self, path: PathLike) -> None:
        """Write the model as one safetensors file, for `recon.load_model`."""
        header = {
            "method": self.method,
            "settings": self.settings.model_dump(),
            **self.material.to_json(),
        }
        model_file.write(path, header, self.arrays)

    def __repr__(self) -> str:
        return f"<{self.method} model of {self.material}>"


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays whose names start with `prefix`, without it."""
    return {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}


def prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {prefix + key: array for key, array in arrays.items()}
