"""The structure of same-sized windows of the samples and of the original, as the verdict tests it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from recon import cluster
from recon.evaluation import large, subvolumes
from recon.evaluation.catalogue import S2_ALONG_AXES, Entries, Scope
from recon.evaluation.comparisons.shapes import ShapeComparison
from recon.evaluation.phases import Phases
from recon.evaluation.significance import overlaps
from recon.evaluation.verdict import Contrast, Finding, Quantity, contrasts, findings_of
from recon.image import Microstructure, blocks
from recon.progress import Stopwatch

MEASURED = (S2_ALONG_AXES, "c2", "lineal_path", "chords", "minkowski")
LAGS = (1, 2, 4, 8, 16, 32)
LEAST_WINDOWS = 8  # The original must hold so many, or it cannot show what chance does.
FAINT = 0.05  # A share below this rests on a few features, and is too skewed for the tests.

Quantities = dict[str, dict[str, float]]  # By name, and then by part.


class WindowComparison:
    def __init__(
        self, references: Sequence[Microstructure], shape: Sequence[int], phases: Phases, scope: Scope
    ) -> None:
        """`shape` is that of a sample, or of its slices if the references are 2D."""
        self.references, self.phases = [image.largest_box() for image in references], phases
        sides = np.min([shape, *(image.shape for image in self.references)], axis=0)
        voxels = sum(image.size for image in self.references)
        self.window = blocks.bounded(sides, min(voxels, subvolumes.MOST_VOXELS) // LEAST_WINDOWS)
        self.most = subvolumes.most_windows(self.window)
        self.scope = replace(scope, max_lag=min(LAGS[-1], min(self.window) // 2), periodic=False)
        self.samples: list[dict[float, Quantities]] = []
        self.shapes = ShapeComparison(self.references, self.window, phases.shown, scope.seconds)

    def add(self, sample: Microstructure, count: int, normals: Mapping[str, float]) -> None:
        """One of `count` samples. Beside 2D originals, a volume gives slices in the shares of `normals`."""
        pieces = [sample.largest_box()]
        if sample.ndim > len(self.window):
            # Two slices at most, since those that lie close together are not independent.
            shares = {normal: round(2 * share / max(normals.values())) for normal, share in normals.items()}
            stacks = ((subvolumes.planes(pieces[0], normal), taken) for normal, taken in shares.items())
            pieces = [stack[(1 + 2 * k) * len(stack) // 4] for stack, taken in stacks for k in range(taken)]
        most = max(1, self.most // (count * len(pieces)))
        self.samples += self._measured([w for p in pieces for w in subvolumes.tiles(p, self.window, most)])
        self.shapes.add(pieces, count)

    def findings(self) -> dict[Quantity, Finding]:
        shapes, counts = self.shapes, (len(self.shapes.samples), len(self.shapes.real))
        found = {
            Quantity(name): Finding.of_classifier(name, discrimination, counts)
            for name, discrimination in shapes.discriminations.items()
        }
        for phase in self.phases.each:
            found |= findings_of(self.contrasts(phase), self.phases.tag(phase))
        return found | findings_of(shapes.contrasts())

    def contrasts(self, phase: float) -> dict[str, dict[str, Contrast]]:
        (real, correlations), found = self._real, {}
        for name in real[0][phase]:
            ours, theirs = ([window[phase][name] for window in side] for side in (self.samples, real))
            parts = contrasts(ours, theirs, correlations)
            if name in ("c2", "lineal_path"):
                parts = {part: c for part, c in parts.items() if c.real.mean > FAINT}
            if name == "chords":
                parts = {part: c for part, c in parts.items() if FAINT < c.real.mean < 1 - FAINT}
            found[name] = parts
        return {name: parts for name, parts in found.items() if parts}

    @cached_property
    def _real(self) -> tuple[list[dict[float, Quantities]], np.ndarray]:
        """The real windows' quantities, and their overlaps."""
        places, windows = subvolumes.spread_over(self.references, self.window, self.most)
        return self._measured(windows), overlaps(places)

    def _measured(self, windows: Sequence[Microstructure]) -> list[dict[float, Quantities]]:
        with self.scope.seconds.stage("verdict"):
            scope = replace(self.scope, seconds=Stopwatch())  # Threads would each add their own time.
            measure = partial(large.measure_phases, values=self.phases.each, names=MEASURED, scope=scope)
            found = cluster.mapped(measure, windows, scope.device == "cpu")
            return [
                {phase: _quantities(entries, scope) for phase, entries in by_phase.items()}
                for by_phase in found
            ]


def _quantities(entries: Entries, scope: Scope) -> Quantities:
    """Curves are freed of the fraction, whose scatter would hide any difference in their shape."""
    fraction, minkowski = entries["fraction"], entries["minkowski"]
    lags = [lag for lag in LAGS if lag <= scope.max_lag]

    def at_lags(name: str, offset: float, scale: float) -> dict[str, float]:
        """At a lag of 1, the curves only repeat the surface."""
        return {
            f"{axis}, lag {lag}": (curve[lag] - offset) / scale if scale else 0.0
            for axis, curve in entries[name].items()
            for lag in lags[1:]
        }

    return {
        "fraction": {"": fraction},
        "surface": {"": minkowski["surface_density"]},
        "euler": {"": minkowski["euler"]},
        "connected_fraction": {"": entries["connected_fraction"] or 0.0},
        "s2": at_lags("s2", fraction**2, fraction * (1 - fraction)),
        "c2": at_lags("c2", 0, fraction),
        "lineal_path": at_lags("lineal_path", 0, fraction),
        "chords": {
            f"{axis}, up to {lag}": shares[: lag + 1].sum()
            for axis, shares in entries["chords"].items()
            for lag in lags
        },
    }
