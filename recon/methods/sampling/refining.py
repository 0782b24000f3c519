"""`refine=anneal`: a short, cold annealing of another method's samples."""

from typing import TYPE_CHECKING, TypeVar

from recon import config
from recon.data.material import Material
from recon.data.training_set import TrainingSet
from recon.errors import ReconError
from recon.methods.anneal.settings import AnnealSettings
from recon.methods.core.arrays import REFINE, prefixed, under
from recon.methods.core.model import Model
from recon.methods.core.sample_spec import SampleSpec

if TYPE_CHECKING:
    from recon.methods.anneal.model import Anneal

M = TypeVar("M", bound=Model)


def with_curves(model: M, data: TrainingSet) -> M:
    """`model`, which now keeps the image's curves, so that refining needs only its file."""
    from recon.methods.anneal.model import Anneal

    if not (data.material.is_grey or data.material.is_designed or model.material.conditions):
        model.added = model.added | prefixed(REFINE, Anneal.learn_curves(data.in_boxes(), _settings()))
    return model


def check(material: Material, spec: SampleSpec) -> None:
    if material.is_designed:
        raise ReconError("refine=anneal needs an image's curves, and numbers have none. Leave it out.")
    if material.is_grey or spec.known is not None:
        raise ReconError(
            "refine=anneal swaps voxels between phases, so it suits neither grey samples nor known=. "
            "Leave it out."
        )


def annealer_of(model: Model) -> "Anneal":
    from recon.methods.anneal.model import Anneal

    if not (curves := under(REFINE, model.added)):
        raise ReconError("This model has no curves to refine towards. Give `to_model` the data as well.")
    return Anneal("anneal", _settings(), model.material, curves)


def _settings() -> AnnealSettings:
    return config.method_settings(AnnealSettings, "anneal", {})
