"""The media that a fit starts from, and the numbers of theirs that it may change."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import expm

from recon.objects import keys
from recon.objects.base import Objects
from recon.objects.cells import EDGE_LENGTH, WALL_AREA, Cells, ClosedFoam, OpenFoam
from recon.objects.directions import as_orientation
from recon.objects.fibres import Fibres
from recon.objects.grains import Grains
from recon.objects.medium import Medium, Texture
from recon.objects.sheets import Sheets


class Number(NamedTuple):
    """Differences are taken over a long `step`, since counts do not change smoothly."""

    step: float
    least: float
    most: float
    moves_objects: bool = False  # If so, a step also brings new chance.


# The numbers behind the keys that have several. An orientation's are those of its logarithm.
PARTS = {
    "roughness": ("fine", "middle", "coarse"),
    "texture": Texture._fields,
    "orientation": ("zz", "yy", "zy", "zx", "yx"),
    "aspect": ("elongation", "slenderness"),
}
NUMBERS = {
    "radius": Number(0.05, -2, 2),  # The logarithm of its ratio to the guess.
    "fine": Number(0.015, 0, 3),
    "middle": Number(0.02, 0, 3),
    "coarse": Number(0.03, 0, 3),
    "amplitude": Number(0.08, 0, 3),
    "level": Number(0.15, 0, 3),
    "rim": Number(0.08, 0.05, 2),
    "flatness": Number(0.1, 0, 5),
    "nodes": Number(0.1, 0, 2),
    "rounding": Number(0.08, 0, 2),
    "forking": Number(0.3, 0, 5),
    "spread": Number(0.1, 0, 0.6, True),
    "density": Number(0.1, 0.1, 1.1, True),
    "elongation": Number(0.3, -2.2, 1.2, True),  # The logarithm of the aspect of grains,
    "slenderness": Number(0.3, 1.4, 3.7, True),  # and that of fibres.
    "waviness": Number(0.15, 0, 0.8, True),
    "extent": Number(0.4, 0.4, 30, True),
    "depth": Number(0.4, 0.4, 10, True),
    "regularity": Number(0.25, 0, 1, True),
    **dict.fromkeys(PARTS["orientation"], Number(0.6, -7, 7, True)),
}
ROUGH = {"fine": 0.02, "middle": 0.04, "coarse": 0.02, "amplitude": 0.3, "level": 1.5, "rim": 0.3}
SMOOTH = dict.fromkeys(PARTS["roughness"], 0.0)
# The spread and the density of grains that are packed, and then cemented or shrunk.
PACKINGS = ((0.15, 0.5), (0.15, 0.64), (0.15, 0.8), (0.15, 0.95), (0.35, 0.5), (0.35, 0.75), (0.25, 0.25))
# Slices hardly show a fibre's ends, and noise can mimic any shape. Both cut paths, so neither is taken unless
# it lowers the misfit by these shares. The second is reached at about `NOISY` radii.
ENDS_HANDICAP, NOISE_HANDICAP, NOISY = 0.25, 0.2, 0.15


def handicap(medium: Medium) -> float:
    has_ends = isinstance(medium.objects, Fibres) and bool(medium.objects.aspect)
    return 1 + ENDS_HANDICAP * has_ends + NOISE_HANDICAP * math.tanh(sum(medium.roughness) / NOISY)


@dataclass(frozen=True)
class Candidate:
    objects: Objects
    is_phase: bool  # Whether the objects are the phase, or all the rest.
    guess: np.ndarray  # Of the radius along each axis.
    free: dict[str, float]  # The numbers that are fitted.
    fixed: dict[str, float]  # Those that are fitted too, if it is among the best.
    held: frozenset[str] = frozenset()  # The numbers that the user has given.
    misfit: float = math.inf

    def medium(self, numbers: Mapping[str, float] = {}) -> Medium:
        values = self.fixed | self.free | dict(numbers)
        own: dict[str, Any] = {
            each.name: values[each.name] for each in fields(self.objects) if each.name in values
        }
        for name in values.keys() & PARTS["aspect"]:
            own["aspect"] = math.exp(values[name])
        if "zz" in values:
            zz, yy, zy, zx, yx = (values.get(name, 0) for name in PARTS["orientation"])
            own["orientation"] = as_orientation(expm([[zz, zy, zx], [zy, yy, yx], [zx, yx, -yy]]))
        return Medium(
            replace(self.objects, **own),
            tuple(np.maximum(self.guess * math.exp(values.get("radius", 0)), 0.5).tolist()),
            tuple(values.get(name, 0) for name in PARTS["roughness"]),
            Texture(**{name: values[name] for name in Texture._fields if name in values}),
        )

    @property
    def score(self) -> float:
        return self.misfit * handicap(self.medium())

    def freeing(self, *names: str) -> Self:
        """With these numbers free and no others. By default, with all."""
        values = self.free | self.fixed
        free = {
            name: value
            for name, value in values.items()
            if name in (names or values) and name not in self.held
        }
        return replace(self, free=free, fixed={name: values[name] for name in values if name not in free})

    def holding(self, given: Mapping[str, Any]) -> Self:
        """With the keys of `method=objects` that are `given`."""
        held = frozenset(name for key in given for name in PARTS.get(key, (key,)))
        free, fixed = ({k: v for k, v in each.items() if k not in held} for each in (self.free, self.fixed))
        if "roughness" in given:
            fixed |= zip(PARTS["roughness"], keys.roughnesses(given), strict=True)
        fixed |= zip(Texture._fields, given.get("texture", ()), strict=False)
        objects, guess = replace(self.objects, **keys.own_numbers(given)), given.get("radius", self.guess)
        return replace(self, objects=objects, guess=guess * np.ones(3), free=free, fixed=fixed, held=held)


@dataclass(frozen=True)
class Starts:
    """For objects that fill `share`. The first guess of each radius gives the walls the slices' area."""

    is_phase: bool
    share: float
    chords: np.ndarray  # As from `mean_chords`.
    voxel: np.ndarray  # Its sides, relatively.
    is_isotropic: bool

    def __iter__(self) -> Iterator[Candidate]:
        for kind in (self._grains, self._fibres, self._foams, self._cells, self._sheets):
            yield from kind()

    def _start(
        self, objects: Objects, guess: np.ndarray, free: dict[str, float], fixed: dict[str, float]
    ) -> Candidate:
        return Candidate(objects, self.is_phase, guess, {"radius": 0.0} | free, fixed)

    @property
    def _thickness(self) -> np.ndarray:
        """Four times the volume over the surface of objects that overlap freely, along each axis."""
        chord = 1 / np.mean(1 / (self.chords * self.voxel))
        return np.asarray(-math.log1p(-self.share) * (1 - self.share) * chord / self.voxel)

    def _oriented(self, power: float) -> tuple[dict[str, float], dict[str, float]]:
        """The numbers of an orientation: those on its diagonal, and the rest."""
        z, y, x = power * np.log(self.chords * self.voxel)
        zz, yy = np.clip([z - (y + x) / 2, (y - x) / 2], -5, 5).tolist()
        return ({}, {}) if self.is_isotropic else ({"zz": zz, "yy": yy}, {"zy": 0.0, "zx": 0.0, "yx": 0.0})

    def _grains(self) -> Iterator[Candidate]:
        # A sphere's radius is three quarters of its mean chord, and grains that touch have longer chords.
        guess, free = 0.45 * self.share * self.chords, {"flatness": 0.1} | ROUGH
        for spread, density in PACKINGS:
            yield self._start(
                Grains(), guess, free, {"spread": spread, "density": density, "elongation": -0.3}
            )
        overlapping, (aligned, oblique) = Grains(packed=False), self._oriented(-2)
        yield self._start(overlapping, guess, free, {"spread": 0.3, "density": 0.64})
        yield self._start(
            overlapping, 0.75 * self._thickness, {}, {"spread": 0.15, "elongation": 0.0} | SMOOTH
        )
        if self.share < 0.85:
            fixed = {"spread": 0.15} | oblique | SMOOTH
            yield self._start(overlapping, self._thickness, {"elongation": -1.2} | aligned, fixed)

    def _fibres(self) -> Iterator[Candidate]:
        if self.share < 0.7:
            aligned, oblique = self._oriented(6)
            fixed = {"spread": 0.05, "waviness": 0.0} | oblique | SMOOTH
            yield (endless := self._start(Fibres(), self._thickness / 2, aligned, fixed))
            yield replace(endless, fixed=fixed | {"slenderness": 1.8})

    def _foams(self) -> Iterator[Candidate]:
        guess = self.chords / 2 * (1 - self.share) * math.sqrt(-math.log1p(-self.share) * np.pi * EDGE_LENGTH)
        for regularity in (0.3, 0.85) if self.share < 0.6 else ():
            yield self._start(
                OpenFoam(), guess, {"flatness": 0.5, "nodes": 0.1}, {"regularity": regularity} | SMOOTH
            )

    def _cells(self) -> Iterator[Candidate]:
        for objects, share in ((ClosedFoam(), 1 - self.share), (Cells(), self.share)):
            guess = WALL_AREA / 2 * share ** (2 / 3) * self.chords
            for regularity in (0.3, 0.85) if share > 0.4 else ():
                yield self._start(objects, guess, {"rounding": 0.1}, {"regularity": regularity} | SMOOTH)

    def _sheets(self) -> Iterator[Candidate]:
        if not self.is_isotropic:
            chords, is_normal = self.chords, np.arange(3) == self.chords.argmin()
            guess = chords.min() / 2 * np.where(is_normal, 1, chords / chords[~is_normal].prod() ** 0.5)
            free = {"extent": min(chords.max() / chords.min() / 2, 30), "depth": 2.0, "forking": 0.5}
            yield self._start(Sheets(as_orientation(np.diag(1.0 * is_normal))), guess, free, SMOOTH)
