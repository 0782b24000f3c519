"""The best medium of each kind for a material, and how far they can be trusted."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from recon.data.training_set import TrainingSet
from recon.descriptors import orientation
from recon.errors import ReconError
from recon.image import blocks
from recon.methods.core.arrays import Arrays, prefixed, under
from recon.methods.objects.candidates import Candidate, Starts
from recon.methods.objects.search import fresh_shares, search
from recon.methods.objects.trials import Trials
from recon.methods.planes.slices import Slices, check_slices
from recon.objects.cells import ClosedFoam
from recon.objects.directions import ISOTROPIC
from recon.objects.fibres import Fibres
from recon.objects.keys import CLASSES, classes_for, keys_of, medium_of
from recon.objects.medium import Medium
from recon.objects.sheets import Sheets
from recon.training.context import FitContext

AS_COARSE, ORIENTED_VOXELS = 0.6, 1 << 24
AS_GOOD = 1.2  # A misfit of up to so many times the best is no worse than chance could make it.
MOST_EXCESS = 0.03  # Of a misfit over that of chance. The wrong kind has more on fibres and on foams.


class Match(NamedTuple):
    medium: Medium
    is_phase: bool = True  # Whether its objects are the fitted phase, or all the rest.
    misfit: float = 0.0

    @property
    def kind(self) -> str:
        return self.medium.objects.kind

    def share(self, fraction: float) -> float:
        """Of the objects, if the phase has `fraction`."""
        return fraction if self.is_phase else 1 - fraction

    def field(
        self, shape: tuple[int, ...], fraction: float, rng: np.random.Generator, periodic: bool
    ) -> np.ndarray:
        """Low in the phase."""
        field = self.medium.field(shape, self.share(fraction), rng, periodic)
        return field if self.is_phase else np.negative(field, out=field)

    def to_arrays(self) -> Arrays:
        keys = keys_of(self.medium) | {"is_phase": self.is_phase, "misfit": self.misfit}
        keys["kind"] = [*CLASSES].index(type(self.medium.objects))
        return {key: np.array(value) for key, value in keys.items() if value is not None}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Match":
        keys = {key: value.tolist() for key, value in arrays.items()}
        is_phase, misfit = keys.pop("is_phase"), keys.pop("misfit")
        return cls(medium_of(keys | {"kind": [*CLASSES][keys["kind"]].kind}), is_phase, misfit)


@dataclass(frozen=True)
class ObjectFit:
    matches: Sequence[Match]  # The best first.
    order: np.ndarray  # Of the phases. The first is the one that was fitted.
    lags: np.ndarray  # The correlation lag of each phase.
    chance: float = 0.0  # The misfit between the slices and their own material. 0 if nothing was measured.
    coarse_excess: float = 1.0  # The `excess` without the finest patterns.

    @classmethod
    def of(
        cls, data: TrainingSet, given: Mapping[str, Any], steps: int, side: int, context: FitContext
    ) -> "ObjectFit":
        """`given` are keys of `method=objects`, which are held."""
        given = {"kind": medium_of(given).objects.kind, **given} if "aspect" in given else given
        classes_for(given)
        check_slices(data)
        slices, material, fits = Slices.of(data), data.material, []
        lags = np.array([slices.correlation_lag(phase) for phase in range(material.phases)])
        # One of the coarsest phases is made of objects, or lies between them. Of two phases, either will do.
        order = np.argsort(-lags, kind="stable") if material.phases > 2 else np.array([1, 0])
        voxel = np.array(material.spacing(3) or [1.0] * 3)
        for phase in order[: 1 + (material.phases > 2 and lags[order[1]] > AS_COARSE * lags[order[0]])]:
            trials = Trials(slices, phase, material.fractions[phase], side, context.seed)
            found = search(trials, _candidates(trials, voxel / voxel.min(), given), steps)
            matches = [Match(each.medium(), each.is_phase, each.misfit) for each in found]
            coarse = _excess(*trials.coarse_misfit(fresh_shares(trials, found[0])))
            fits.append(cls(matches, np.append(phase, order[order != phase]), lags, trials.chance, coarse))
        fit = min(fits, key=lambda each: each.best.misfit / each.chance)
        if material.ndim == 3 and "orientation" not in given:
            fit = replace(fit, matches=[_aligned(fit.best, data, fit.order[0]), *fit.matches[1:]])
        context.tracker.log(0, {f"{each.kind}/misfit": each.misfit for each in fit.matches})
        return fit

    @property
    def best(self) -> Match:
        return self.matches[0]

    @property
    def rivals(self) -> list[Match]:
        """The other kinds that fit as well."""
        return [each for each in self.matches[1:] if each.misfit < AS_GOOD * self.best.misfit]

    @property
    def excess(self) -> float:
        """The part of the best misfit that neither chance nor the steps of the voxels explain."""
        return min(_excess(self.best.misfit, self.chance), self.coarse_excess)

    @property
    def fits(self) -> bool:
        return not self.chance or self.excess < MOST_EXCESS

    def to_arrays(self) -> Arrays:
        arrays = {"order": self.order, "lags": self.lags, "chance": np.array(self.chance)}
        arrays["coarse_excess"] = np.array(self.coarse_excess)
        for place, match in enumerate(self.matches):
            arrays |= prefixed(f"objects/{place}/", match.to_arrays())
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "ObjectFit":
        each = (under(f"objects/{place}/", arrays) for place in range(len(CLASSES)))
        matches = [Match.from_arrays(own) for own in each if own]
        return cls(
            matches,
            arrays["order"],
            arrays["lags"],
            float(arrays["chance"]),
            float(arrays.get("coarse_excess", 1)),
        )


def _excess(misfit: float, chance: float) -> float:
    return math.sqrt(max(misfit**2 - (AS_GOOD * chance) ** 2, 0))


def _aligned(match: Match, data: TrainingSet, phase: int) -> Match:
    """A volume shows the directions of long fibres far better than a few cuts do."""
    fibres = match.medium.objects
    if not isinstance(fibres, Fibres) or fibres.aspect or fibres.orientation == ISOTROPIC:
        return match
    images = data.in_boxes().images
    boxes = (
        each[blocks.middle(each.shape, blocks.bounded(each.shape, ORIENTED_VOXELS / len(images)))]
        for each in images
    )
    sides = 1 / np.array(match.medium.radius)
    tensors = [
        orientation((box == phase) == match.is_phase, False, sides.tolist())["fibres"] for box in boxes
    ]
    return match._replace(
        medium=replace(match.medium, objects=fibres.with_tangents(np.nanmean(tensors, axis=0)))
    )


def _candidates(trials: Trials, voxel: np.ndarray, given: Mapping[str, Any]) -> list[Candidate]:
    """The complement of a closed foam is cells, and that of sheets is sheets. Those need only one try."""
    classes = classes_for(given)
    found = [
        each.holding(given)
        for is_phase in (True, False)
        for each in Starts(is_phase, trials.share(is_phase), trials.chords, voxel, trials.is_isotropic)
        if type(each.objects) in classes
        and (is_phase or given or not isinstance(each.objects, ClosedFoam | Sheets))
    ]
    if not found:
        raise ReconError(
            "Sheets need images that show a direction. Give slices with normals=, or another kind."
        )
    return found
