"""`method=patterns`: objects that are fitted to slices, swept until their planes have their patterns."""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from recon import progress
from recon.data.material import Material
from recon.data.training_set import TrainingSet
from recon.errors import warn
from recon.kernels import cuda
from recon.kernels.patterns.volume import KERNELS, PatternVolume
from recon.methods.core.arrays import Arrays
from recon.methods.core.capabilities import Capability
from recon.methods.core.fractions import match_fractions
from recon.methods.core.sample_spec import FREE, SampleSpec
from recon.methods.core.steering import Draft
from recon.methods.objects.base import FromObjects
from recon.methods.objects.fit import ObjectFit
from recon.methods.patterns.feedback import match_histograms
from recon.methods.patterns.older import upgraded
from recon.methods.patterns.settings import PatternSettings
from recon.methods.patterns.start import cut_fields
from recon.methods.patterns.statistics import SliceStatistics
from recon.methods.patterns.throats import throats
from recon.methods.planes import histograms
from recon.methods.planes.slices import Slices
from recon.objects.noise import gaussian_noise
from recon.resources import require_memory
from recon.training.context import FitContext

MARGIN = 16  # A sample that is not periodic is cut from a periodic volume that is so much wider.
LEAST_LAGS = 8  # Correlation lags a side. A smaller piece of the material would not have its histograms.
# Anchoring keeps the start's narrow throats open. It fades between these misfits, since the sweeps must be
# free to undo a start that is wrong, and between these fractions, since an abundant phase connects anyway.
FADING_MISFITS, FADING_FRACTIONS = (0.02, 0.05), (0.25, 0.4)
THROATS = 0.1  # That share of the scarce phase does not change at all.
# Interfaces have further to move between coarser features, and there are fewer of them to sweep.
SWEEPS_PER_LAG, LEAST_SWEEPS, MOST_SWEEPS = 12, 50, 160
BAD_DISTANCE = 0.08  # Between the histograms of a finished sample and the slices'.
BYTES_WITH_KNOWN = 110  # For each voxel, in the distance transforms.
STEERING_SWEEPS = 2  # Over walls that were moved towards a target.

Sweep = Callable[[np.ndarray], np.ndarray]


