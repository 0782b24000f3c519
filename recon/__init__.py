"""Reconstruct microstructures from one image, with evidence that the result is right."""

from importlib import import_module
from typing import Any

# Each name is imported on first use, so that `recon --help` loads none of the numerical stack.
_HOMES = {
    "Comparison": "recon.evaluation.comparison",
    "Description": "recon.evaluation.description",
    "Microstructure": "recon.image",
    "Model": "recon.methods.model",
    "ReconError": "recon.errors",
    "ReconWarning": "recon.errors",
    "Upscaler": "recon.methods.upscaler",
    "compare": "recon.api",
    "describe": "recon.api",
    "fit": "recon.api",
    "load_model": "recon.methods.registry",
    "read": "recon.image",
    "fit_upscaler": "recon.api",
    "upscale": "recon.api",
    "write": "recon.image",
}
_SUBPACKAGES = ("descriptors", "transport")

__all__ = [*_HOMES, *_SUBPACKAGES]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in _SUBPACKAGES:
        return import_module(f"recon.{name}")
    if name == "__version__":
        return import_module("importlib.metadata").version("microrecon")
    raise AttributeError(f"module 'recon' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted(__all__)
