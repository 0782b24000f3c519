"""Drawing a sample: each stage follows its path from noise, under the field of the stage before."""

import copy
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from recon.data.device import DeviceRandom
from recon.errors import ReconError
from recon.image import blocks
from recon.image.blocks import Window
from recon.methods.core.sample_spec import FREE
from recon.methods.flow.controls import Controls, LocalMeans, kriged, laid_out, nearest
from recon.methods.flow.denoiser import Denoiser
from recon.methods.flow.fields import Encoder, pooled
from recon.methods.flow.fractions import likeliest, offsets_of
from recon.methods.flow.layout import SAMPLING_NOISE
from recon.methods.flow.networks import fold
from recon.methods.flow.outputs import GreyOutput, PhaseOutput
from recon.methods.flow.windows import UNIT, cut, grown, in_tiles, placed_noise, sides_on, stretched, within

RIM = 2  # Cells that are drawn beyond each face, and cut off: of the finest field, and of the voxels.
# Earlier guidance changes what a field is made of: it thins out rare textures, and exaggerates the contrast.
GUIDED_FROM = 0.2
STEERED_UNTIL = 0.5  # Later, the shapes are decided, and a shift of the field would only blur them.
FIELD_HALO, VOXEL_HALO = 8, 8  # The first is in cells, and half of a training crop.


@dataclass(frozen=True)
class Field:
    """All that decides a sample's voxels."""

    values: Tensor  # (1, channels, *cells)
    corner: np.ndarray  # The sample's first voxel among those of the cells.
    seed: int  # Of the voxels' noise.


