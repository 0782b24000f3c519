"""The versions of what recon runs on."""

import platform
from importlib import metadata

PACKAGES = ("microrecon", "numpy", "scipy", "numba", "torch", "lightning", "hydra-core")


def versions(*optional: str) -> dict[str, str]:
    """Of Python, of the main packages, and of those `optional` ones that are installed."""
    installed = [name for name in optional if any(metadata.distributions(name=name))]
    return {"python": platform.python_version()} | {p: metadata.version(p) for p in (*PACKAGES, *installed)}
