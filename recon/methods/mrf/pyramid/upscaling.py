"""`recon upscale method=pyramid`: the finer levels of the random field, under the coarse scan."""

from collections.abc import Iterator, Sequence

import numpy as np

from recon import progress
from recon.image.resampling import cubic
from recon.methods.model import Arrays, Workshop
from recon.methods.mrf.engine import engine_for
from recon.methods.mrf.pyramid import cliques
from recon.methods.mrf.pyramid.calibration import calibrate_blocks
from recon.methods.mrf.pyramid.canvas import Canvas
from recon.methods.mrf.pyramid.cascade import Cascade
from recon.methods.mrf.pyramid.codebook import cell_counts
from recon.methods.mrf.pyramid.events import Splits
from recon.methods.mrf.pyramid.fitting import Fitter
from recon.methods.mrf.pyramid.level import Level
from recon.methods.mrf.pyramid.settings import PyramidSettings
from recon.methods.pair import Pair
from recon.methods.request import FREE
from recon.methods.upscaler import Upscaler
from recon.resources import single_threaded_blas

GREY_CLASSES = 129
SWEEPS = (1, 1, 0)  # A sweep does not see the scan, so there are only enough to clear the specks.
SLAB_VOXELS = 1 << 26
MARGIN = 3  # Cells on each side of a slab.
PURE = 0.9999
TRIAL_SIDE = {2: 512, 3: 128}


class GuidedSplits(Splits):
    """The splits of cells whose classes come from the coarse training image."""

    def __init__(
        self, level: Level, depth: int, labels: np.ndarray, guide: np.ndarray, fitter: Fitter
    ) -> None:
        self.guide = guide
        super().__init__(level, depth, [labels], fitter.symmetries, fitter.rng)

    def blocks(
        self, images: Sequence[np.ndarray], cell: int, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        yield (
            np.zeros(self.guide.ndim, int),
            images[0][tuple(slice(side * cell) for side in self.guide.shape)],
        )

    def parents_of(self, counts: np.ndarray) -> np.ndarray:
        return self.guide


def grey_classes(low: np.ndarray, factor: int) -> np.ndarray:
    """The scan on cells whose side is the largest power of two up to `factor`, in classes of grey."""
    cell = 1 << factor.bit_length() - 1
    if cell != factor:
        low = cubic(low, factor / cell, [-(-side * factor // cell) for side in low.shape])
    # The first and the last class are only for voxels at the anchors or beyond: the pure ones.
    return (
        (np.ceil((low - 1e-4) / (1 - 2e-4) * (GREY_CLASSES - 2))).clip(0, GREY_CLASSES - 1).astype(np.uint8)
    )


def _calibrate(
    cascade: Cascade, guide: np.ndarray, labels: np.ndarray, count: int, rng: np.random.Generator
) -> None:
    """Enlarge `count` windows of the training pair, and fit the finest sweep to what is really there."""
    cell = 2 ** len(cascade.splitters)
    sides = np.minimum(guide.shape, TRIAL_SIDE[guide.ndim] // cell)
    trials, wanted = [], []
    for corner in rng.integers(guide.shape - sides + 1, size=(count, guide.ndim)):
        real = labels[tuple(map(slice, cell * corner, cell * (corner + sides)))]
        canvas = Canvas(real.shape, rng)
        grid = cascade.top.split(guide[tuple(map(slice, corner, corner + sides))], canvas)
        canvas.fractions = cascade.fractions_of(grid)
        trials.append(next(finer for _, depth, finer in cascade.descend(grid, canvas) if depth == 0))
        wanted.append(cliques.frequencies(real, cascade.top.level.phases))
    calibrate_blocks(cascade, trials, np.mean(wanted, axis=0), rng)


class PyramidUpscaler(Upscaler[PyramidSettings]):
    Settings = PyramidSettings

    @classmethod
    def learn(cls, pair: Pair, settings: PyramidSettings, workshop: Workshop) -> Arrays:
        labels, phases, top = (pair.data.images[0], pair.data.material.phases, pair.factor.bit_length() - 2)
        fitter = Fitter(
            pair.data, settings.model_copy(update={"sweeps": settings.sweeps or SWEEPS}), workshop, top
        )
        counts = cell_counts(labels, phases, top + 1)
        greys = grey_classes(pair.low, pair.factor)[tuple(map(slice, counts.shape[:-1]))]
        totals = np.array(
            [np.bincount(greys.ravel(), counts[..., p].ravel(), GREY_CLASSES) for p in range(phases)]
        ).T
        seen = np.flatnonzero(totals.sum(axis=1))
        means = totals[seen] / totals[seen].sum(axis=1, keepdims=True)
        classes = np.where(means.max(axis=1) >= PURE, means.argmax(axis=1), phases + np.arange(len(seen)))
        lookup = classes[np.abs(np.arange(GREY_CLASSES)[:, None] - seen).argmin(axis=1)].astype(np.uint8)
        codes, mean = np.vstack([np.eye(phases), means]), pair.data.material.fractions
        level = Level(labels.ndim, codes, fitter.codebooks[top], fitter.reach, False, mean)
        cascade = fitter.cascade(fitter.splitter(GuidedSplits(level, top, labels, lookup[greys], fitter)))
        if settings.calibration_rounds:
            with progress.stage("calibrate"), single_threaded_blas():
                _calibrate(cascade, lookup[greys], labels, -(-settings.calibration_rounds // 2), fitter.rng)
        return cascade.to_arrays() | {"lookup": lookup}

    def enlarge(self, low: np.ndarray, rng: np.random.Generator, device: str) -> np.ndarray:
        """Slab by slab, each joining on to the last layers of the one before as known voxels."""
        cascade, parents = (
            Cascade.from_arrays(self.arrays, low.ndim),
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
                canvas = Canvas(slab.shape, rng, engine_for(device), known=known)
                grid = cascade.top.split(parents[first:last], canvas)
                canvas.fractions = cascade.fractions_of(grid)
                slab[done:] = cascade.finish(grid, canvas)[done:]
                advance(start + layers)
        return out
