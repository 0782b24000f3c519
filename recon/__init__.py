"""Reconstruct microstructures from one image, with evidence that the result is right."""

from importlib import import_module
from typing import Any

import lazy_loader

# `__init__.pyi` has the names. They are imported on first use, since torch and Lightning take seconds.
_get, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
# Without these, `from recon import *` does not wait for Lightning.
__all__ = [name for name in _names if name not in ("data", "methods", "modules", "training")]


def __getattr__(name: str) -> Any:
    return import_module("importlib.metadata").version("microrecon") if name == "__version__" else _get(name)
