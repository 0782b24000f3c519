"""The copy check: whether the samples repeat pieces of the original, turned or mirrored.

A copy matches every descriptor, and tells nothing new.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from recon.errors import by
from recon.evaluation import subvolumes
from recon.image import Microstructure
from recon.image.resampling import block_means
from recon.reporting.page import Section, Table
from recon.resources import in_threads

PATCH_SIDE = {2: 64, 3: 96}
PATCHES = 6  # Of the samples, and as many of the original.
SEARCHED_CELLS = {2: 1 << 21, 3: 1 << 18}  # A larger original is searched in block means.
LEAST_STEP = {2: 1, 3: 2}
LEAST_CELLS = 16  # Along a patch, where the images allow. Fewer would match anywhere.


@dataclass(frozen=True)
class CopyCheck:
    """Medians of how well a patch correlates with its best match in the original. A copy has 1."""

    score: float
    floor: float | None  # The same for the original's own patches, away from where they lie.
    patch: tuple[int, ...]

    @property
    def doubts(self) -> list[str]:
        floor = self.floor or 0.0
        if self.score <= (1 + floor) / 2 + 1e-3:
            return []
        return [
            f"The samples repeat pieces of the original (copy score {self.score:.2f}), so their agreement "
            "with it is no evidence."
        ]

    def to_dict(self) -> dict[str, Any]:
        return {"copy_score": self.score, "copy_floor": self.floor}

    def section(self) -> Section:
        note = (
            f"Patches of {by(self.patch)} voxels are looked for in the original, turned and mirrored in "
            "every way. The score is the median correlation with the best match, and a copy has 1. The "
            "original's own patches, looked for in the rest of it, show what chance gives."
        )
        table = Table(["", "samples", "the original's own"], [["copy score", self.score, self.floor]])
        return Section("Copy check", note, table)

    def __str__(self) -> str:
        chance = "" if self.floor is None else f", chance gives {self.floor:.2f}"
        return f"Copy score: {self.score:.2f} (a copy has 1{chance})."


class CopyFinder:
    def __init__(self, references: Sequence[Microstructure], shape: Sequence[int], phase: float) -> None:
        references = [
            part for image in references for part in subvolumes.pieces(image)
        ]  # As a fit takes them.
        self.references, self.phase, self.rng = references, phase, np.random.default_rng(0)
        ndim, voxels = references[0].ndim, sum(image.size for image in references)
        step = max(int(np.ceil((voxels / SEARCHED_CELLS[ndim]) ** (1 / ndim))), LEAST_STEP[ndim])
        shapes = np.array([image.shape for image in references])
        side = min(max(PATCH_SIDE[ndim], LEAST_CELLS * step), shapes.max(axis=1).min() // 2)
        sides = np.minimum(np.minimum(shapes.min(axis=0), shape), max(side, 1))
        self.step = min(step, int(sides.min()))
        self.patch = tuple((sides // self.step * self.step).tolist())
        self.patches: list[np.ndarray] = []

    def add(self, sample: Microstructure, count: int) -> None:
        """One of `count` samples. A volume beside 2D originals gives patches of its slices."""
        for _ in range(min(-(-PATCHES // count), PATCHES - len(self.patches))):
            image = sample
            if sample.ndim > len(self.patch):
                planes = subvolumes.planes(sample, "zyx"[len(self.patches) % 3])
                image = planes[self.rng.integers(len(planes))]
            if all(np.greater_equal(image.shape, self.patch)):
                self.patches.append(self._patch_of(image)[1])

    def check(self) -> CopyCheck:
        searches = [_Search(image.where(self.phase), self.patch, self.step) for image in self.references]
        homes = [k % len(searches) for k in range(PATCHES)]
        patches = [(home, *self._patch_of(self.references[home])) for home in homes]

        def best(task: tuple[int | None, np.ndarray | None, np.ndarray]) -> float:
            home, corner, patch = task
            return max(s.best(patch, corner if k == home else None) for k, s in enumerate(searches))

        def median(tasks: Any) -> float | None:
            found = [score for score in in_threads(best, tasks) if score > -np.inf]
            return round(float(np.median(found)), 3) if found else None

        score = median([(None, None, patch) for patch in self.patches])
        return CopyCheck(score or 0.0, median(patches), self.patch)

    def _patch_of(self, image: Microstructure) -> tuple[np.ndarray, np.ndarray]:
        corner = self.rng.integers(np.subtract(image.shape, self.patch) + 1)
        return corner, image[tuple(map(slice, corner, corner + self.patch))].where(self.phase)


class _Search:
    """One original, ready to be searched: first in block means, then voxel by voxel around the best place."""

    def __init__(self, mask: np.ndarray, patch: tuple[int, ...], step: int) -> None:
        self.mask, self.step = mask, step
        self.coarse = _Correlator(_block_sums(mask, step), tuple(side // step for side in patch))

    def best(self, patch: np.ndarray, home: np.ndarray | None) -> float:
        """The best correlation of `patch`, which may not overlap itself at `home`. −∞ if there is none."""
        coarse, step = _block_sums(patch, self.step), self.step
        if coarse.min() == coarse.max():
            return -np.inf
        found = []
        for turned, fine in zip(_turns(coarse), _turns(patch), strict=True):
            matches = self.coarse.correlations(turned)
            if home is not None:
                first, last = (home - patch.shape) // step + 1, -(-(home + patch.shape) // step)
                matches[tuple(map(slice, np.maximum(first, 0), last))] = -np.inf
            found.append((matches.max(), np.unravel_index(matches.argmax(), matches.shape), fine))
        score, place, fine = max(found, key=lambda match: match[0])
        if step == 1 or score == -np.inf:
            return float(score)
        corner = step * np.array(place)
        around = self.mask[tuple(map(slice, np.maximum(corner - step, 0), corner + fine.shape + step))]
        return float(_Correlator(around, fine.shape).correlations(fine).max())


class _Correlator:
    """Pearson's correlation of a patch with every place in an image."""

    def __init__(self, image: np.ndarray, patch: tuple[int, ...]) -> None:
        self.shape = [fft.next_fast_len(side, real=True) for side in image.shape]
        self.valid = tuple(slice(side - width + 1) for side, width in zip(image.shape, patch, strict=True))
        values = image.astype(np.float32)
        self.spectrum = fft.rfftn(values - values.mean(), self.shape)
        sums, squares = (_window_sums(power, patch) for power in (values, values**2))
        # Rounding must not pass for a match where the image is uniform.
        self.norms = np.sqrt(np.maximum(squares - sums**2 / np.prod(patch), 0.5)).astype(np.float32)

    def correlations(self, patch: np.ndarray) -> np.ndarray:
        centred = patch.astype(np.float32) - np.float32(patch.mean())
        spectrum = fft.rfftn(centred / np.linalg.norm(centred), self.shape)
        return np.asarray(fft.irfftn(self.spectrum * spectrum.conj(), self.shape)[self.valid] / self.norms)


def _window_sums(values: np.ndarray, window: tuple[int, ...]) -> np.ndarray:
    for side in window:
        totals = np.insert(values.cumsum(axis=0, dtype=float), 0, 0, axis=0)
        values = np.moveaxis(totals[side:] - totals[:-side], 0, -1)
    return values


def _block_sums(mask: np.ndarray, step: int) -> np.ndarray:
    return np.rint(block_means(mask, step) * step**mask.ndim)


def _turns(patch: np.ndarray) -> list[np.ndarray]:
    """Every rotation and reflection that keeps the shape."""
    turned = (patch.transpose(order) for order in itertools.permutations(range(patch.ndim)))
    flips = list(itertools.product((slice(None), slice(None, None, -1)), repeat=patch.ndim))
    return [view[flip] for view in turned if view.shape == patch.shape for flip in flips]
