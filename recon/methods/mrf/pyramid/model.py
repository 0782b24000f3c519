"""`method=pyramid`."""

import math
from functools import cached_property

import numpy as np

from recon.errors import warn
from recon.methods.abilities import Ability
from recon.methods.fractions import match_fractions
from recon.methods.material import Material, TrainingSet
from recon.methods.model import Arrays, Model, Workshop
from recon.methods.mrf.engine import engine_for
from recon.methods.mrf.pyramid.canvas import Canvas
from recon.methods.mrf.pyramid.cascade import Cascade
from recon.methods.mrf.pyramid.fitting import fit_pyramid
from recon.methods.mrf.pyramid.settings import PyramidSettings
from recon.methods.request import FREE, Request
from recon.resources import cores, single_threaded_blas

LEAST_SIDE = 16
SMALL_SAMPLE = 256**3
MENDING_SWEEPS = 2  # Where known voxels meet new ones, every level needs them.
SUPPORTED_ODDS = 2.0  # How many times greater or smaller than the image's a phase's odds may be.


class Pyramid(Model[PyramidSettings]):
    Settings = PyramidSettings
    abilities = frozenset(
        {
            Ability.MANY_PHASES,
            Ability.SEVERAL_IMAGES,
            Ability.PERIODIC,
            Ability.KNOWN,
            Ability.EXACT_FRACTION,
            Ability.ANY_FRACTION,
        }
    )

    @classmethod
    def learn(cls, data: TrainingSet, settings: PyramidSettings, workshop: Workshop) -> Arrays:
        data.require_side(max(LEAST_SIDE, 2 << (settings.levels or 0)))
        return fit_pyramid(data, settings, workshop).to_arrays()

    @classmethod
    def check(cls, material: Material, settings: PyramidSettings, request: Request) -> None:
        if (wanted := request.fractions) is None:
            return
        own = material.fractions
        ratios = np.abs(np.log(wanted * (1 - own) / (own * (1 - wanted))))
        if ratios.max() > np.log(SUPPORTED_ODDS):
            worst = material.phase if material.phases == 2 else ratios.argmax()
            warn(
                f"A fraction of {wanted[worst]:.3g} is far from the image's {own[worst]:.3g}. "
                "The samples will have it, but may not look like the material."
            )

    @cached_property
    def cascade(self) -> Cascade:
        return Cascade.from_arrays(self.arrays, self.material.ndim)

    def batch_size(self, request: Request) -> int:
        """Cores are busier with a small sample each than with a share of every front."""
        is_small = request.device == "cpu" and math.prod(request.shape) <= SMALL_SAMPLE
        return cores() if is_small else super().batch_size(request)

    def draw_batch(self, request: Request) -> list[np.ndarray]:
        with single_threaded_blas():
            return super().draw_batch(request)

    def draw(self, request: Request, index: int) -> np.ndarray:
        known = request.known
        canvas = self._canvas(request, request.rng(index), request.fractions)
        if request.fractions is None and known is None:
            canvas.fractions = self._natural_fractions(request, index)
        labels = self.cascade.finish(self.cascade.draw_top(canvas), canvas)
        if known is not None:
            np.copyto(labels, known, where=known != FREE)
        if request.fractions is not None:
            free = None if known is None else known == FREE
            match_fractions(labels, request.fractions, canvas.rng, request.periodic, free)
        return labels

    def _natural_fractions(self, request: Request, index: int) -> np.ndarray:
        """The fractions of a free draw for sample 2k, and their mirror image for sample 2k + 1.

        So samples scatter as the model's own do, and every pair has the image's mean.
        """
        mean = self.material.fractions
        free = self.cascade.draw_top(self._canvas(request, request.rng(index // 2, 1), None))
        deviation = self.cascade.fractions_of(free) - mean
        deviation /= max(1.0, float(np.max(np.abs(deviation) / mean)))
        return mean - deviation if index % 2 else mean + deviation

    @staticmethod
    def _canvas(request: Request, rng: np.random.Generator, fractions: np.ndarray | None) -> Canvas:
        engine = engine_for(request.device)
        mending = MENDING_SWEEPS * (request.known is not None)
        return Canvas(request.shape, rng, engine, request.periodic, fractions, request.known, mending)
