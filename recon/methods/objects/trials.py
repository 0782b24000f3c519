"""Judging a medium by its cuts. Only three planes of it are ever computed."""

from collections.abc import Callable
from functools import cache, lru_cache, partial

import numpy as np

from recon.kernels.patterns.planes import resampled_mask
from recon.methods.planes import histograms
from recon.methods.planes.slices import PLANE_AXES, Slices
from recon.objects import noise
from recon.objects.base import Grid, Objects
from recon.objects.directions import ISOTROPIC, as_orientation
from recon.objects.medium import Medium

# Of the trial planes, in pixels for a radius. Each kind has them about as fine for the width of its parts.
RESOLUTIONS = {"grains": 16, "fibres": 5, "foam": 24, "cells": 24, "sheets": 8}
APART = 2.5  # In radii, between planes.
MOST_SPACING, LEAST_CHANCE = 32, 0.002
STEPS = 2  # Patterns of up to this spacing show how a wall was digitised, if the features are wider.
ANISOTROPIC = 1.3  # Slices are, if they differ from their mean by so many times what chance gives.


class Trials:
    """For one phase. A misfit is the Hellinger distance between the histograms of patterns.

    A `turn` names a set of random numbers. With the same ones, the misfit changes smoothly with a medium's.
    """

    def __init__(self, slices: Slices, phase: int, fraction: float, side: int, seed: int) -> None:
        self.fraction, self.side, self.seed = fraction, side * RESOLUTIONS["grains"], seed
        masks = slices.masks(phase)
        # Finer detail than this pitch is left out, so that a trial plane holds many objects.
        self._lag = slices.correlation_lag(phase)
        self.pitch = max(1, round(self._lag / 8))
        room = min(slices.shortest_side / self.pitch, self.side) / 6
        self.spacings = histograms.spacings_up_to(np.clip(room, 1, MOST_SPACING))
        self.normals = sorted(set(slices.normals))
        seen = partial(_seen, spacings=[self.pitch * s for s in self.spacings], fraction=fraction)
        apart, pooled = partial(seen, pools=False), partial(seen, pools=True)
        anisotropy = _distances(apart(masks), pooled(masks)) / _chances(masks, apart)
        self.is_isotropic = slices.is_isotropic or np.sqrt(np.mean(anisotropy**2)) < ANISOTROPIC
        shares_of = pooled if self.is_isotropic else apart
        self.wanted, chances = shares_of(masks), _chances(masks, shares_of)
        self.chance = _pooled(chances)
        self._chances = chances
        self._weights = (self.chance / chances / np.sqrt(2 * chances.size))[..., None]
        self.chords = histograms.mean_chords(histograms.of_volume(masks, [1], fraction)[:, 0])
        self._noises = cache(self._noises_at)

    def share(self, is_phase: bool) -> float:
        return self.fraction if is_phase else 1 - self.fraction

    def judge(self, is_phase: bool, turn: int = 0) -> Callable[[Medium], np.ndarray]:
        """From a medium to its histograms, as `wanted`. Its objects are the phase, or else all the rest."""
        share = self.share(is_phase)
        channels = lru_cache(2)(lambda objects: self._channels(objects, share, turn))

        def shares_of(medium: Medium) -> np.ndarray:
            masks = self._masks(medium, channels(medium.objects.unblended()), share)
            shares = np.array([histograms.pattern_shares([mask], self.spacings) for mask in masks])
            if self.is_isotropic:
                shares = histograms.symmetrised(shares.mean(axis=0)[None], histograms.SQUARE_SYMMETRIES)
            else:
                is_oriented = getattr(medium.objects, "orientation", ISOTROPIC) != ISOTROPIC
                symmetries = histograms.HALF_TURNS if is_oriented else histograms.MIRRORS
                shares = histograms.symmetrised(shares[self.normals], symmetries)
            return histograms.with_fraction(shares if is_phase else shares[..., ::-1], self.fraction)

        return shares_of

    def gaps(self, shares: np.ndarray) -> np.ndarray:
        """Their norm is the misfit."""
        return np.ravel(self._weights * _differences(shares, self.wanted))

    def coarse_misfit(self, shares: np.ndarray) -> tuple[float, float]:
        """With that of chance. Both leave out the spacings that mostly show the voxels' steps."""
        kept = slice(sum(self.pitch * each <= min(self._lag / 2, STEPS) for each in self.spacings[:-1]), None)
        distances, chances = _distances(shares, self.wanted)[:, kept], self._chances[:, kept]
        chance = _pooled(chances)
        return chance * float(np.mean((distances / chances) ** 2) ** 0.5), chance

    def _channels(self, objects: Objects, share: float, turn: int) -> np.ndarray:
        """(channels, planes, y, x). Each plane is drawn as one normal to z, of objects that are turned."""
        step, tensor = 1 / RESOLUTIONS[objects.kind], getattr(objects, "orientation", ISOTROPIC)
        if tensor == ISOTROPIC and objects.kind != "fibres":  # Compact objects are placed once for all three.
            grid = Grid((3, self.side, self.side), np.array([APART, step, step]))
            plane = objects.planes(grid, share, np.random.default_rng([self.seed, turn]))
            return np.stack([*map(plane, range(3))], axis=1)
        grid, planes = Grid((1, self.side, self.side), np.full(3, step)), []
        for normal, axes in enumerate(PLANE_AXES):
            order = np.ix_(*[(normal, *axes)] * 2)
            turned = objects.changed(orientation=as_orientation(np.array(tensor)[order]))
            planes.append(turned.planes(grid, share, np.random.default_rng([self.seed, turn, normal]))(0))
        return np.stack(planes, axis=1)

    def _noises_at(self, resolution: int) -> np.ndarray:
        """(lengths, planes, y, x)"""
        lengths = (*noise.ROUGHNESS_LENGTHS, noise.TEXTURE_LENGTH, noise.PATCH_LENGTH)
        shape, steps, rng = (
            (1, self.side, self.side),
            np.full(3, 1 / resolution),
            np.random.default_rng(self.seed),
        )
        return np.array(
            [[noise.gaussian_noise(shape, steps, {k: 1}, rng)[0] for _ in range(3)] for k in lengths]
        )

    def _masks(self, medium: Medium, channels: np.ndarray, share: float) -> list[np.ndarray]:
        resolution, fields = (
            RESOLUTIONS[medium.objects.kind],
            np.tensordot(medium.objects.weights, channels, 1),
        )
        *roughnesses, texture, patches = self._noises(resolution)
        if (own := medium.texture).amplitude:
            np.maximum(fields, -own.rim, out=fields)
            fields += noise.patches(patches.copy(), own.level) * (np.float32(own.amplitude) * texture)
        for amplitude, roughness in zip(medium.roughness, roughnesses, strict=True):
            if amplitude:
                fields += np.float32(amplitude) * roughness
        some, steps = fields[:, ::3, ::3].ravel(), self.pitch * resolution / np.array(medium.radius)
        level, masks = np.partition(some, place := int(share * len(some)))[place], []
        for field, axes in zip(fields, PLANE_AXES, strict=True):
            sides = np.minimum((self.side - 2) / steps[[*axes]] + 1, self.side).astype(int)
            masks.append(np.empty(sides, np.uint8))
            resampled_mask(field, level, steps[axes[0]], steps[axes[1]], masks[-1])
        return masks


