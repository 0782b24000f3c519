"""`method=lssr`."""

import copy
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Self

import numpy as np
import torch

from recon import progress
from recon.data.pair import Pair
from recon.errors import ReconError
from recon.methods.core.arrays import Arrays, prefixed, under
from recon.methods.core.tensors import arrays_of, custom_arrays, tensors_of
from recon.methods.core.upscaler import Upscaler
from recon.methods.lssr import phases
from recon.methods.lssr.networks import SparseUpscaler
from recon.methods.lssr.settings import LssrSettings
from recon.training.context import FitContext

if TYPE_CHECKING:
    from recon.data.pair_patches import PairDataModule
    from recon.methods.lssr.module import LSSRModule

MOST_CUBES = 300_000  # For a large scan, the default overlap is lowered to keep to this.
TILE = {2: 200, 3: 30}  # Coarse voxels a side.
MAX_TILE_VOXELS = 1 << 23


class Lssr(Upscaler[LssrSettings]):
    Settings = LssrSettings
    holds_of_image = "a dictionary of small cubes, some of which may be those of the coarse training image"
    learns_grey = True
    is_random = False

    @classmethod
    def learn(cls, pair: Pair, settings: LssrSettings, context: FitContext) -> Arrays:
        pair.data.require_side(settings.cube * pair.factor)
        if (settings.overlap or 0) >= settings.cube:
            raise ReconError("method.overlap must be less than method.cube.")
        from recon.methods.lssr.module import train_upscaler

        return cls._calibrated(*train_upscaler(pair, settings, context), settings, context.device)

    @classmethod
    def from_module(cls, module: "LSSRModule", data: "PairDataModule") -> Self:
        if data.factor != module.hparams.data["factor"]:
            raise ReconError(
                "The module was trained for another factor. Give the data that it was trained on."
            )
        arrays = cls._calibrated(module, data, module.settings, str(module.device))
        model = cls.from_learnt("lssr", data.pair, module.settings, arrays)
        return model.attach({"network": module.network} if module.has_custom_network else {})

    @classmethod
    def _calibrated(
        cls, module: "LSSRModule", data: "PairDataModule", settings: LssrSettings, device: str
    ) -> Arrays:
        """The model's arrays. For a segmented image they include the levels that cut out its phases."""
        pair, labels, material = data.pair, data.pair.data.images[0], data.pair.data.material
        custom = {"network": module.network} if module.has_custom_network else {}
        arrays = custom_arrays(custom) if custom else prefixed("module/", arrays_of(module.network))
        arrays |= {"line": data.line, "units": data.units, "factor": np.array(pair.factor)}
        if material.is_grey:
            return arrays
        part = pair.low[(slice(2 * TILE[labels.ndim]),) * labels.ndim]
        output = np.empty([side * pair.factor for side in part.shape], np.float32)
        for window, block, inner in cls("", settings, material, arrays).attach(custom)._blocks(part, device):
            output[window] = block[inner]
        found = np.bincount(labels[tuple(map(slice, output.shape))].ravel(), minlength=material.phases)
        return arrays | {"cuts": phases.learn_cuts(output, found / output.size, settings.macropore_shortfall)}

    def module(self) -> torch.nn.Module:
        """The differentiable core. It works in standard deviations of the fine training image."""
        if self.networks:
            return copy.deepcopy(self.networks["network"])
        parts, settings = tensors_of(under("module/", self.arrays)), self.settings
        return SparseUpscaler(
            **parts, sparsity=settings.sparsity, factor=self.factor, is_residual=settings.residual
        )

    def enlarge(self, low: np.ndarray, rng: np.random.Generator, device: str) -> np.ndarray:
        is_grey, dtype = self.material.is_grey, self.material.values.dtype
        out = np.empty([side * self.factor for side in low.shape], dtype if is_grey else np.uint8)
        centre, spread = self.arrays["units"]
        for window, block, inner in self._blocks(low, device):
            if is_grey:
                values = block[inner] * spread + centre
                out[window] = (
                    values
                    if dtype.kind == "f"
                    else values.round().clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
                )
            else:
                out[window] = phases.to_phases(block, self.arrays["cuts"])[inner]
        return out

    def _blocks(
        self, low: np.ndarray, device: str
    ) -> Iterator[tuple[tuple[slice, ...], np.ndarray, tuple[slice, ...]]]:
        """Tile by tile: its place in the output, its values with a margin, and its place among those."""
        cube, factor, module = (
            self.settings.cube,
            self.factor,
            self.module().to(device).requires_grad_(False),
        )
        progress.note_device(device)
        affordable = min(max(1, int(np.ceil((low.size / MOST_CUBES) ** (1 / low.ndim)))), cube - 1)
        step = affordable if self.settings.overlap is None else cube - self.settings.overlap
        margin = -(-max(cube - 1, 3) // step) * step
        tile = max(1, min(TILE[low.ndim], int(MAX_TILE_VOXELS ** (1 / low.ndim)) // factor) // step) * step
        padded = np.pad(
            np.polyval(self.arrays["line"].astype(np.float32), low), (margin, margin + step), "symmetric"
        )
        corners = list(itertools.product(*(range(0, side, tile) for side in low.shape)))
        with progress.track("upscale", len(corners)) as advance:
            for done, corner in enumerate(corners, 1):
                sides = np.minimum(tile, np.subtract(low.shape, corner))
                reach = sides + 2 * margin + (cube - sides - 2 * margin) % step
                block = torch.tensor(padded[tuple(map(slice, corner, corner + reach))], device=device)
                window = tuple(
                    slice(c * factor, (c + side) * factor) for c, side in zip(corner, sides, strict=True)
                )
                inner = tuple(slice(margin * factor, (margin + side) * factor) for side in sides)
                fine = module(block[None]) if self.networks else module(block[None], step)
                yield window, fine[0].cpu().numpy(), inner
                advance(done)
