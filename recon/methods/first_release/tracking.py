"""`recon.methods.tracking`. In new code, use the `tracker` of the FitContext."""

from recon.training.tracking import Tracker

__all__ = ["Tracker"]