class Patterns(FromObjects[PatternSettings]):
    Settings = PatternSettings
    capabilities = frozenset(Capability) - {
        Capability.CONDITIONS,
        Capability.GREY,
        Capability.CURVES,
        Capability.NUMBERS,
        Capability.PROFILES,
    }
    device_bytes_per_voxel = 4
    bytes_per_voxel = 22

    def __init__(self, method: str, settings: PatternSettings, material: Material, arrays: Arrays) -> None:
        arrays = upgraded(arrays, settings, material)
        super().__init__(method, settings, material, arrays)
        self._statistics = SliceStatistics.from_arrays(arrays)

    @classmethod
    def learn(cls, data: TrainingSet, settings: PatternSettings, context: FitContext) -> Arrays:
        given = {"kind": settings.kind} if settings.kind else {}
        fit = ObjectFit.of(data, given, settings.search_steps, settings.search_side, context)
        statistics = SliceStatistics.of(Slices.of(data), data.material.fractions, settings.widest_spacing)
        return statistics.to_arrays() | fit.to_arrays()

    @classmethod
    def check(cls, material: Material, settings: PatternSettings, spec: SampleSpec) -> None:
        if spec.known is not None:
            require_memory(
                BYTES_WITH_KNOWN * math.prod(spec.shape), "Honouring known voxels", "Ask for a smaller shape."
            )

    def draw(self, spec: SampleSpec, index: int) -> np.ndarray:
        return self._draw(spec, index)[0]

    def draft(self, spec: SampleSpec, index: int) -> Draft:
        labels, whole, sweep_again = self._draw(spec, index)
        corner = tuple(map(slice, (1, *spec.shape)[-3:]))

        def swept(moved: np.ndarray, fractions: np.ndarray) -> np.ndarray:
            whole[corner] = moved
            return sweep_again(whole.copy())[corner].reshape(spec.shape).copy()

        return Draft(labels, swept, float(self.fit.lags.max()))

    def _draw(self, spec: SampleSpec, index: int) -> tuple[np.ndarray, np.ndarray, Sweep]:
        """The sample, the periodic volume that it is cut from, and the last sweeps for such a volume."""
        rng, material = spec.rng(index), self.material
        fractions = material.fractions if spec.fractions is None else spec.fractions
        shape = (1, *spec.shape)[-3:]
        steered, whole = self._shapes(spec)
        known = None
        if spec.known is not None:
            known = np.pad(
                spec.known.reshape(shape),
                [(0, more) for more in np.subtract(whole, shape)],
                constant_values=FREE,
            )
        labels = self._start(whole, steered, fractions, known, spec.periodic, rng)
        volume, sweep_again = self._swept(labels, steered, fractions, known, spec, index)
        labels = np.ascontiguousarray(volume[tuple(map(slice, shape))]).reshape(spec.shape)
        if spec.fractions is not None or (steered == shape and known is None):
            match_fractions(
                labels, fractions, rng, spec.periodic, None if spec.known is None else spec.known == FREE
            )
        return labels, volume, sweep_again

    def _shapes(self, spec: SampleSpec) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The block (z, y, x) that is given the histograms, and the periodic volume whose corner it is."""
        flat = (1,) * (3 - len(spec.shape))
        if spec.periodic:
            return (*flat, *spec.shape), (*flat, *spec.shape)
        least = min(LEAST_LAGS * int(self.fit.lags.max()), int(self._statistics.shortest_side), 128)
        steered = [max(side, least) for side in spec.shape]
        return (*flat, *steered), (*flat, *(fft.next_fast_len(side + MARGIN, True) for side in steered))

    def _start(
        self,
        shape: tuple[int, ...],
        steered: tuple[int, ...],
        fractions: np.ndarray,
        known: np.ndarray | None,
        periodic: bool,
        rng: np.random.Generator,
    ) -> np.ndarray:
        order = self.fit.order.tolist()
        wanted = self._statistics.histograms(self.material.fractions, shape[0] == 1, [1])

        def field_of(phase: int) -> np.ndarray:
            if phase == order[0]:
                return self.fit.best.field(shape, fractions[phase], rng, periodic)
            chords = histograms.mean_chords(wanted[min(phase, len(wanted) - 1), :, 0])
            # A Gaussian field that is cut has a correlation lag of about the width of its filter.
            return gaussian_noise(shape, chords.mean() / chords, {float(self.fit.lags[phase]): 1}, rng)

        return cut_fields(field_of, order, fractions, known, tuple(map(slice, steered)))

    def _swept(
        self,
        labels: np.ndarray,
        steered: tuple[int, ...],
        fractions: np.ndarray,
        known: np.ndarray | None,
        spec: SampleSpec,
        index: int,
    ) -> tuple[np.ndarray, Sweep]:
        settings, phases, is_flat = self.settings, self.material.phases, len(labels) == 1
        room = (
            (min(labels.shape[is_flat:]) - 1) / 4,
            self._statistics.shortest_side / 6,
            settings.widest_spacing,
        )
        spacings = histograms.spacings_up_to(min(room))
        default = int(np.clip(SWEEPS_PER_LAG * self.fit.lags.min(), LEAST_SWEEPS, MOST_SWEEPS))
        sweeps = default if settings.sweeps is None else settings.sweeps
        if not (spacings and sweeps):
            return labels, lambda volume: volume
        wanted = self._statistics.histograms(fractions, is_flat, spacings)
        on_gpu = spec.device != "cpu" and cuda.has_cupy(spec.device) and KERNELS.agree_on(spec.device)
        device = spec.device if on_gpu else "cpu"
        anchored = int(self.fit.order[0])
        trust = np.interp(self.fit.excess, FADING_MISFITS, (1, 0))
        if self.fit.best.kind != "sheets":  # Those block the way at any fraction.
            trust *= np.interp(min(fractions[anchored], 1 - fractions[anchored]), FADING_FRACTIONS, (1, 0))
        anchoring, is_fixed = trust * settings.anchoring, None if known is None else known != FREE
        is_held = is_fixed
        if anchoring:
            is_held = throats((labels == anchored) == (fractions[anchored] < 0.5), trust * THROATS)
            is_held |= False if is_fixed is None else is_fixed
        volume = PatternVolume(labels, phases, spacings, device, is_held, anchored, anchoring)
        distances = match_histograms(volume, wanted, spacings, steered, spec.rng(index, 1))
        with progress.track("sweep", sweeps) as advance:
            for done, distance in zip(range(1, sweeps + 1), distances, strict=False):
                spec.tracker.log(done, {f"pattern_distance/sample_{index:03d}": distance})
                advance(done)
        if distance > BAD_DISTANCE:
            warn(
                f"Sample {index} still differs from the slices in {100 * distance:.0f} % of its patterns. "
                "Raise method.sweeps, lower method.anchoring, or draw a larger shape."
            )

        def sweep_again(moved: np.ndarray) -> np.ndarray:
            trial = PatternVolume(moved, phases, spacings, device, is_fixed, anchored, anchoring)
            for turn, key in enumerate(spec.rng(index, 5).integers(2**63, size=3 * STEERING_SWEEPS).tolist()):
                trial.sweep(turn % 3, volume.potentials, key)
            return cuda.to_host(trial.labels)

        return cuda.to_host(volume.labels), sweep_again
