from .context import FitContext as FitContext
from .trainer import fit_module as fit_module
