"""`recon.methods.upscaler`. Use `recon.methods.Upscaler` in new code."""

from recon.methods.core.upscaler import Upscaler

__all__ = ["Upscaler"]