@dataclass(frozen=True)
class Cascade:
    stages: Sequence[Denoiser]  # From the top to the voxels, all on `device`.
    guidance: Sequence[float]  # For each stage.
    device: str
    encoders: Sequence[Encoder] = ()  # For each field.
    top_guided_from: float = GUIDED_FROM  # Sheets get their extent at the very start.

    def placement(self, asked: Controls, rng: np.random.Generator) -> tuple[np.ndarray, int]:
        """A field's `corner` and `seed`. The lattice has no fixed place, unless the sample is periodic."""
        top, finest = self.stages[0].layout.cell, self.stages[-1].layout.parent
        corner = RIM * finest + rng.integers(top, size=len(asked.shape))
        return corner * (not asked.periodic), int(rng.integers(2**63))

    @torch.no_grad()
    def field(self, asked: Controls, rng: np.random.Generator) -> Field:
        """The finest one."""
        corner, seed = self.placement(asked, rng)
        asked = asked.on_lattice(self.stages[0].layout.cell)
        if asked.slopes is not None and self.encoders:
            cell = self.encoders[-1].cell
            inner = blocks.at_corner(corner // cell, -(-np.array(asked.shape) // cell))
            trial = within(self._finest(None, asked, corner, copy.deepcopy(rng)), inner)
            missing = asked.fractions - self.encoders[-1].fractions_in(trial)
            asked = replace(asked, means=asked.means + missing @ asked.slopes)
            del trial
        return Field(self._finest(None, asked, corner, rng), corner, seed)

    @torch.no_grad()
    def field_under(self, scan: Tensor, asked: Controls, rng: np.random.Generator) -> Field:
        """The finest one, from a coarse `scan` (1, 1, *cells) in the place of the top field."""
        corner = np.zeros(len(asked.shape), int)
        return Field(self._finest(scan, asked, corner, rng), corner, int(rng.integers(2**63)))

    def voxels(self, field: Field, asked: Controls) -> np.ndarray:
        """The labels of the whole sample."""
        drawn = asked.on_lattice(self.stages[0].layout.cell)
        whole = tuple(slice(0, side) for side in drawn.shape)
        logits = stretched(self.logits(field, drawn, whole), asked.shape)
        if asked.known is None:
            return likeliest(logits, offsets_of(logits, asked.fractions))
        free = asked.known == FREE
        return np.where(free, likeliest(logits, offsets_of(logits, asked.fractions, free)), asked.known)

    @torch.no_grad()
    def logits(self, field: Field, asked: Controls, window: Window) -> Tensor:
        """(phases, *window). The noise belongs to its place, so windows that are drawn apart still join."""

        def of_tile(tile: Window) -> list[Tensor]:
            corner = blocks.corner_of(window) + blocks.corner_of(tile)
            return [self._logits(field, asked, corner, corner + blocks.sides_of(tile))]

        return in_tiles(of_tile, blocks.sides_of(window).tolist(), sides_on(self.device, len(window)).voxels)[
            0
        ]

    def encoder(self, number: int) -> Encoder:
        if not self.encoders:
            raise ReconError(
                "This model is older than known=, targets, profiles and tiles for its method. Fit it again."
            )
        return self.encoders[number]

    def encoded(self, labels: np.ndarray, like: Field, asked: Controls) -> Tensor:
        """The finest field of a sample's `labels`, on the cells of `like`."""
        encoder, drawn = self.encoder(-1), asked.on_lattice(self.stages[0].layout.cell)
        sides = encoder.cell * np.array(like.values.shape[2:])
        return encoder.field_of(laid_out(nearest(labels, drawn.shape), like.corner, sides)).to(self.device)

    def _finest(
        self, values: Tensor | None, asked: Controls, corner: np.ndarray, rng: np.random.Generator
    ) -> Tensor:
        for number in range(len(self.stages) - 1):
            values = self._field(number, values, asked, corner, rng)
        return cast(Tensor, values)

    def _field(
        self,
        number: int,
        parent: Tensor | None,
        asked: Controls,
        corner: np.ndarray,
        rng: np.random.Generator,
    ) -> Tensor:
        """That of one stage. The sample starts at the voxel `corner` of its cells."""
        stage, random = self.stages[number], DeviceRandom(rng, torch.device(self.device))
        cell, sides, known, means = stage.layout.cell, np.array(asked.shape), None, None
        if not asked.periodic:
            sides = -(-(corner + sides + cell * corner.any()) // (UNIT * cell)) * UNIT * cell
        if parent is not None and stage.layout.has_noisy_parent:
            parent = parent.add(random.standard_normal(parent.shape), alpha=SAMPLING_NOISE)
        grid, free = tuple((sides // cell).tolist()), torch.ones(1, device=self.device)
        if asked.known is not None:
            labels = laid_out(asked.known, corner, sides)
            encoder = self.encoder(number)
            known = [encoder.field_of(labels).to(self.device), encoder.trusted(labels).to(self.device)]
            free = pooled(torch.from_numpy(labels == FREE)[None], cell, cell).to(self.device)
        if parent is None and asked.means is not None:
            means = LocalMeans(asked, cell, corner, grid, free)

        guided_from = self.top_guided_from if parent is None else GUIDED_FROM
        constants = stage.constants(asked.code)

        def denoise(noisy: Tensor, time: float) -> tuple[Tensor, Tensor]:
            alpha, sigma = stage.path.scales(time)
            guidance = self.guidance[number] if time >= guided_from else 1

            def of_tile(tile: Window) -> list[Tensor]:
                around, inner = (
                    grown(tile, FIELD_HALO, UNIT)
                    if asked.periodic
                    else blocks.with_margin(tile, FIELD_HALO, grid)
                )
                x = cut(noisy, around, asked.periodic)
                condition = None if parent is None else stage.condition_in(parent, around, asked.periodic)
                with torch.set_grad_enabled(bool(known)):
                    x = x.detach().requires_grad_(bool(known))
                    prediction = stage(x, time, condition, guidance, constants)
                    data, _ = stage.output.estimates(prediction, x, alpha, sigma)
                if known and time:
                    data = kriged(data, x, *(cut(part, around, asked.periodic) for part in known))
                return [within(data.detach(), inner)]

            # Kriging keeps every layer for its backward passes, so it has the smaller tiles on a GPU too.
            (data,) = in_tiles(of_tile, grid, sides_on("cpu" if known else self.device, len(grid)).field)
            if means and time < STEERED_UNTIL:
                data += means.shift(data)
            if known:
                data = known[0].where(known[1], data)
            return data, noisy.sub(data, alpha=alpha).div_(sigma)

        def noise() -> Tensor:
            return random.standard_normal((1, *grid, stage.output.channels)).movedim(-1, 1)

        return stage.sampler(denoise, stage.path, noise)

    def _logits(self, field: Field, asked: Controls, first: np.ndarray, end: np.ndarray) -> Tensor:
        """Of the sample's voxels from `first` up to `end`."""
        stage, guidance, steps = self.stages[-1], self.guidance[-1], itertools.count()
        output = cast(PhaseOutput | GreyOutput, stage.output)
        # Nothing has to join at the sample's own faces, so less is cut off there.
        before = np.where(asked.periodic | (first > 0), VOXEL_HALO, RIM)
        after = np.where(asked.periodic | (end < asked.shape), VOXEL_HALO, RIM)
        place, sides = field.corner + first, end - first
        around, _ = grown(blocks.at_corner(place - before, before + sides + after), 0, UNIT)
        grid = tuple(slice(part.start // 2, part.stop // 2) for part in around)
        condition, constants = (
            stage.condition_in(field.values, grid, asked.periodic),
            stage.constants(asked.code),
        )

        def noise() -> Tensor:
            seed, period = (field.seed, next(steps)), asked.shape if asked.periodic else None
            return fold(placed_noise(seed, around, period, output.channels >> len(grid), condition.device))

        def denoise(noisy: Tensor, time: float) -> tuple[Tensor, Tensor]:
            """Phases are decided by the last prediction. Guiding the others too would only take longer."""
            prediction = stage(noisy, time, condition, guidance if stage.layout.is_grey else 1, constants)
            return output.estimates(prediction, noisy, *stage.path.scales(time))

        noisy, last = stage.sampler(denoise, stage.path, noise), float(stage.sampler.times[-1])
        logits = output.voxels(noisy, lambda: stage(noisy, last, condition, guidance, constants))
        return within(logits, blocks.at_corner(place - blocks.corner_of(around), sides))
