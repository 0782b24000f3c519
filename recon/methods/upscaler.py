"""The contract of the super-resolution methods: `fit`, `upscale` and `save`."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from recon import config
from recon.errors import ReconError
from recon.image import Microstructure, as_image
from recon.methods import model_file
from recon.methods.material import Material
from recon.methods.model import Arrays, Workshop
from recon.methods.pair import Pair, on_training_scale
from recon.resources import require_memory, resolve_device, sharing_cores
from recon.storage import PathLike

S = TypeVar("S", bound=config.Settings)


class Upscaler(ABC, Generic[S]):
    """What a training pair teaches about the detail in a coarse scan."""

    Settings: ClassVar[type[config.Settings]]
    learns_grey: ClassVar[bool] = False
    is_random: ClassVar[bool] = True

    def __init__(self, method: str, settings: S, material: Material, arrays: Arrays) -> None:
        self.method, self.settings, self.material, self.arrays = method, settings, material, arrays

    @classmethod
    @abstractmethod
    def learn(cls, pair: Pair, settings: S, workshop: Workshop) -> Arrays: ...

    @abstractmethod
    def enlarge(self, low: np.ndarray, rng: np.random.Generator, device: str) -> np.ndarray:
        """Labels, or stored values for a grey material, from a scan that is scaled as `Pair.low`."""

    @classmethod
    def fit(cls, method: str, pair: Pair, settings: S, workshop: Workshop) -> Self:
        arrays = cls.learn(pair, settings, workshop)
        arrays |= {"factor": np.array(pair.factor), "scale": pair.scale, "bulk": pair.bulk}
        return cls(method, settings, pair.data.material, arrays)

    @property
    def factor(self) -> int:
        return int(self.arrays["factor"])

    @classmethod
    def accept(cls, material: Material, factor: int, low: Microstructure, options: config.Options) -> None:
        if options.factor not in (None, factor):
            raise ReconError(
                f"The model enlarges by {factor}, not by {options.factor}. Leave factor out, or fit another."
            )
        if low.ndim != material.ndim:
            raise ReconError(
                f"{low.name} is {low.ndim}D, and the training image is {material.ndim}D. "
                f"Train on a {low.ndim}D one."
            )
        if (options.n or 1) > 1 and not cls.is_random:
            raise ReconError(
                "This method has one answer for a scan. Use n=1, or method=pyramid or method=mps."
            )
        needed = low.size * (factor**low.ndim * (1 + material.values.itemsize) + 12)
        require_memory(needed, "The enlarged image", "Use read.crop, or a smaller factor.")

    def upscale(self, low: Any, **keys: Any) -> Any:
        """The enlarged scan, or a list of `n` different ones. `keys`: `seed`, `match_grey`, `device`."""
        options = config.compose(keys)
        results = list(self.stream(as_image(low, options.read), options))
        return results if options.n else results[0]

    def stream(self, low: Microstructure, options: config.Options) -> Iterator[Microstructure]:
        self.accept(self.material, self.factor, low, options)
        scaled, device = (
            on_training_scale(low, self.arrays["scale"], self.arrays.get("bulk"), options.match_grey),
            resolve_device(options.device),
        )
        size = [h / self.factor for h in low.voxel_size] if low.voxel_size else self.material.voxel_size
        for index in range(options.first, options.first + (options.n or 1)):
            with sharing_cores():
                fine = self.enlarge(scaled, np.random.default_rng([options.seed, index]), device)
            if self.material.is_grey:
                yield Microstructure(fine, size, "upscaled")
            else:
                yield Microstructure.from_labels(fine, self.material.values, size, "upscaled")

    def save(self, path: PathLike) -> None:
        """Write the model as one safetensors file, for `recon.load_model`."""
        header = {"kind": "upscaler", "method": self.method, "settings": self.settings.model_dump()}
        model_file.write(path, header | self.material.to_json(), self.arrays)
