"""The levels of an SSAE model for given images: their templates, and each classifier's training data."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np

from recon import config
from recon.data.symmetry import symmetries_of
from recon.data.training_set import TrainingImages, TrainingSet
from recon.errors import ReconError, unknown
from recon.methods.ssae.design import design
from recon.methods.ssae.events import Events, gaussian_pyramid
from recon.methods.ssae.settings import MultiLevelSettings, NetworkSettings, ScanSettings

if TYPE_CHECKING:
    from recon.data.neighbourhoods import NeighbourhoodDataModule

SETTINGS: dict[str, type[NetworkSettings]] = {"ssae": NetworkSettings, "ssae_pyramid": MultiLevelSettings}


class Levels:
    def __init__(self, data: TrainingSet, settings: ScanSettings, seed: int) -> None:
        self.training_set, self.settings, self.seed = data, settings, seed
        self.rng, self.templates = np.random.default_rng(seed), design(data, settings)
        self.names = [f"level_{depth}" for depth in range(len(self.templates))]
        self.symmetries = symmetries_of(data.images)[: None if settings.augment else 1]
        fractions, gains = data.material.fractions, np.ones(data.material.phases)
        if isinstance(settings, MultiLevelSettings) and fractions[data.material.phase] < 0.5:
            gains[data.material.phase] = settings.widening
        self.pyramid = gaussian_pyramid(data.images, fractions, len(self.templates), settings.augment, gains)

    def events(self, depth: int) -> Events:
        return Events(self.templates[depth], self.pyramid[depth], self.symmetries, self.rng)


class SSAELevels(Levels):
    """The levels of `method=ssae` or `ssae_pyramid` for some images. Iterating gives a DataModule for each.

    Parameters
    ----------
    images : path, array, Microstructure, or a list of them
        2D (y, x) or 3D (z, y, x). Grey ones are segmented.
    method : {"ssae", "ssae_pyramid"}
        One level, or a Gaussian pyramid of several, finest first.
    phase : number, optional
        The stored value of the phase of interest. By default as for `recon.describe`.
    seed : int
    num_workers : int
        Of each training DataLoader.
    **settings
        Keys of that method, such as `radius`, `block`, `levels`, `batch` and `calibration_rounds`.

    Examples
    --------
    >>> [data.name for data in SSAELevels("example:section", "ssae_pyramid", levels=2)]
    ['level_0', 'level_1']
    """

    def __init__(
        self,
        images: TrainingImages,
        method: Literal["ssae", "ssae_pyramid"] = "ssae",
        *,
        phase: float | None = None,
        seed: int = 0,
        num_workers: int = 0,
        **settings: object,
    ) -> None:
        if method not in SETTINGS:
            raise unknown("method", method, SETTINGS)
        checked = config.method_settings(SETTINGS[method], method, settings)
        super().__init__(TrainingSet.read(images, phase), checked, seed)
        self.method, self.batch_size, self.num_workers = method, checked.batch, num_workers

    def require_fit(self, name: str, sizes: Mapping[str, int]) -> None:
        """Refuse a network that was trained for another template."""
        template = self.templates[self.names.index(name)]
        inputs = (len(template.neighbours) + len(template.parents)) * (template.phases - 1)
        if (sizes["inputs"], sizes["patterns"]) != (inputs, len(template.patterns)):
            raise ReconError(f"{name} was trained on other levels. Give the same images and settings.")

    def __iter__(self) -> "Iterator[NeighbourhoodDataModule[Events]]":
        from recon.data.neighbourhoods import NeighbourhoodDataModule

        for depth, name in enumerate(self.names):
            yield NeighbourhoodDataModule(
                self.events(depth), self.batch_size, name=name, seed=self.seed, num_workers=self.num_workers
            )
