"""What the methods that rest on objects share: their fit, and what they report of it."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from recon import progress, transport
from recon.evaluation.comparisons.comparison import Part
from recon.image import blocks
from recon.image.microstructure import number
from recon.methods.core.fitted import S
from recon.methods.core.model import Model
from recon.methods.core.sample_spec import SampleSpec
from recon.methods.objects import findings
from recon.methods.objects.fit import Match, ObjectFit

RIVAL_VOXELS, RIVAL_SAMPLES = 144**3, 2


class FromObjects(Model[S]):
    trains_networks = False
    draws_slices_of_volumes = learns_around_outside = True

    @cached_property
    def fit(self) -> ObjectFit:
        return ObjectFit.from_arrays(self.arrays)

    def fitted(self) -> set[str]:
        """All that a slice shows, wholly or in large part."""
        return {"fraction", "surface", "s2", "lineal_path", "chords", "euler"}

    def doubt_of_connections(self, spec: SampleSpec) -> str | None:
        return None if self.fit.fits or not self._guesses_depth(spec) else findings.misfit_of(self.fit)

    def findings(self, spec: SampleSpec) -> list[Part]:
        fit, parts = self.fit, [findings.numbers(self.fit, self.material)]
        if fit.rivals and fit.fits and self._guesses_depth(spec):
            with progress.stage("rivals"), progress.shown_by(None):
                each = {match.kind: self._tortuosities(match, spec) for match in (fit.best, *fit.rivals)}
            parts.append(findings.rivals(each, RIVAL_SAMPLES, blocks.bounded(spec.shape, RIVAL_VOXELS)))
        return parts

    def _guesses_depth(self, spec: SampleSpec) -> bool:
        return len(spec.shape) > self.material.ndim

    def _tortuosities(self, match: Match, spec: SampleSpec) -> dict[tuple[float, str], float | None]:
        """By phase and axis, of samples that start from `match`. One that is blocked counts."""
        model, material, found = copy.copy(self), self.material, {}
        model.fit = replace(self.fit, matches=[match])
        trial = SampleSpec(blocks.bounded(spec.shape, RIVAL_VOXELS), seed=spec.seed, fractions=spec.fractions)
        samples = [model.draw(trial, index) for index in range(RIVAL_SAMPLES)]
        for label in [material.phase] if material.is_phase_chosen else range(material.phases):
            masks = [sample == label for sample in samples]
            for axis in "zyx":
                each = [transport.diffuse(mask, axis, device=spec.device).conductivity for mask in masks]
                found[number(material.values[label]), axis] = (
                    float(np.mean(masks) / np.mean(each)) if any(each) else None
                )
        return found
