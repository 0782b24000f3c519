"""`recon upscale method=pyramid`: the finer levels of the random field, under the coarse scan."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from recon import progress
from recon.data.pair import Pair
from recon.image.resampling import on_dyadic_cells
from recon.methods.core.arrays import Arrays
from recon.methods.core.sample_spec import FREE
from recon.methods.core.upscaler import Upscaler
from recon.methods.mrf.engine import Engine
from recon.methods.pyramid.calibration.finest import FinestCalibration, Tally, Unswept
from recon.methods.pyramid.codebook import cell_counts
from recon.methods.pyramid.level import Level
from recon.methods.pyramid.sampling.cascade import Cascade
from recon.methods.pyramid.sampling.engines import engine_for
from recon.methods.pyramid.sampling.state import SamplingState
from recon.methods.pyramid.settings import PyramidSettings
from recon.methods.pyramid.training.events import SplitEvents
from recon.methods.pyramid.training.levels import PyramidLevels
from recon.resources import single_threaded_blas
from recon.training.context import FitContext

GREY_CLASSES = 129
SWEEPS = (1, 1, 0)  # A sweep does not see the scan, so there are only enough to clear the specks.
SLAB_VOXELS = 1 << 26
MARGIN = 3  # Cells on each side of a slab.
PURE = 0.9999
TRIAL_SIDE = {2: 512, 3: 128}


class GuidedSplitEvents(SplitEvents):
    """The splits of cells whose classes come from the coarse training image."""

    def __init__(self, levels: PyramidLevels, guide: np.ndarray) -> None:
        self.guide, top = guide, levels.top
        super().__init__(levels.level(top), top, levels.training_set.images, levels.symmetries, levels.rng)

    def blocks(
        self, images: Sequence[np.ndarray], cell: int, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        yield (
            np.zeros(self.guide.ndim, int),
            images[0][tuple(slice(side * cell) for side in self.guide.shape)],
        )

    def parents_of(self, counts: np.ndarray) -> np.ndarray:
        return self.guide


class GuidedLevels(PyramidLevels):
    """The levels below a coarse scan. Its voxels are the parents of the top level."""

    def __init__(self, pair: Pair, settings: PyramidSettings, seed: int) -> None:
        self.factor = pair.factor
        keys: dict[str, Any] = settings.model_dump() | {"sweeps": settings.sweeps or SWEEPS}
        super().__init__(pair.data, seed=seed, **keys)
        phases = pair.data.material.phases
        counts = cell_counts(pair.data.images[0], phases, self.top + 1)
        greys = grey_classes(pair.low, pair.factor)[tuple(map(slice, counts.shape[:-1]))]
        totals = np.array(
            [np.bincount(greys.ravel(), counts[..., p].ravel(), GREY_CLASSES) for p in range(phases)]
        ).T
        # Each grey level that occurs is a class, with the mean fractions that lie under it.
        seen = np.flatnonzero(totals.sum(axis=1))
        means = totals[seen] / totals[seen].sum(axis=1, keepdims=True)
        classes = np.where(means.max(axis=1) >= PURE, means.argmax(axis=1), phases + np.arange(len(seen)))
        self.lookup = classes[np.abs(np.arange(GREY_CLASSES)[:, None] - seen).argmin(axis=1)].astype(np.uint8)
        self.guide, self.guide_codes = self.lookup[greys], np.vstack([np.eye(phases), means])

    def level(self, depth: int) -> Level:
        default = super().level(depth)
        return replace(default, parent_codes=self.guide_codes, is_top=False) if default.is_top else default

    def _top_depth(self) -> int:
        return self.factor.bit_length() - 2

    def _split_events(self, depth: int) -> SplitEvents:
        return GuidedSplitEvents(self, self.guide) if depth == self.top else super()._split_events(depth)


def grey_classes(low: np.ndarray, factor: int) -> np.ndarray:
    """The scan on dyadic cells, in classes of grey."""
    low = on_dyadic_cells(low, factor)
    # The first and the last class are only for voxels at the grey limits or beyond: the pure ones.
    return (
        (np.ceil((low - 1e-4) / (1 - 2e-4) * (GREY_CLASSES - 2))).clip(0, GREY_CLASSES - 1).astype(np.uint8)
    )


def _calibrate(
    cascade: Cascade,
    guide: np.ndarray,
    labels: np.ndarray,
    phase: int,
    count: int,
    rng: np.random.Generator,
    engine: Engine,
) -> None:
    """Enlarge `count` windows of the training pair, and fit the finest sweep to what is really there."""
    cell = 2 ** len(cascade.splitters)
    sides = np.minimum(guide.shape, TRIAL_SIDE[guide.ndim] // cell)
    finest, groups = FinestCalibration(cascade, [phase]), []
    for corner in rng.integers(guide.shape - sides + 1, size=(count, guide.ndim)):
        real = labels[tuple(map(slice, cell * corner, cell * (corner + sides)))]
        state = SamplingState(real.shape, rng, engine)
        grid = cascade.split_top(guide[tuple(map(slice, corner, corner + sides))], state)
        state.fractions = cascade.fractions_of(grid, state)
        groups.append([Unswept(cascade.unswept(grid, state), state, Tally.of(real, finest.phases))])
    finest.converge(groups)


class PyramidUpscaler(Upscaler[PyramidSettings]):
    Settings = PyramidSettings

    @classmethod
    def learn(cls, pair: Pair, settings: PyramidSettings, context: FitContext) -> Arrays:
        from recon.methods.pyramid.training.fitting import cascade_of, train_networks

        levels = GuidedLevels(pair, settings, context.seed)
        cascade = cascade_of(levels, train_networks(levels, context))
        if settings.calibration_rounds:
            windows = -(-settings.calibration_rounds // 2)
            with progress.stage("calibrate"), single_threaded_blas():
                _calibrate(
                    cascade,
                    levels.guide,
                    pair.data.images[0],
                    pair.data.material.phase,
                    windows,
                    levels.rng,
                    engine_for(cascade, context.device),
                )
        return cascade.to_arrays() | {"lookup": levels.lookup}

    def enlarge(self, low: np.ndarray, rng: np.random.Generator, device: str) -> np.ndarray:
        """Slab by slab, each joining on to the last layers of the one before as known voxels."""
        cascade, parents = (
            Cascade.from_arrays(self.arrays, low.ndim, self.networks),
            self.arrays["lookup"][grey_classes(low, self.factor)],
        )
        out, cell = (
            np.empty([side * self.factor for side in low.shape], np.uint8),
            2 ** len(cascade.splitters),
        )
        layers = max(4 * MARGIN, SLAB_VOXELS // (cell * out[0].size))
        with single_threaded_blas(), progress.track("upscale", len(parents)) as advance:
            for start in range(0, len(parents), layers):
                first, last = max(start - MARGIN, 0), start + layers + MARGIN
                slab, done, known = out[first * cell : last * cell], (start - first) * cell, None
                if done:
                    known = slab.copy()
                    known[done:] = FREE
                state = SamplingState(slab.shape, rng, engine_for(cascade, device), known=known)
                grid = cascade.split_top(parents[first:last], state)
                state.fractions = cascade.fractions_of(grid, state)
                slab[done:] = cascade.finish(grid, state)[done:]
                advance(start + layers)
        return out
