"""`method=anneal`: Yeong and Torquato's reconstruction, with incremental counts."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from recon import progress
from recon.data.material import Material
from recon.data.training_set import ISOTROPIC, TrainingSet
from recon.errors import ReconError, by, warn
from recon.kernels import cuda
from recon.methods.anneal import gaussian, goals
from recon.methods.anneal.chain import Chain
from recon.methods.anneal.device import KERNELS, DeviceChains, default_moves
from recon.methods.anneal.schedule import Schedule
from recon.methods.anneal.settings import AnnealSettings
from recon.methods.anneal.targets import TARGETS, Frame
from recon.methods.core.arrays import Arrays
from recon.methods.core.capabilities import Capability
from recon.methods.core.fractions import whole_counts
from recon.methods.core.model import Model
from recon.methods.core.sample_spec import SampleSpec
from recon.resources import cores, in_threads
from recon.training.context import FitContext

POLISHING_ACCEPTANCE = 0.01
GPU_BATCH_VOXELS = 1 << 26
SLICE = 20_000  # Trials between looks at the clock.
# The first step of a curve is the surface, and the chords are the lineal path's second difference.
IMPLIED = {
    "s2": ("surface",),
    "c2": ("surface",),
    "fss": ("surface",),
    "lineal_path": ("chords", "surface"),
    "chords": ("lineal_path", "surface"),
}


class Anneal(Model[AnnealSettings]):
    Settings = AnnealSettings
    trains_networks = False
    capabilities = frozenset(Capability) - {
        Capability.CONDITIONS,
        Capability.GREY,
        Capability.KNOWN,
        Capability.ANY_FRACTION,
        Capability.TARGETS,
        Capability.PROFILES,
    }
    bytes_per_voxel = 40
    device_bytes_per_voxel = 1
    one_core_a_sample = True

    @classmethod
    def learn(cls, data: TrainingSet, settings: AnnealSettings, context: FitContext) -> Arrays:
        _weights(settings)
        if data.images:
            data.require_side(gaussian.LEAST_SIDE)
            goals.warn_of_disagreement(data)
        arrays = cls.learn_curves(data, settings)
        known = goals.TargetCurves(data.material, goals.from_arrays(arrays))
        missing = [name for name in settings.targets if not known.has(name)]
        if len(missing) == len(settings.targets):
            given = sorted({name for name, _, _ in known.curves})
            raise ReconError(f"The curves give {given}, and none of method.targets. Name some of those.")
        if missing:
            progress.log.info(
                "The curves do not give %s, which is left out of the targets.", ", ".join(missing)
            )
        has_field = settings.start == "field" and (data.images or known.has("s2"))
        return arrays | (gaussian.learn_filters(data, settings.lags) if has_field else {})

    @classmethod
    def learn_curves(cls, data: TrainingSet, settings: AnnealSettings) -> Arrays:
        curves = data.curves or goals.measure(
            data, list(_weights(settings)), settings.lags, settings.pore_radius
        )
        return goals.to_arrays(curves) | ({"is_network": np.array(True)} if goals.is_network(data) else {})

    @classmethod
    def check(cls, material: Material, settings: AnnealSettings, spec: SampleSpec) -> None:
        for name in settings.targets:
            if len(spec.shape) > material.ndim and (reason := TARGETS[name].only_in_its_rank):
                raise ReconError(
                    f"A 2D {name} is no target for a 3D sample: {reason}. Use s2, lineal_path or chords."
                )
        least = 2 * settings.pore_radius + 2 if "pore_size" in settings.targets else 2
        if min(spec.shape) < least or math.prod(spec.shape) >= 2**31:
            raise ReconError(
                f"method=anneal draws from {least} voxels a side up to 2³¹ in all, not {by(spec.shape)}."
            )

    def fitted(self) -> set[str]:
        names = {"fraction", *self.settings.targets}
        return names.union(*(IMPLIED.get(name, ()) for name in names))

    def draw(self, spec: SampleSpec, index: int) -> np.ndarray:
        return self._anneal([self._start(spec, index)], [index], spec, self.settings.acceptance)[0]

    def batch_size(self, spec: SampleSpec) -> int:
        on_gpu = self._uses_gpu(spec)
        if spec.device != "cpu" and not on_gpu:
            progress.log.info(
                "Annealing runs on the CPU: the GPU kernel needs CuPy, and has s2 (not radial), "
                "lineal_path, fss and fsv."
            )
        return max(1, GPU_BATCH_VOXELS // math.prod(spec.shape)) if on_gpu else cores()

    def draw_batch(self, spec: SampleSpec) -> list[np.ndarray]:
        starts = in_threads(lambda index: self._start(spec, index), spec.indices)
        return self._anneal(starts, spec.indices, spec, self.settings.acceptance)

    def polish(self, samples: list[np.ndarray], spec: SampleSpec) -> list[np.ndarray]:
        """Another method's samples, annealed from a low temperature. Each keeps its own fractions."""
        if min(spec.shape) < 2:
            return samples
        return self._anneal(samples, spec.indices, spec, POLISHING_ACCEPTANCE)

    @cached_property
    def _goals(self) -> goals.TargetCurves:
        return goals.TargetCurves(self.material, goals.from_arrays(self.arrays))

    @cached_property
    def _weights(self) -> dict[str, float]:
        """S2 along the axes can stand for the radial one. The others stay where they are known."""
        weights = {}
        for name, weight in _weights(self.settings).items():
            if self._goals.has(plain := name.removesuffix("_radial")):
                is_radial = plain == "s2" or (plain, self.material.phase, ISOTROPIC) in self._goals.curves
                weights[name if is_radial else plain] = weight
        return weights

    def _uses_gpu(self, spec: SampleSpec) -> bool:
        return (
            spec.device != "cpu"
            and all(TARGETS[name].on_gpu for name in self._weights)
            and cuda.has_cupy(spec.device)
            and KERNELS.agree_on(spec.device)
        )

    def _start(self, spec: SampleSpec, index: int) -> np.ndarray:
        rng, material = spec.rng(index), self.material
        if any(name.startswith("filter_") for name in self.arrays):
            return gaussian.draw_field(self.arrays, material, spec, rng)
        counts = whole_counts(material.fractions, math.prod(spec.shape))
        return rng.permutation(np.arange(material.phases, dtype=np.uint8).repeat(counts)).reshape(spec.shape)

    def _chain(self, labels: np.ndarray, spec: SampleSpec, index: int) -> Chain:
        settings, known, fractions = self.settings, self._goals, self.material.fractions
        reach = min(
            [known.reach(name.removesuffix("_radial")) for name in self._weights if name != "pore_size"]
            or [1]
        )
        has_diagonals = settings.directions == "diagonals" and "s2" in self._weights
        lags = max(1, min(settings.lags, reach, min(labels.shape) // 2))
        frame = Frame(labels.shape, lags, spec.periodic, has_diagonals, settings.pore_radius)
        phases = goals.tracked_phases(self.material)
        current = {phase: float(np.mean(labels == phase)) for phase in phases}

        def wanted(name: str, phase: int, direction: str, lags: np.ndarray) -> np.ndarray:
            values = known.at(name.removesuffix("_radial"), phase, direction, labels.ndim, lags)
            return goals.rescaled(name, values, fractions[phase], current[phase])

        key = int(spec.rng(index, 2).integers(2**63))
        # White noise has no throats to keep, only tangles.
        is_kept = settings.keep_connections and settings.start == "field" and "is_network" in self.arrays
        kept = self.material.phase if is_kept else -1
        weights = self._weights
        if settings.hold_faces and not spec.periodic:
            weights = weights | {"layers": max(weights.values())}
        return Chain(labels, frame, weights, phases, wanted, key, kept)

    def _anneal(
        self, starts: list[np.ndarray], indices: Sequence[int], spec: SampleSpec, acceptance: float
    ) -> list[np.ndarray]:
        settings, on_gpu = self.settings, self._uses_gpu(spec)
        chains = in_threads(lambda k: self._chain(starts[k], spec, indices[k]), range(len(starts)))
        schedules = [Schedule(chain, settings, acceptance) for chain in chains]
        moves = settings.moves or (default_moves(chains[0]) if on_gpu else 1)
        trials = settings.trials or int(np.clip(2 * starts[0].size, 5000, max(300_000, starts[0].size // 8)))
        stage = _on_gpu(schedules, moves, spec.device) if on_gpu else _on_cpu(schedules, moves)
        with progress.track("anneal", 1) as advance:
            while running := [s for s in schedules if not s.stop]:
                stage(max(1, (trials // 50 if running[0].is_probing else trials) // moves))
                advance(min(s.done for s in schedules))
        for index, schedule in zip(indices, schedules, strict=True):
            for done, energy in schedule.history:
                spec.tracker.log(done, {f"energy/sample_{index:03d}": energy})
            if schedule.stop != "tolerance":
                warn(
                    f"Sample {index} stopped on {schedule.stop} at E = {schedule.least:.1e}, short of "
                    f"method.tolerance={settings.tolerance:g}. Its best state is kept."
                )
        return [schedule.best for schedule in schedules]


def _weights(settings: AnnealSettings) -> dict[str, float]:
    weights = settings.weights or (1.0,) * len(settings.targets)
    if len(weights) != len(settings.targets):
        raise ReconError(f"method.weights needs one number for each of the {len(settings.targets)} targets.")
    forms = ((name, f"{name}_{settings.directions}") for name in settings.targets)
    names = (radial if radial in TARGETS else name for name, radial in forms)
    return dict(zip(names, weights, strict=True))


def _on_cpu(schedules: list[Schedule], moves: int) -> Callable[[int], object]:
    def run(schedule: Schedule, rounds: int) -> None:
        tally, step = np.zeros(4), max(1, SLICE // moves)
        for done in range(0, rounds, step):
            if not schedule.is_late:
                tally += schedule.chain.advance(min(step, rounds - done), moves, schedule.temperature)
        schedule.after_stage(tally)

    return lambda rounds: in_threads(lambda s: run(s, rounds), [s for s in schedules if not s.stop])


def _on_gpu(schedules: list[Schedule], moves: int, device: str) -> Callable[[int], object]:
    chains = DeviceChains([schedule.chain for schedule in schedules], moves, device)

    def run(rounds: int) -> None:
        temperatures = [None if s.stop else s.temperature for s in schedules]
        tallies = chains.advance(rounds, temperatures, lambda: schedules[0].is_late)
        for schedule, tally in zip(schedules, tallies, strict=True):
            if not schedule.stop:
                schedule.after_stage(tally)

    return run
