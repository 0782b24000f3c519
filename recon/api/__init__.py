"""The verbs of the Python interface. Their keyword arguments are the config's keys."""

from recon.api.generating import fit, fit_upscaler, sample, upscale
from recon.api.measuring import compare, describe, export, properties

__all__ = ["compare", "describe", "export", "fit", "fit_upscaler", "properties", "sample", "upscale"]
