"""Drawing a sample: each stage follows its path from noise, under the field of the stage before."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from recon.data.device import DeviceRandom
from recon.methods.flow.denoiser import Denoiser
from recon.methods.flow.fractions import labels_with
from recon.methods.flow.networks import within
from recon.methods.flow.outputs import PhaseOutput

RIM = 2  # Cells of the top field that are drawn beyond each face, and cut off.
# Earlier guidance changes what a field is made of: it thins out rare textures, and exaggerates the contrast.
GUIDED_FROM = 0.2
STEERED_UNTIL = 0.5  # Later, the shapes are decided, and a shift of the field would only blur them.


@dataclass(frozen=True)
class Cascade:
    stages: Sequence[Denoiser]  # From the top to the voxels, all on `device`.
    guidance: Sequence[float]  # For each stage.
    device: str

    def draw(
        self,
        shape: tuple[int, ...],
        rng: np.random.Generator,
        fractions: np.ndarray | None,
        means: np.ndarray | None,
    ) -> np.ndarray:
        """Labels with these `fractions`, from a top field whose channels have these `means`."""
        return self.voxels(*self.field(shape, rng, means), rng, fractions)

    @torch.no_grad()
    def field(
        self, shape: tuple[int, ...], rng: np.random.Generator, means: np.ndarray | None
    ) -> tuple[Tensor, tuple[slice, ...]]:
        """The finest field (1, channels, *cells), and the sample's place in that, in voxels."""
        top, cell = self.stages[0], self.stages[0].layout.cell
        corner = RIM * cell + rng.integers(cell, size=len(shape))  # No lattice has a fixed place in samples.
        window = tuple(slice(at, at + side) for at, side in zip(corner.tolist(), shape, strict=True))
        grid = [-(-(part.stop + cell) // (4 * cell)) * 4 for part in window]
        inner = tuple(
            slice(round(part.start / cell), max(round(part.stop / cell), RIM + 2)) for part in window
        )
        wanted = None if means is None else torch.tensor(means, dtype=torch.float32, device=self.device)
        field = self._follow(top, self.guidance[0], grid, None, rng, wanted, inner)
        for stage, guidance in zip(self.stages[1:-1], self.guidance[1:], strict=False):
            condition = stage.condition(field)
            field = self._follow(stage, guidance, condition.shape[2:], condition, rng)
        return field, window

    @torch.no_grad()
    def voxels(
        self, field: Tensor, window: tuple[slice, ...], rng: np.random.Generator, fractions: np.ndarray | None
    ) -> np.ndarray:
        stage, guidance = self.stages[-1], self.guidance[-1]
        # The last stage is the costly one, and needs less of a rim.
        firsts = [(part.start - 2) // 4 * 2 for part in window]
        grid = tuple(slice(at, (part.stop + 5) // 4 * 2) for at, part in zip(firsts, window, strict=True))
        condition = within(stage.condition(field), grid)
        noisy = self._follow(stage, guidance, condition.shape[2:], condition, rng)
        logits = cast(PhaseOutput, stage.output).logits(
            stage(noisy, float(stage.sampler.times[-1]), condition, guidance)
        )
        inner = (
            slice(part.start - 2 * at, part.stop - 2 * at) for at, part in zip(firsts, window, strict=True)
        )
        return labels_with(within(logits, inner), fractions).contiguous().cpu().numpy()

    def _follow(
        self,
        stage: Denoiser,
        guidance: float,
        grid: Sequence[int],
        condition: Tensor | None,
        rng: np.random.Generator,
        means: Tensor | None = None,
        inner: tuple[slice, ...] = (),
    ) -> Tensor:
        random = DeviceRandom(rng, torch.device(self.device))

        def noise() -> Tensor:
            return random.standard_normal((1, *grid, stage.output.channels)).movedim(-1, 1)

        def denoise(noisy: Tensor, time: float) -> tuple[Tensor, Tensor]:
            alpha, sigma = stage.path.scales(time)
            weight = guidance if time >= GUIDED_FROM or stage.layout.is_last else 1
            data, rest = stage.output.estimates(stage(noisy, time, condition, weight), noisy, alpha, sigma)
            if means is None or time >= STEERED_UNTIL:
                return data, rest
            shift = (means - within(data[0], inner).flatten(1).mean(1)).view(-1, *[1] * len(grid))
            return data + shift, rest - shift * (alpha / sigma)

        return stage.sampler(denoise, stage.path, noise)
