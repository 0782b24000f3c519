"""`refine=anneal`: a short, cold annealing of another method's samples."""

import numpy as np

from recon import config
from recon.data.material import Material
from recon.data.training_set import TrainingSet
from recon.errors import ReconError
from recon.methods.anneal.model import Anneal
from recon.methods.anneal.settings import AnnealSettings
from recon.methods.core.arrays import Arrays
from recon.methods.core.sample_spec import SampleSpec


class AnnealingRefiner:
    def __init__(self) -> None:
        self.settings = config.method_settings(AnnealSettings, "anneal", {})

    def learn(self, data: TrainingSet) -> Arrays:
        return {} if data.material.is_grey else Anneal.learn_curves(data, self.settings)

    def check(self, material: Material, spec: SampleSpec) -> None:
        if material.is_grey or spec.known is not None:
            raise ReconError(
                "refine=anneal swaps voxels between phases, so it suits neither grey samples nor known=. "
                "Leave it out."
            )

    def fitted(self) -> set[str]:
        return Anneal.fitted_by(self.settings)

    def refine(
        self, material: Material, arrays: Arrays, samples: list[np.ndarray], spec: SampleSpec
    ) -> list[np.ndarray]:
        return Anneal("anneal", self.settings, material, arrays).polish(samples, spec)
