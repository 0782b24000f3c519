"""What every verdict tests of the shapes: two classifiers, wall curvature and grain sphericity."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from recon.descriptors import connected_fraction
from recon.descriptors.curvature import wall_geometry, wall_points
from recon.descriptors.particles import particles
from recon.evaluation import subvolumes
from recon.evaluation.classifier import Discrimination, RandomFeatures
from recon.evaluation.equivalence import MARGINS
from recon.evaluation.measures.base import Measure, Measurement, Request, Sides, Summaries, Tested
from recon.evaluation.measures.labels import Label
from recon.evaluation.significance import Place
from recon.evaluation.verdict import LEVEL, Finding
from recon.image import Microstructure, blocks
from recon.image.microstructure import number
from recon.image.resampling import block_means
from recon.reporting import pictures, plots
from recon.reporting.page import Picture
from recon.resources import in_threads, single_threaded_blas

SCALES = {"walls": (1, 2), "shapes": (2, 4, 8)}  # The blurs that each classifier sees, in voxels.
WINDOW_VOXELS, MOST_WINDOWS = {2: 256**2, 3: 128**3}, {2: 32, 3: 12}
BLOCK_SIDES, LEAST_BLOCKS = (12, 32), 200  # Blocks are as large as they can be, for so many in the original.
POINTS, LEAST_POINTS = 200, 12  # In a block: at most on average, and at least.
PATCH = 64  # The side of what is shown of a block and its surroundings.
MOST_PHASES = 8
GRAIN_VOXELS = 1 << 19  # A larger window is halved along each axis, before its grains are cut apart.
# The values up to which the shares of the walls and of the grains are given, and those that are tested.
LEVELS = {"curvature": np.linspace(-0.5, 0.5, 65), "sphericity": np.linspace(0.3, 1.1, 41)}
TESTED_LEVELS = {"curvature": (-0.125, -0.03125, 0.03125, 0.125), "sphericity": (0.6, 0.7, 0.8, 0.9)}
SHOWN = 5


class Shapes(Measure):
    """A window's `arrays` have each classifier's points, sorted by their blocks, and those blocks."""

    name, key, is_per_phase = "shapes", "verdict", False
    note = (
        "A classifier learns to tell small blocks of the samples from real ones, and is scored on others: 50 "
        "is a guess, and 100 is always right. One sees the walls, over a few voxels, and one the shapes, "
        "over tens."
    )
    is_side_by_side, may_overlap = True, False

    def __init__(self, request: Request, phase: None) -> None:
        super().__init__(request, phase)
        originals, ndim, self.values = request.originals, request.ndim, request.phases.values
        largest, whole = (
            np.array(blocks.bounded(request.window or (), WINDOW_VOXELS[ndim])),
            np.array(originals[0].shape),
        )
        # A little smaller, if that lets another row of them fit in the original.
        sides = np.minimum(largest, whole // np.maximum(np.ceil(whole / largest - 0.5), 1))
        self.shape = tuple(sides.astype(int).tolist())
        self.most_voxels, self.most_windows = math.prod(self.shape), MOST_WINDOWS[ndim]
        voxels = sum(image.size for image in originals)
        self.block = int(np.clip((voxels / LEAST_BLOCKS) ** (1 / ndim), *BLOCK_SIDES))
        self.discriminations = dict[str, Discrimination]()

        shown = int(np.searchsorted(self.values, request.phases.shown))
        others = [int(k) for k in np.argsort(-request.phases.fractions, kind="stable") if k != shown]
        self.labels = [shown, *others * (len(others) > 1)][:MOST_PHASES]  # Those that the classifiers see.
        # The grains are the phase of interest if it is in pieces, and else the most abundant other one.
        masks = (tile.labels(self.values) == shown for tile in subvolumes.tiles(originals[0], self.shape, 4))
        is_in_pieces = np.mean([connected_fraction(mask) or 0 for mask in masks]) < 0.5
        self.grains = others[0] if others and not is_in_pieces else shown

    def window(self, largest: Sequence[int]) -> tuple[int, ...]:
        return self.shape

    def of(self, image: Microstructure) -> Measurement:
        labels, found = image.labels(self.values), Measurement({}, {})
        places, starts, centres = _points_by_block(labels, self.block)
        patches = [_patch(labels, centre) for centre in centres.astype(int)]
        columns, shares = {name: list[np.ndarray]() for name in SCALES}, {}
        for phase in self.labels:
            mask = labels == phase
            geometry = {scale: wall_geometry(mask, places, scale) for scale in set().union(*SCALES.values())}
            for name, scales in SCALES.items():
                finest = geometry[scales[0]].normal
                for at in (geometry[scale] for scale in scales):
                    turn = np.abs(finest) if at.normal is finest else (at.normal * finest).sum(axis=1)
                    columns[name] += [at.value, at.slope, at.bend, np.tanh(at.curvatures), turn]
            is_on_its_wall = mask[tuple(places.astype(int).T)] | mask[tuple(np.ceil(places).astype(int).T)]
            if phase == self.labels[0] and is_on_its_wall.any():
                curvatures = geometry[2].curvatures[is_on_its_wall].mean(axis=1) / 2
                shares["curvature"] = _cumulative(curvatures, LEVELS["curvature"])
        mask = labels == self.grains
        grains = particles(block_means(mask, 2) >= 0.5 if mask.size > GRAIN_VOXELS else mask)
        if len(grains["volume"]) and not mask.all():
            shares["sphericity"] = _cumulative(grains["sphericity"], LEVELS["sphericity"], grains["volume"])
        for name, curve in shares.items():
            found.curves[name] = LEVELS[name], curve
            found.numbers |= {
                Label(f"{name} up to {level:.2g}"): float(np.interp(level, LEVELS[name], curve))
                for level in TESTED_LEVELS[name]
            }
        found.arrays = {name: np.column_stack(parts).astype(np.float32) for name, parts in columns.items()}
        found.arrays |= {"starts": starts, "centres": centres, "patches": patches}
        return found

    def quantities(self, summaries: Summaries) -> Iterator[Tested]:
        """A share near either end rests on a few features, and is too skewed for the tests."""
        for name in LEVELS:
            labels = [label for label in summaries if label.startswith(name)]
            tested = [label for label in labels if 0.05 < (summaries[label]["reference"] or 0) < 0.95]
            parts = {label.removeprefix(f"{name} "): label for label in tested or labels[-1:]}
            yield Tested(name, parts, MARGINS[name])

    def nearly_normal(self, label: Label, values: Sequence[float | None]) -> np.ndarray:
        return np.array(values, float)

    def classified(self, sides: Sides, places: Sequence[Place]) -> dict[str, Finding]:
        with_walls = [[found.arrays for found in side if len(found.arrays["starts"])] for side in sides]
        # Separate images lie side by side along the first axis.
        apart = np.eye(len(self.shape))[0] * (max(place.corner[0] for place in places) + self.shape[0])
        centres = np.vstack(
            [
                found.arrays["centres"] + place.corner + place.image * apart
                for found, place in zip(sides.reference, places, strict=True)
            ]
        )

        def discrimination(name: str) -> Discrimination | None:
            features = RandomFeatures.for_points(np.vstack([window[name] for window in with_walls[1]]))
            ours, theirs = (
                np.vstack([features.means(window[name], window["starts"]) for window in side])
                for side in with_walls
            )
            return Discrimination.of(ours, theirs, centres)

        with single_threaded_blas():
            each = zip(SCALES, in_threads(discrimination, SCALES) if all(with_walls) else (), strict=False)
        self.discriminations = {name: found for name, found in each if found}
        counts = len(sides.samples), len(sides.reference)
        return {name: Finding.of_classifier(name, self.discriminations.get(name), counts) for name in SCALES}

    def compared(self, summaries: Summaries, sides: Sides) -> dict[str, Any]:
        content: dict[str, Any] = {name: {"up_to": levels} for name, levels in LEVELS.items()}
        for name, entry in content.items():
            for side, found in sides._asdict().items():
                shares = [each.curves[name][1] for each in found if name in each.curves]
                entry[side] = np.mean(shares, axis=0) if shares else None
        return {"distributions": content}

    def remarks(self, sides: Sides) -> str:
        scores = (
            f"The {name} score {100 * found.auc:.0f}, and parts of the original up to "
            f"{100 * found.threshold(LEVEL):.0f}."
            for name, found in self.discriminations.items()
        )
        return " ".join([f"Blocks have {self.block} voxels a side.", *scores])

    def rows(self, sides: Sides) -> list[list[Picture]]:
        """The blocks that each classifier is surest of, beside two typical real ones. Then the plots."""
        ours, theirs = ([patch for found in side for patch in found.arrays["patches"]] for side in sides)
        colours, rows = pictures.palette(len(self.values), self.labels[0]), []
        for name, found in self.discriminations.items():
            if found.auc > found.threshold(LEVEL):
                shown = [
                    (ours[k], f"{name}: gives a sample away") for k in np.argsort(-found.scores[0])[:SHOWN]
                ]
                shown += [(theirs[k], "real") for k in np.argsort(np.abs(found.scores[1]))[:2]]
                rows.append(
                    [Picture.of(colours[patch], said, 140 / max(patch.shape)) for patch, said in shown]
                )
        drawn = []
        for name, title, x_label in (
            ("curvature", "Walls up to a curvature", "mean curvature (1 / voxels)"),
            (
                "sphericity",
                f"Grains of phase {number(self.values[self.grains])} up to a sphericity",
                "sphericity",
            ),
        ):
            samples, real = ([{"share": f.curves[name]} for f in side if name in f.curves] for side in sides)
            drawn += [Picture(plots.plot(title, x_label, real, samples))] if real and samples else []
        return [*rows, drawn]


def _points_by_block(labels: np.ndarray, block: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points on the walls (points, ndim), where each block's run of them starts, and the blocks' centres."""
    counts = np.maximum(np.array(labels.shape) // block, 1)
    sides = labels.shape / counts
    places = wall_points(labels, POINTS * int(counts.prod()), np.random.default_rng(0))
    owners = np.ravel_multi_index(tuple((places // sides).astype(int).T), counts, "clip")
    order = np.argsort(owners, kind="stable")
    order = order[np.bincount(owners)[owners[order]] >= LEAST_POINTS]
    numbers, starts = np.unique(owners[order], return_index=True)
    return places[order], starts, (np.column_stack(np.unravel_index(numbers, counts)) + 0.5) * sides


def _cumulative(values: np.ndarray, levels: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    counts = np.bincount(np.searchsorted(levels, values), weights, len(levels) + 1)
    return np.asarray(counts.cumsum()[:-1] / counts.sum())


def _patch(labels: np.ndarray, centre: np.ndarray) -> np.ndarray:
    plane = labels[tuple(centre[:-2])]
    sides = np.minimum(plane.shape, PATCH)
    return plane[blocks.at_corner((centre[-2:] - PATCH // 2).clip(0, plane.shape - sides), sides)].copy()
