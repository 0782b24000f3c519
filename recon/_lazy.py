"""Exports that are imported on first use, because torch and Lightning take seconds to import.

Each package that uses this has an `__init__.pyi` with the same names, for editors and type checkers.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def lazy_exports(package: str, homes: dict[str, str]) -> tuple[list[str], Callable[[str], Any]]:
    """`__all__` and `__getattr__` for `package`. `homes` has the names in each of its modules."""
    modules = {name: f"{package}.{home}" for home, names in homes.items() for name in names.split()}

    def get(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module '{package}' has no attribute '{name}'")
        return getattr(import_module(modules[name]), name)

    return sorted(modules), get