def _seen(masks: Slices, spacings: list[int], fraction: float, pools: bool) -> np.ndarray:
    """The histograms of each orientation that there is, or with `pools` one of all."""
    groups = [masks.images] if pools else map(masks.normal_to, sorted(set(masks.normals)))
    shares = np.array([histograms.pattern_shares(images, spacings) for images in groups])
    symmetries = histograms.SQUARE_SYMMETRIES if pools else histograms.HALF_TURNS
    return histograms.with_fraction(histograms.symmetrised(shares, symmetries), fraction)


def _chances(masks: Slices, shares_of: Callable[[Slices], np.ndarray]) -> np.ndarray:
    """How far the slices' histograms lie from their material's. Two halves differ twice as much."""
    halves = ([shares_of(masks.half(axis, part)) for part in (0, 1)] for axis in (0, 1))
    return np.asarray(
        np.sqrt(np.mean([_distances(*pair) ** 2 for pair in halves], axis=0)) / 2 + LEAST_CHANCE
    )


def _pooled(chances: np.ndarray) -> float:
    """The misfit of chance, where each histogram is weighted by the inverse of its own."""
    return float(np.mean(chances**-2.0) ** -0.5)


def _differences(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(a + histograms.RARE) - np.sqrt(b + histograms.RARE))


def _distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(planes, spacings)"""
    return np.asarray(np.linalg.norm(_differences(a, b), axis=-1) / 2**0.5)
