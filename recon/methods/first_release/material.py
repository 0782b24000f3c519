"""`recon.methods.material`. Use `recon.data` in new code."""

from recon.data.material import Material
from recon.data.training_set import TrainingSet

__all__ = ["Material", "TrainingSet"]
