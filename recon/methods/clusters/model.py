"""`method=clusters`."""

import math
import time
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from recon import descriptors, progress
from recon.data.training_set import TrainingSet
from recon.descriptors.entropic import TRIPLET, default_sides
from recon.errors import ReconError, warn
from recon.image import Microstructure
from recon.image.microstructure import number
from recon.kernels.clusters import packing
from recon.methods.clusters import library, placing
from recon.methods.clusters.gallery import account_of_copies, gallery
from recon.methods.clusters.growing import best_of
from recon.methods.clusters.library import Cluster
from recon.methods.clusters.settings import ClusterSettings
from recon.methods.core.arrays import Arrays, prefixed, under
from recon.methods.core.capabilities import Capability
from recon.methods.core.fractions import match_fractions
from recon.methods.core.model import Model
from recon.methods.core.sample_spec import SampleSpec
from recon.reporting.page import Section
from recon.resources import in_threads, is_abandoned, require_memory
from recon.training.context import FitContext

LEAST_SIDE = 8
NETWORK_SHARE = 0.25  # A cluster that crosses the image with this much of the phase is a network.
MOST_SHOWN = 24
MOST_SCALES = 160
MOVES_AT_A_TIME = 25


class Clusters(Model[ClusterSettings]):
    Settings = ClusterSettings
    trains_networks = False
    capabilities = frozenset({Capability.PERIODIC, Capability.EXACT_FRACTION, Capability.PAIRED_FRACTIONS})
    holds_of_image = "a twin of each inclusion of the image, and the twins of small ones are copies"
    bytes_per_voxel = 200
    one_core_a_sample = True

    @classmethod
    def learn(cls, data: TrainingSet, settings: ClusterSettings, context: FitContext) -> Arrays:
        data.require_side(LEAST_SIDE)
        mask = data.images[0] == data.material.phase
        real = sorted(library.clusters_of(mask), key=lambda cluster: -cluster.volume)
        share = real[0].volume / np.count_nonzero(mask)
        if share > NETWORK_SHARE and np.equal(real[0].mask.shape, mask.shape).any():
            raise ReconError(
                f"Phase {number(data.material.values[data.material.phase])} is a connected network, not a "
                "set of "
                f"inclusions: one cluster crosses the image and holds {share:.0%} of it. "
                "Use method=pyramid, ssae_pyramid or anneal, or choose another phase."
            )
        seeds = np.random.SeedSequence(context.seed).spawn(len(real))
        with progress.track("grow clusters", sum(cluster.volume for cluster in real)) as advance:
            done = []

            def grow(k: int) -> Cluster:
                grown = best_of(real[k], settings, np.random.default_rng(seeds[k]))
                done.append(grown.volume)
                advance(sum(done))
                return grown

            synthetic = in_threads(grow, range(len(real)))
        copies = np.array([twin.is_copy_of(cluster) for twin, cluster in zip(synthetic, real, strict=True)])
        progress.log.info("%s", account_of_copies(copies, [cluster.volume for cluster in real]))
        sides = default_sides(mask.shape)
        curves = descriptors.entropic(mask, sides[:: -(-len(sides) // MOST_SCALES)])
        strips, strip_curves = placing.strips_of(mask)
        shown = np.unique(np.linspace(0, (len(real) - 1) ** 0.5, MOST_SHOWN) ** 2 // 1).astype(int)
        return {
            **prefixed("library/", library.to_arrays(synthetic)),
            **prefixed("shown/", library.to_arrays([real[k] for k in shown])),
            "copies": copies,
            "shown_places": shown,
            "strips": strips,
            "strip_entropic": strip_curves,
            "sides": curves["side"],
            "entropic": np.array([curves[name] for name in TRIPLET]),
        }

    def stored_arrays(self) -> Arrays:
        """The real inclusions are for the report of the fit alone."""
        return {name: array for name, array in self.all_arrays().items() if not name.startswith("shown/")}

    @cached_property
    def library(self) -> list[Cluster]:
        """The synthetic clusters, largest first."""
        return library.from_arrays(under("library/", self.arrays))

    def fitted(self) -> set[str]:
        """Each twin is given its inclusion's interface. Any choice among twins is by lineal path."""
        settings = self.settings
        is_chosen = settings.libraries > 1 or settings.regrow_copies or settings.start == "ellipsoid"
        return {
            "fraction",
            "surface",
            "euler",
            "connected_fraction",
            "entropic",
            *["lineal_path", "chords"] * is_chosen,
        }

    def draw(self, spec: SampleSpec, index: int) -> np.ndarray:
        rng, ndim = spec.rng(index), len(spec.shape)
        chosen, mask = self._choose(spec, rng), np.zeros(spec.shape, bool)
        if chosen:
            empty = placing.empty_packing(chosen, spec.shape, spec.periodic)
            mask = placing.painted(self._anneal(empty, spec, index, rng), ndim)
        labels = (mask if self.material.phase else ~mask).view(np.uint8)
        if spec.fractions is not None:  # Whole clusters fall short of it by less than the smallest.
            match_fractions(labels, spec.fractions, rng, spec.periodic)
        return labels

    def _choose(self, spec: SampleSpec, rng: np.random.Generator) -> list[Cluster]:
        """The whole library for the image's own shape. For another, a draw with the same fraction."""
        learnt, shape = self.material.shape, spec.shape
        if shape == learnt and not spec.periodic:
            return self.library
        fitting = [c for c in self.library if np.less_equal(np.add(c.mask.shape, spec.periodic), shape).all()]
        if len(fitting) < len(self.library):
            warn(
                f"{len(self.library) - len(fitting)} cluster(s) are larger than the samples, and are left "
                "out."
            )
        whole, chosen = [c for c in fitting if not any(c.cuts)] or fitting, []
        for cluster in () if spec.periodic else fitting:
            if any(cluster.cuts):  # There are as many as the faces that cut them have room for.
                room = math.prod(
                    a / b for a, b, cut in zip(shape, learnt, cluster.cuts, strict=True) if not cut
                )
                chosen += [cluster] * int(
                    min(room, 1) + rng.random() if all(cluster.cuts) else room + rng.random()
                )
        missing = round(self.material.fractions[self.material.phase] * math.prod(shape))
        cut, chosen = [chosen[k] for k in rng.permutation(len(chosen))], []
        while whole and missing >= whole[-1].volume:
            for cluster in cut or [whole[k] for k in rng.permutation(len(whole))]:
                if cluster.volume <= missing:
                    chosen.append(cluster)
                    missing -= cluster.volume
            cut = []
        return chosen

    def _goals(self, spec: SampleSpec) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells to match, their curves and their weights: the paper's squares, then the strips."""
        # The large cells of an image are few, and say more about its borders than about the material.
        is_like_image = spec.shape == self.material.shape and not spec.periodic
        longest = min(*spec.shape, *self.material.shape) // (1 if is_like_image else 4)
        kept, fitting = self.arrays["sides"] <= longest, self.arrays["strips"].max(axis=1) <= longest
        squares, strips = self.arrays["entropic"][:, kept], self.arrays["strip_entropic"][:, fitting]
        peaks = squares.max(axis=1, keepdims=True, initial=1e-12)
        of_strips = [[self.settings.strip_weight], [0], [0]] / np.maximum(strips, 1e-12) ** 2
        return (
            np.vstack(
                [np.outer(self.arrays["sides"][kept], [1] * len(spec.shape)), self.arrays["strips"][fitting]]
            ),
            np.hstack([squares, strips]),
            np.hstack(
                [np.ones_like(squares) / peaks**2 / max(squares.size, 1), of_strips / max(fitting.sum(), 1)]
            ),
        )

    def _anneal(
        self, empty: packing.Packing, spec: SampleSpec, index: int, rng: np.random.Generator
    ) -> packing.Packing:
        settings, began, ndim = self.settings, time.monotonic(), len(spec.shape)
        sides, wanted, weights = self._goals(spec)
        if not len(sides):
            return placing.place(empty, rng)
        require_memory(
            8 * len(sides) * math.prod(spec.shape), "Counting the cells", "Ask for a smaller shape."
        )

        def start(_: int) -> tuple[packing.Packing, packing.Cells]:
            placed = placing.place(empty, rng)
            return placed, placing.cells_of(
                placing.painted(placed, ndim), sides, wanted, weights, spec.periodic
            )

        placed, cells = min(map(start, range(settings.starts)), key=lambda pair: packing.energy(pair[1]))
        energy, accepted = packing.energy(cells), 0
        best, least = placed.corners.copy(), energy
        with progress.track("move clusters", settings.loops) as advance:
            for loop in range(settings.loops):
                spec.tracker.log(accepted, {f"energy/sample_{index:03d}": energy})
                temperature = settings.temperature * settings.cooling**loop
                for _ in range(4 + loop):  # The loops grow longer as they cool.
                    if time.monotonic() - began < settings.max_seconds and not is_abandoned():
                        energy, more = packing.anneal(
                            placed, cells, MOVES_AT_A_TIME, temperature, settings.tolerance, rng
                        )
                        accepted += more
                        best, least = (placed.corners.copy(), energy) if energy < least else (best, least)
                advance(loop + 1)
                if least <= settings.tolerance:
                    break
        spec.tracker.log(accepted, {f"energy/sample_{index:03d}": least})
        if least > settings.tolerance:
            warn(
                f"Sample {index} stopped at E = {least:.1e}, short of method.tolerance. "
                "Its best state is kept."
            )
        return placed._replace(corners=best)

    def illustrate(self, samples: Sequence[Microstructure]) -> list[Section]:
        pairs = [[self.library[k]] for k in self.arrays["shown_places"]]
        if real := under("shown/", self.arrays):
            pairs = [[cluster, *twin] for cluster, twin in zip(library.from_arrays(real), pairs, strict=True)]
        masks = [np.asarray(sample) == self.material.values[self.material.phase] for sample in samples]
        volumes = [cluster.volume for cluster in self.library]
        section = gallery(pairs, volumes, self.arrays["sides"], self.arrays["entropic"], masks)
        if "copies" in self.arrays:  # Models of format 1 lack the count.
            section.note += " " + account_of_copies(self.arrays["copies"], volumes)
        return [section]
