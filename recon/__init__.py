"""Reconstruct microstructures from one image, with evidence that the result is right."""

from importlib import import_module
from typing import Any

from recon._lazy import lazy_exports

_SUBPACKAGES = ("data", "descriptors", "mechanics", "methods", "modules", "training", "transport")
_names, _get = lazy_exports(
    __name__,
    {
        "api": "compare describe export fit fit_upscaler properties sample upscale",
        "errors": "ReconError ReconWarning",
        "evaluation.comparisons.samples": "Comparison",
        "evaluation.description": "Description",
        "evaluation.physical": "Properties",
        "image": "Microstructure read write",
        "methods": "Model Upscaler load_model load_upscaler register_method",
    },
)
# The other subpackages are left out, so that `from recon import *` does not wait for Lightning.
__all__ = [*_names, "descriptors", "mechanics", "transport"]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"recon.{name}")
    if name == "__version__":
        return import_module("importlib.metadata").version("microrecon")
    return _get(name)


def __dir__() -> list[str]:
    return sorted({*__all__, *_SUBPACKAGES})
