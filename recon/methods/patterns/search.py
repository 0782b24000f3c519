"""Finding the grain field whose planes have the slices' patterns. Only planes of it are ever computed."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import least_squares

from recon import progress
from recon.kernels.patterns.grains import resampled_mask
from recon.methods.patterns import grains, histograms
from recon.methods.patterns.grains import GrainField, Packing
from recon.methods.patterns.settings import PatternSettings
from recon.methods.patterns.slices import PLANE_AXES, Slices
from recon.resources import in_threads, single_threaded_blas

PACKINGS = (
    Packing(0.15, 0.5), Packing(0.15, 0.64), Packing(0.15, 0.8), Packing(0.15, 0.95),
    Packing(0.35, 0.5), Packing(0.35, 0.75), Packing(0.25, 0.25), Packing(0.3, 0.64, is_relaxed=False),
)  # fmt: skip
RESOLUTION = 16  # Of the trial planes, in pixels for a grain radius.
HEIGHTS, DEPTH = (0, 4, 8), 12  # Of the trial planes and of their box, in grain radii.
ROUNDS = ((2 * len(PACKINGS), 0.35), (5, 1.0))  # The best so many candidates get this share of the steps.
# The parameters: the logarithm of the size over its guess, the flatness, three amplitudes, the texture
# and the patches' level. Differences are taken over long steps, since counts do not change smoothly.
FIRST_GUESS = np.array([0, 0.1, 0.03, 0.08, 0.05, 0.3, 1.5])
DIFFERENCE_STEPS = np.array([0.05, 0.05, 0.015, 0.02, 0.03, 0.08, 0.15])
BOUNDS = ([-2, 0, 0, 0, 0, 0, 0], [2, 5, 3, 3, 3, 3, 3])


@dataclass
class _Candidate:
    packing: Packing
    sign: int
    distances: np.ndarray  # (2, planes, y, x): d₁ and d₂.
    parameters: np.ndarray
    misfit: float = np.inf


class GrainSearch:
    """For one phase. The misfit is the Hellinger distance between the histograms of patterns."""

    def __init__(
        self, slices: Slices, phase: int, fraction: float, settings: PatternSettings, rng: np.random.Generator
    ) -> None:
        self.fraction, self.settings, self.rng = fraction, settings, rng
        masks, side = slices.masks(phase), settings.search_side * RESOLUTION
        # Finer detail than this pitch is left to the sweeps, so that a trial plane holds many grains.
        self.pitch = max(1, round(slices.correlation_lag(phase) / 8))
        self.spacings = histograms.spacings_up_to(
            np.clip(min(slices.shortest_side / self.pitch, side) / 6, 1, 32)
        )
        self.wanted = histograms.of_volume(masks, [self.pitch * s for s in self.spacings], fraction)
        self.chords = histograms.mean_chords(histograms.of_volume(masks, [1], fraction)[:, 0])

        def noise(length: float) -> np.ndarray:
            steps = np.full(3, 1 / RESOLUTION)
            return np.array(
                [grains.gaussian_noise((1, side, side), steps, {length: 1}, rng)[0] for _ in HEIGHTS]
            )

        self.noises = np.array([noise(length) for length in grains.NOISE_LENGTHS])
        self.texture, self.patch_noise = noise(grains.TEXTURE_LENGTH), noise(grains.PATCH_LENGTH)

    def best(self) -> tuple[GrainField, float]:
        """The field and its misfit."""
        packed = in_threads(
            lambda pair: self._distances(*pair), zip(PACKINGS, self.rng.spawn(len(PACKINGS)), strict=True)
        )
        candidates = [
            _Candidate(packing, sign, distances, FIRST_GUESS)
            for packing, distances in zip(PACKINGS, packed, strict=True)
            for sign in (1, -1)
        ]
        with progress.track("fit grains", len(ROUNDS)) as advance, single_threaded_blas():
            for done, (kept, share) in enumerate(ROUNDS, 1):
                candidates = candidates[:kept]
                if steps := round(share * self.settings.search_steps):
                    in_threads(partial(self._improve, steps=steps), candidates)
                candidates.sort(key=lambda each: each.misfit)
                advance(done)
        return self._field(candidates[0], candidates[0].parameters), candidates[0].misfit

    def _distances(self, packing: Packing, rng: np.random.Generator) -> np.ndarray:
        box = np.array([DEPTH, *[self.settings.search_side] * 2], float)
        spheres = grains.spheres_in(box, packing, rng)
        return np.stack([grains.distances(*spheres, box, z, self.texture.shape[1:]) for z in HEIGHTS], axis=1)

    def _improve(self, candidate: _Candidate, steps: int) -> None:
        residuals = partial(self._residuals, candidate)

        def jacobian(parameters: np.ndarray) -> np.ndarray:
            moved = np.array([residuals(parameters + step) for step in np.diag(DIFFERENCE_STEPS)])
            return (moved - residuals(parameters)).T / DIFFERENCE_STEPS

        found = least_squares(
            residuals,
            candidate.parameters,
            jacobian,
            BOUNDS,
            x_scale=DIFFERENCE_STEPS,
            max_nfev=steps,
            ftol=3e-3,
        )
        candidate.parameters, candidate.misfit = found.x, float(np.linalg.norm(found.fun))

    def _field(self, candidate: _Candidate, parameters: np.ndarray) -> GrainField:
        log_size, flatness, *amplitudes, texture, level = parameters.tolist()
        # A sphere's radius is three quarters of its mean chord, and grains that touch have longer chords.
        guess = 0.45 * (self.fraction if candidate.sign > 0 else 1 - self.fraction)
        size = float(guess * np.exp(log_size))
        return GrainField(
            candidate.packing, candidate.sign, size, flatness, tuple(amplitudes), texture, level
        )

    def _residuals(self, candidate: _Candidate, parameters: np.ndarray) -> np.ndarray:
        trial = self._field(candidate, parameters)
        weights = trial.sign * np.array([1 + trial.flatness, -trial.flatness], np.float32)
        fields = grains.patches(self.patch_noise.copy(), trial.patch_level)
        fields *= np.float32(trial.texture) * self.texture
        fields += np.tensordot(weights, candidate.distances, 1)
        fields += np.tensordot(np.array(trial.amplitudes, np.float32), self.noises, 1)
        level = np.quantile(fields[:, ::3, ::3], self.fraction)
        steps, mask = self.pitch * RESOLUTION * trial.steps(self.chords), np.empty(fields.shape[1:], np.uint8)
        found = []
        for field, (row, column) in zip(fields, PLANE_AXES, strict=True):
            resampled_mask(field, level, steps[row], steps[column], mask)
            found.append(histograms.pattern_shares([mask], self.spacings))
        # With grains alike along all axes, the three planes are samples of one distribution.
        if np.allclose(self.chords, self.chords[0], 0.03):
            shares = histograms.symmetrised(np.mean(found, axis=0), histograms.SQUARE_SYMMETRIES)
        else:
            shares = histograms.symmetrised(np.array(found), histograms.MIRRORS)
        gaps = np.sqrt(histograms.with_fraction(shares, self.fraction)) - np.sqrt(self.wanted)
        return gaps.ravel() / np.sqrt(2 * gaps[..., 0].size)
