"""`recon.methods.model`. Use `recon.methods` in new code."""

from recon.methods.core.arrays import Arrays, prefixed, under
from recon.methods.core.model import Model
from recon.training.context import FitContext as Workshop

__all__ = ["Arrays", "Model", "Workshop", "prefixed", "under"]
