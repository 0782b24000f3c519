"""The shapes in windows of the samples and of the original: a classifier, wall curvature, and sphericity."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from recon.descriptors import connected_fraction
from recon.descriptors.curvature import wall_geometry, wall_points
from recon.descriptors.particles import particles
from recon.evaluation import subvolumes
from recon.evaluation.classifier import Discrimination, RandomFeatures
from recon.evaluation.significance import Place
from recon.evaluation.verdict import LEVEL, Contrast, contrasts
from recon.image import Microstructure, blocks
from recon.image.microstructure import number
from recon.image.resampling import block_means
from recon.progress import Stopwatch
from recon.reporting import pictures, plots
from recon.reporting.page import Picture, Section
from recon.resources import in_threads, single_threaded_blas

SCALES = {"walls": (1, 2), "shapes": (2, 4, 8)}  # The blurs that each classifier sees, in voxels.
WINDOW_VOXELS, MOST_WINDOWS = {2: 256**2, 3: 128**3}, {2: 32, 3: 12}
BLOCK_SIDES, LEAST_BLOCKS = (12, 32), 200  # Blocks are as large as they can be, for so many in the original.
POINTS, LEAST_POINTS = 200, 12  # In a block: at most on average, and at least.
PATCH = 64  # The side of what is shown of a block and its surroundings.
MOST_PHASES = 8
GRAIN_VOXELS = 1 << 19  # A larger window is halved along each axis, before its grains are cut apart.
# The distributions are tested by their shares up to these values.
CURVATURES, TESTED_CURVATURES = np.linspace(-0.5, 0.5, 65), (-0.125, -0.03125, 0.03125, 0.125)
SPHERICITIES, TESTED_SPHERICITIES = np.linspace(0.3, 1.1, 41), (0.6, 0.7, 0.8, 0.9)
SHOWN = 5


@dataclass(frozen=True)
class Window:
    """What is kept of one. Its points are sorted by their blocks."""

    points: dict[str, np.ndarray]  # For each classifier: (points, columns).
    starts: np.ndarray  # Of each block's points.
    centres: np.ndarray  # (blocks, ndim)
    patches: list[np.ndarray]  # The labels in a plane through each block, with some of its surroundings.
    shares: dict[
        str, np.ndarray
    ]  # Of the walls up to each curvature, and of the grains up to each sphericity.


class ShapeComparison:
    def __init__(
        self, references: Sequence[Microstructure], window: Sequence[int], phase: float, seconds: Stopwatch
    ) -> None:
        """`references` have no outside, and hold `window` several times."""
        self.references, self.seconds, ndim = references, seconds, len(window)
        largest, whole = np.array(blocks.bounded(window, WINDOW_VOXELS[ndim])), np.array(references[0].shape)
        # A little smaller, if that lets another row of them fit in the original.
        self.window = tuple(
            np.minimum(largest, whole // np.maximum(np.ceil(whole / largest - 0.5), 1)).astype(int).tolist()
        )
        self.most, voxels = MOST_WINDOWS[ndim], sum(image.size for image in references)
        self.block = int(np.clip((voxels / LEAST_BLOCKS) ** (1 / ndim), *BLOCK_SIDES))
        self.values = np.unique(np.concatenate([image.values for image in references]))
        self.phase = int(np.searchsorted(self.values, phase))
        self.samples: list[Window] = []

    def add(self, pieces: Sequence[Microstructure], count: int) -> None:
        """The `pieces` of one of `count` samples."""
        most = -(-self.most // (count * len(pieces)))
        self.samples += self._measured(
            [tile for piece in pieces for tile in subvolumes.tiles(piece, self.window, most)]
        )

    @cached_property
    def _tiles(self) -> list[tuple[Place, Microstructure]]:
        most = -(-self.most // len(self.references))
        return [
            (Place(number, tuple(blocks.corner_of(window)), self.window), image[window])
            for number, image in enumerate(self.references)
            for window in subvolumes.tile_windows(image.shape, self.window, most)
        ]

    @cached_property
    def real(self) -> list[Window]:
        return self._measured([tile for _, tile in self._tiles])

    @cached_property
    def _phases(self) -> tuple[list[int], int]:
        """The labels that the classifiers see, with the phase of interest first, and that of the grains.

        The grains are the phase of interest if it is in pieces, and else the most abundant other one.
        """
        labels = [tile.labels(self.values) for _, tile in self._tiles[:4]]
        counts = sum(np.bincount(tile.ravel(), minlength=len(self.values)) for tile in labels)
        others = [int(label) for label in np.argsort(-counts, kind="stable") if label != self.phase]
        is_in_pieces = np.mean([connected_fraction(tile == self.phase) or 0 for tile in labels]) < 0.5
        grains = others[0] if others and not is_in_pieces else self.phase
        return [self.phase, *others * (len(others) > 1)][:MOST_PHASES], grains

    def _measured(self, images: Sequence[Microstructure]) -> list[Window]:
        with self.seconds.stage("shapes"):
            phases, grains = self._phases
            return in_threads(
                lambda image: _window(image.labels(self.values), self.block, phases, grains), images
            )

    @cached_property
    def discriminations(self) -> dict[str, Discrimination | None]:
        """By classifier. None if there are too few blocks with walls."""
        real, found = self.real, dict[str, Discrimination | None].fromkeys(SCALES)
        if not all(any(len(window.starts) for window in side) for side in (self.samples, real)):
            return found
        # Images lie side by side along the first axis.
        apart = np.eye(len(self.window))[0] * max(image.shape[0] for image in self.references)
        places = [
            window.centres + at.corner + at.image * apart
            for window, (at, _) in zip(real, self._tiles, strict=True)
        ]

        def discriminated(name: str) -> Discrimination | None:
            features = RandomFeatures.for_points(np.vstack([window.points[name] for window in real]))
            ours, theirs = (
                np.vstack(
                    [
                        features.means(window.points[name], window.starts)
                        for window in side
                        if len(window.starts)
                    ]
                )
                for side in (self.samples, real)
            )
            return Discrimination.of(ours, theirs, np.vstack(places))

        with self.seconds.stage("shapes"), single_threaded_blas():
            return dict(zip(SCALES, in_threads(discriminated, SCALES), strict=True))

    def contrasts(self) -> dict[str, dict[str, Contrast]]:
        found = {}
        for name, levels, tested in (
            ("curvature", CURVATURES, TESTED_CURVATURES),
            ("sphericity", SPHERICITIES, TESTED_SPHERICITIES),
        ):
            ours, theirs = (
                [
                    {f"up to {cut:.2g}": float(np.interp(cut, levels, window.shares[name])) for cut in tested}
                    for window in side
                    if name in window.shares
                ]
                for side in (self.samples, self.real)
            )
            parts = contrasts(ours, theirs, None) if ours and theirs else {}
            # A share near either end rests on a few features, and is too skewed for the tests.
            if parts := {
                part: contrast for part, contrast in parts.items() if 0.05 < contrast.real.mean < 0.95
            } or dict([*parts.items()][-1:]):
                found[name] = parts
        return found

    def to_dict(self) -> dict[str, Any]:
        """The mean distributions."""
        return {
            name: {"up_to": levels}
            | {
                side: np.mean(shares, axis=0) if (shares := self._shares(windows, name)) else None
                for side, windows in (("samples", self.samples), ("reference", self.real))
            }
            for name, levels in (("curvature", CURVATURES), ("sphericity", SPHERICITIES))
        }

    @staticmethod
    def _shares(windows: Sequence[Window], name: str) -> list[np.ndarray]:
        return [window.shares[name] for window in windows if name in window.shares]

    def section(self) -> Section:
        note = (
            f"A classifier learns to tell blocks of {self.block} voxels a side from real ones, and is scored "
            "on others: 50 is a guess, and 100 is always right. One sees the walls, over a few voxels, and "
            "one the shapes, over tens."
        )
        rows = []
        for name, found in self.discriminations.items():
            if found:
                score, limit = 100 * found.auc, 100 * found.threshold(LEVEL)
                note += f" The {name} score {score:.0f}, and parts of the original up to {limit:.0f}."
                rows += [self._giveaways(name, found)] if score > limit else []
        return Section("Shapes", note, rows=[*rows, self._plots()])

    def _giveaways(self, name: str, found: Discrimination) -> list[Picture]:
        """The blocks that the classifier is surest of, and two typical real ones."""
        ours, theirs = (
            [patch for window in side for patch in window.patches] for side in (self.samples, self.real)
        )
        shown = [(ours[k], f"{name}: gives a sample away") for k in np.argsort(-found.scores[0])[:SHOWN]]
        shown += [(theirs[k], "real") for k in np.argsort(np.abs(found.scores[1]))[:2]]
        colours = pictures.palette(len(self.values), self.phase)
        return [Picture.of(colours[patch], caption, 140 / max(patch.shape)) for patch, caption in shown]

    def _plots(self) -> list[Picture]:
        grains, drawn = number(self.values[self._phases[1]]), []
        for name, levels, title, x_label in (
            ("curvature", CURVATURES, "Walls up to a curvature", "mean curvature (1 / voxels)"),
            ("sphericity", SPHERICITIES, f"Grains of phase {grains} up to a sphericity", "sphericity"),
        ):
            real, ours = (
                [{"share": (levels, y)} for y in self._shares(side, name)]
                for side in (self.real, self.samples)
            )
            drawn += [Picture(plots.plot(title, x_label, real, ours))] if real and ours else []
        return drawn


def _window(labels: np.ndarray, block: int, phases: Sequence[int], grains: int) -> Window:
    counts = np.maximum(np.array(labels.shape) // block, 1)
    sides = labels.shape / counts
    places = wall_points(labels, POINTS * int(counts.prod()), np.random.default_rng(0))
    owners = np.ravel_multi_index(tuple((places // sides).astype(int).T), counts, "clip")
    order = np.argsort(owners, kind="stable")
    order = order[np.bincount(owners)[owners[order]] >= LEAST_POINTS]
    places, (numbers, starts) = places[order], np.unique(owners[order], return_index=True)
    centres = (np.column_stack(np.unravel_index(numbers, counts)) + 0.5) * sides

    columns: dict[str, list[np.ndarray]] = {name: [] for name in SCALES}
    shares = {}
    for phase in phases:
        mask = labels == phase
        geometry = {
            scale: wall_geometry(mask, places, scale)
            for scale in sorted({*SCALES["walls"], *SCALES["shapes"]})
        }
        for name, scales in SCALES.items():
            finest = geometry[scales[0]].normal
            for at_scale in (geometry[scale] for scale in scales):
                turn = (
                    np.abs(at_scale.normal)
                    if at_scale.normal is finest
                    else (at_scale.normal * finest).sum(axis=1)
                )
                columns[name] += [
                    at_scale.value,
                    at_scale.slope,
                    at_scale.bend,
                    np.tanh(at_scale.curvatures),
                    turn,
                ]
        is_on_its_wall = mask[tuple(places.astype(int).T)] | mask[tuple(np.ceil(places).astype(int).T)]
        if phase == phases[0] and is_on_its_wall.any():
            shares["curvature"] = _cumulative(
                geometry[2].curvatures[is_on_its_wall].mean(axis=1) / 2, CURVATURES
            )

    mask = labels == grains
    found = particles(block_means(mask, 2) >= 0.5 if mask.size > GRAIN_VOXELS else mask)
    if len(found["volume"]) and not mask.all():
        shares["sphericity"] = _cumulative(found["sphericity"], SPHERICITIES, found["volume"])
    points = {name: np.column_stack(parts).astype(np.float32) for name, parts in columns.items()}
    return Window(points, starts, centres, [_patch(labels, centre) for centre in centres.astype(int)], shares)


def _cumulative(values: np.ndarray, levels: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    counts = np.bincount(np.searchsorted(levels, values), weights, len(levels) + 1)
    return np.asarray(counts.cumsum()[:-1] / counts.sum())


def _patch(labels: np.ndarray, centre: np.ndarray) -> np.ndarray:
    plane = labels[tuple(centre[:-2])]
    sides = np.minimum(plane.shape, PATCH)
    return plane[blocks.at_corner((centre[-2:] - PATCH // 2).clip(0, plane.shape - sides), sides)].copy()
