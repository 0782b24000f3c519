from recon.training.context import FitContext as FitContext
from recon.training.trainer import fit_module as fit_module
