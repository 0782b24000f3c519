"""`method=lssr`."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch

from recon import progress
from recon.errors import ReconError
from recon.image.resampling import block_means
from recon.methods.lssr import phases
from recon.methods.lssr.module import SparseUpscaler
from recon.methods.lssr.settings import LssrSettings
from recon.methods.model import Arrays, Workshop, prefixed, under
from recon.methods.pair import Pair
from recon.methods.symmetry import symmetries_of
from recon.methods.tensors import arrays_of, tensors_of
from recon.methods.upscaler import Upscaler

MOST_CUBES = 300_000  # The default overlap gives way to keep to this.
TILE = {2: 200, 3: 30}  # Coarse voxels a side.
MAX_TILE_VOXELS = 1 << 23


class Lssr(Upscaler[LssrSettings]):
    Settings = LssrSettings
    learns_grey = True
    is_random = False

    @classmethod
    def learn(cls, pair: Pair, settings: LssrSettings, workshop: Workshop) -> Arrays:
        from recon.methods.lssr.fitting import Examples, FineTuning, paired_dictionaries
        from recon.methods.training import train

        material, labels = pair.data.material, pair.data.images[0]
        pair.data.require_side(settings.cube * pair.factor)
        if (settings.overlap or 0) >= settings.cube or settings.sparsity > min(
            settings.atoms, settings.cube**labels.ndim
        ):
            raise ReconError(
                "method.overlap must be less than method.cube, and method.sparsity at most the atoms and "
                "a cube's voxels."
            )
        high = material.values.astype(np.float32)[labels]
        # Both images go on one scale: that of the fine one, in units of its spread.
        centre, spread = high.mean(), high.std()
        high = (high - centre) / spread
        line = np.polyfit(pair.low.ravel(), block_means(high, pair.factor).ravel(), 1)
        pattern = labels > np.median(labels) if material.is_grey else labels
        examples = Examples(
            np.polyval(line, pair.low).astype(np.float32), high, pair.factor, symmetries_of([pattern])
        )
        with progress.stage("dictionaries"):
            upscaler = paired_dictionaries(examples, settings, np.random.default_rng(workshop.seed))
        if settings.steps:
            train(FineTuning(upscaler, examples, settings), workshop)
        arrays = prefixed("module/", arrays_of(upscaler))
        arrays |= {"line": line, "units": np.array([centre, spread]), "factor": np.array(pair.factor)}
        if not material.is_grey:
            part = pair.low[(slice(2 * TILE[labels.ndim]),) * labels.ndim]
            output = np.empty([side * pair.factor for side in part.shape], np.float32)
            for window, block, inner in cls("", settings, material, arrays)._blocks(part, workshop.device):
                output[window] = block[inner]
            found = np.bincount(labels[tuple(map(slice, output.shape))].ravel(), minlength=material.phases)
            arrays["cuts"] = phases.learn_cuts(output, found / output.size, settings.macropore_shortfall)
        return arrays

    def module(self) -> SparseUpscaler:
        """The differentiable core. It works in standard deviations of the fine training image."""
        parts = tensors_of(under("module/", self.arrays))
        return SparseUpscaler(
            parts["coarse"],
            parts["fine"],
            parts["linear"],
            parts["components"],
            self.settings.sparsity,
            self.factor,
            self.settings.residual,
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
                yield window, module(block[None], step)[0].cpu().numpy(), inner
                advance(done)
