"""`recon.methods.abilities`. Use `recon.methods.Capability` in new code."""

from recon.methods.core.capabilities import Capability as Ability

__all__ = ["Ability"]
