"""The base class of the super-resolution methods."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, Self, overload

import numpy as np
from scipy import ndimage

from recon.config.options import UpscaleOptions
from recon.data.material import Material
from recon.data.pair import Pair, on_training_scale
from recon.data.training_set import MAX_PHASES
from recon.errors import ReconError
from recon.image import Microstructure
from recon.image.microstructure import Array, ImageLike
from recon.image.scale import agree, in_words
from recon.image.segmentation import joined, warn_of_guessed_unit
from recon.methods.core.arrays import Arrays
from recon.methods.core.fitted import Fitted, S
from recon.resources import drawing_on, require_memory, resolve_device, sharing_cores
from recon.training.context import FitContext

SCALE_TOLERANCE = 0.05


class Upscaler(Fitted[S], ABC):
    """What a pair of a coarse and a fine image teaches about the detail in coarse scans.

    `recon.fit_upscaler`, `recon.load_upscaler` and `recon.modules.to_model` give one. A new method
    subclasses this, sets `Settings`, and writes `learn` and `enlarge`.

    Attributes
    ----------
    method, settings, material, arrays
        As for `Model`. The material is that of the fine image.
    factor : int
        Fine voxels along the side of a coarse one.

    Examples
    --------
    >>> import recon
    >>> recon.fit_upscaler("example:section", method="mps", factor=2).factor
    2
    """

    file_kind = "upscaler"
    learns_grey: ClassVar[bool] = False
    trains_networks: ClassVar[bool] = True
    is_random: ClassVar[bool] = True

    @classmethod
    @abstractmethod
    def learn(cls, pair: Pair, settings: S, context: FitContext) -> Arrays:
        """All that `enlarge` needs to know, as named arrays."""

    @abstractmethod
    def enlarge(self, low: Array, rng: np.random.Generator, device: str) -> Array:
        """Labels, or stored values for a grey material, from a scan that is scaled as `Pair.low`."""

    @classmethod
    def fit(cls, method: str, pair: Pair, settings: S, context: FitContext) -> Self:
        return cls.from_learnt(method, pair, settings, cls.learn(pair, settings, context))

    @classmethod
    def from_learnt(cls, method: str, pair: Pair, settings: S, arrays: Arrays) -> Self:
        scales = {"factor": np.array(pair.factor), "scale": pair.scale, "bulk": pair.bulk}
        return cls(method, settings, pair.data.material, arrays | scales)

    @property
    def factor(self) -> int:
        return int(self.arrays["factor"])

    @classmethod
    def check_request(cls, factor: int, options: UpscaleOptions) -> None:
        if options.factor not in (None, factor):
            raise ReconError(
                f"The model enlarges by {factor}, not by {options.factor}. Leave factor out, or fit another."
            )
        if (options.n or 1) > 1 and not cls.is_random:
            raise ReconError("This method has one answer for a scan. Use n=1, or method=flow or method=mps.")

    @classmethod
    def check_scan(cls, material: Material, factor: int, low: Microstructure) -> None:
        if low.ndim != material.ndim:
            raise ReconError(
                f"{low.name} is {low.ndim}D, and the training image is {material.ndim}D. "
                f"Train on a {low.ndim}D one."
            )
        learnt = material.voxel_size and [factor * side for side in material.voxel_size]
        if not agree(low.voxel_size, learnt, SCALE_TOLERANCE):
            raise ReconError(
                f"{low.name} has voxels of {in_words(low.voxel_size)}, and the model enlarges those of "
                f"{in_words(learnt)}, {factor} times the fine image's. Fit one with another factor=, or "
                "resample the scan. If its file is wrong, give read.voxel_size."
            )
        needed = low.size * (factor**low.ndim * (1 + material.values.itemsize) + 12)
        require_memory(needed, "The enlarged image", "Use read.crop, or a smaller factor.")

    @overload
    def upscale(
        self, low: ImageLike, *, n: None = None, seed: int = 0, match_grey: bool | None = None,
        device: str = "auto", **keys: object,
    ) -> Microstructure: ...  # fmt: skip

    @overload
    def upscale(
        self, low: ImageLike, *, n: int, seed: int = 0, match_grey: bool | None = None,
        device: str = "auto", **keys: object,
    ) -> list[Microstructure]: ...  # fmt: skip

    def upscale(
        self,
        low: ImageLike,
        *,
        n: int | None = None,
        seed: int = 0,
        match_grey: bool | None = None,
        device: str = "auto",
        **keys: object,
    ) -> Microstructure | list[Microstructure]:
        """Enlarge a coarse scan.

        Parameters
        ----------
        low : path, array or Microstructure
            (y, x) or (z, y, x), of the same rank as the training image.
        n : int, optional
            Give a list of so many different results.
        seed : int
        match_grey : bool, optional
            Whether to put the scan on the training pair's grey scale. By default, if the two plainly differ.
        device : str
            `auto`, `cpu`, `cuda` or `cuda:N`.
        **keys
            The further keys of `recon upscale`, such as `out`.

        Returns
        -------
        Microstructure, or a list of `n`
            With `factor` times the voxels along each side, and the fine image's stored values.

        Examples
        --------
        >>> import recon
        >>> fine = recon.read("example:section")
        >>> recon.fit_upscaler(fine, method="mps", factor=2).upscale(fine[:40:2, :60:2]).shape
        (40, 60)
        """
        from recon.workflow.upscale import upscale

        more: dict[str, Any] = keys | {"n": n}
        return upscale(low, self, seed=seed, match_grey=match_grey, device=device, **more)

    def stream(self, low: Microstructure, options: UpscaleOptions) -> Iterator[Microstructure]:
        low = joined(low, options.read.join if len(low.values) <= MAX_PHASES else None, is_strict=False)
        warn_of_guessed_unit(low, "the result's voxel size")
        if low.inside is None:
            yield from self._enlarged(low, options)
            return
        # The outside takes its nearest inside's values, so that no edge is enlarged into the specimen.
        nearest = ndimage.distance_transform_edt(~low.inside, return_distances=False, return_indices=True)
        inside = low.inside
        for axis in range(low.ndim):
            inside = inside.repeat(self.factor, axis)
        fill = np.asarray(low)[~low.inside][0]
        for fine in self._enlarged(Microstructure(np.asarray(low)[tuple(nearest)], low.voxel_size), options):
            is_stored = np.isnan(fill) or np.can_cast(low.dtype, fine.dtype)
            yield fine.changed(np.where(inside, fine, fill if is_stored else fine.values[0]), inside)

    def _enlarged(self, low: Microstructure, options: UpscaleOptions) -> Iterator[Microstructure]:
        scaled, device = (
            on_training_scale(low, self.arrays["scale"], self.arrays.get("bulk"), options.match_grey),
            resolve_device(options.device),
        )
        size = [h / self.factor for h in low.voxel_size] if low.voxel_size else self.material.voxel_size
        for index in range(options.first, options.first + (options.n or 1)):
            with sharing_cores(), drawing_on(device):
                fine = self.enlarge(scaled, np.random.default_rng([options.seed, index]), device)
            if self.material.is_grey:
                yield Microstructure(fine, size, "upscaled")
            else:
                result = Microstructure.from_labels(fine, self.material.values, size, "upscaled")
                yield joined(result, options.read.join, is_strict=False)
