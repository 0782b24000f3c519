"""The methods, and all that is needed to write another: see docs/framework.md."""

from recon.config import Settings
from recon.data.material import Material
from recon.data.training_set import TrainingSet
from recon.methods.core.arrays import Arrays
from recon.methods.core.capabilities import Capability
from recon.methods.core.model import Model
from recon.methods.core.sample_spec import SampleSpec
from recon.methods.core.upscaler import Upscaler
from recon.methods.registry import load_model, load_upscaler, register_method
from recon.training.context import FitContext

__all__ = [
    "Arrays",
    "Capability",
    "FitContext",
    "Material",
    "Model",
    "SampleSpec",
    "Settings",
    "TrainingSet",
    "Upscaler",
    "load_model",
    "load_upscaler",
    "register_method",
]
