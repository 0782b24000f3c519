"""Stored configs and models lack the keys that are newer than they are. conf/earlier.yaml fills those in."""

import copy
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from recon.config.composition import load, preset


def earlier_values(method: str) -> dict[str, Any]:
    """For each key of `method`, the value with which a stored file that lacks the key was made."""
    return copy.deepcopy(load("earlier.yaml")["methods"].get(method, {}))


def method_keys(method: str, stored: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a stored model or config, as `method` has them today."""
    removed = load("earlier.yaml")["removed"].get(method, ())
    return earlier_values(method) | {key: value for key, value in stored.items() if key not in removed}


def under_earlier_defaults(method: str, settings: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """What the command that gives `settings` today may have given under the defaults of formats 1 and 2.

    A key that has today's default may have been left out, or may have been set so.
    """
    default, stored = preset("method", method), load("earlier.yaml")
    of_format_1 = {
        key: value for key, value in settings.items() if key not in stored["added"].get(method, ())
    }
    for known, earlier in (
        (of_format_1, earlier_values(method)),
        (dict(settings), stored["format_2"].get(method, {})),
    ):
        changed = [
            key
            for key, value in known.items()
            if value == default.get(key) != earlier.get(key, default.get(key))
        ]
        for values in itertools.product(*((earlier[key], known[key]) for key in changed)):
            yield known | dict(zip(changed, values, strict=True))


def completed(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The config.yaml of a run, with the keys that are newer than it set as they were when it ran."""
    earlier, method = load("earlier.yaml")["general"], stored["method"]
    blocks = {name: keys | stored.get(name, {}) for name, keys in earlier.items() if isinstance(keys, dict)}
    return earlier | dict(stored) | blocks | {"method": method_keys(method.get("name"), method)}
