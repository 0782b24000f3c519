"""`recon.methods.material`. Use `recon.data` in new code."""

from recon.data.material import Material, TrainingSet

__all__ = ["Material", "TrainingSet"]
