"""`recon upscale method=flow`: the finer stages of the cascade, with the coarse scan as their top field."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from recon import progress
from recon.data.pair import Pair
from recon.errors import ReconError
from recon.image import blocks
from recon.image.resampling import dyadic_cell, on_dyadic_cells
from recon.methods.core.arrays import Arrays
from recon.methods.core.upscaler import Upscaler
from recon.methods.flow.controls import Controls
from recon.methods.flow.fractions import likeliest, offsets_of
from recon.methods.flow.guidance import TRIAL_SIDE, best_for_voxels, misfit_to
from recon.methods.flow.settings import FlowSettings
from recon.methods.flow.stages import FlowStages, Grid
from recon.methods.flow.storing import cascade_arrays, cascade_of, stored_cascade
from recon.methods.flow.windows import even_tiling, sides_on, within
from recon.resources import drawing_on
from recon.training.context import FitContext

# A scan comes with its grey limits at 0 and 1. With this gain it is about standardised, and the noise that
# training adds to a parent is slight beside its own.
SCAN_GAIN = 8.0


def scan_field(low: np.ndarray, factor: int) -> Tensor:
    """(1, 1, *cells)"""
    cells = torch.tensor(on_dyadic_cells(low, factor), dtype=torch.float32)
    return cells.sub_(0.5).mul_(SCAN_GAIN)[None, None]


class StagesUnderScan(FlowStages):
    top_is_scan = True

    def __init__(self, pair: Pair, settings: FlowSettings, context: FitContext) -> None:
        self.pair = pair
        super().__init__(pair.data, seed=context.seed, device=context.device, **settings.model_dump())

    def _top_cell(self) -> int:
        return dyadic_cell(self.pair.factor)

    @cached_property
    def fields(self) -> dict[int, list[Grid]]:
        whole = (slice(side // self.cell) for side in self.pair.data.images[0].shape)
        scan = within(scan_field(self.pair.low, self.pair.factor)[0], whole)
        return super().fields | {self.cell: [Grid(scan.half(), self.cell, self.cell)]}


class FlowUpscaler(Upscaler[FlowSettings]):
    Settings = FlowSettings
    learns_grey = True

    @classmethod
    def learn(cls, pair: Pair, settings: FlowSettings, context: FitContext) -> Arrays:
        from recon.methods.flow.fitting import train_stages_of

        if settings.cell:
            raise ReconError("The scan is the coarsest field, so method.cell has no effect. Leave it out.")
        stages = StagesUnderScan(pair, settings, context)
        cascade = cascade_of(train_stages_of(stages, context), settings.guidance, context.device)
        if pair.data.material.is_grey:
            return cascade_arrays(cascade) | {"offsets": np.zeros(1)}
        # A window of the training pair is enlarged, and is to get its true patterns and fractions.
        scan, cell = stages.fields[stages.cell][0].values.float()[None], stages.cell
        cells = blocks.middle(scan.shape[2:], [5 * TRIAL_SIDE[pair.low.ndim] // (4 * cell)] * pair.low.ndim)
        real = pair.data.images[0][
            blocks.at_corner(cell * blocks.corner_of(cells), cell * blocks.sides_of(cells))
        ]
        fractions = np.bincount(real.ravel(), minlength=pair.data.material.phases) / real.size
        asked = Controls(real.shape, fractions=fractions)
        with progress.stage("calibrate"), drawing_on(context.device):
            progress.note_device(context.device)
            field = cascade.field_under(within(scan, cells), asked, np.random.default_rng(context.seed))
            if settings.guidance is None:
                cascade = best_for_voxels(
                    cascade, misfit_to(replace(pair.data, images=[real]), [[0]]), [(field, asked)]
                )
            logits = cascade.logits(field, asked, tuple(slice(0, side) for side in real.shape))
        return cascade_arrays(cascade) | {"offsets": offsets_of(logits, fractions)}

    def enlarge(self, low: np.ndarray, rng: np.random.Generator, device: str) -> np.ndarray:
        progress.note_device(device)
        cascade, asked = stored_cascade(self, device), Controls(tuple(self.factor * n for n in low.shape))
        field = cascade.field_under(scan_field(low, self.factor), asked, rng)
        labels, tiles = (
            np.empty(asked.shape, np.uint8),
            even_tiling(asked.shape, sides_on(device, low.ndim).voxels),
        )
        with progress.track("upscale", len(tiles)) as advance:
            for done, tile in enumerate(tiles, 1):
                labels[tile] = likeliest(cascade.logits(field, asked, tile), self.arrays["offsets"])
                advance(done)
        return self.material.values[labels] if self.material.is_grey else labels
