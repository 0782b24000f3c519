"""Corrects what griffe reads from the docstrings, for the manual's API reference."""

import importlib
from itertools import groupby
from typing import Any

import griffe

# These export their names on first use, which cannot be read from their source.
LAZY_PACKAGES = ("recon.data", "recon.training")


class ApiReference(griffe.Extension):
    def on_module_members(self, *, mod: griffe.Module, **_: Any) -> None:
        if mod.path in LAZY_PACKAGES:
            package = importlib.import_module(mod.path)
            mod.exports = list(package.__all__)
            for name in package.__all__:
                mod.set_member(name, griffe.Alias(name, f"{getattr(package, name).__module__}.{name}"))

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        correct_parameters(func)

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        correct_parameters(cls)


def correct_parameters(owner: griffe.Function | griffe.Class) -> None:
    """Take each default from the signature, and keep names that share a description in one entry.

    griffe takes the first of a set of choices for the default. And it gives all the names on one line the
    first one's type and default.
    """
    for section in owner.docstring.parsed if owner.docstring else ():
        if not isinstance(section, griffe.DocstringSectionParameters):
            continue
        entries = []
        for _, group in groupby(section.value, lambda entry: entry.description or entry.name):
            entry, *others = group
            if others:
                names = ", ".join(each.name for each in (entry, *others))
                entry = griffe.DocstringParameter(names, description=entry.description)
            elif entry.name in owner.parameters:
                entry.value = None if entry.name.startswith("*") else owner.parameters[entry.name].default
            entries.append(entry)
        section.value = entries
