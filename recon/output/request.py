"""What a job was asked for, so that `resume` continues only the same work."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from recon import config
from recon.config import is_among
from recon.config.options import OF_VERB, JobOptions
from recon.errors import ReconError
from recon.stored import configs

# Where and how the work is done and watched. A resumed run may change these.
FREE_KEYS = ("out", "overwrite", "resume", "device", "cluster", "logger", "trainer.checkpoint_seconds")
HASHED_BYTES = 1 << 28  # A larger input is known by the sizes and times of its files.


@dataclass(frozen=True)
class Request:
    command: str | None  # None, here and below, is what an older record does not tell.
    settings: dict[str, Any] | None = None  # By dotted key.
    inputs: dict[str, str] = field(default_factory=dict)  # For each key that names files, their digest.
    fingerprint: str | None = None  # Of the fit or the model. It names the folder of checkpoints.
    part: range | None = None  # Its samples, if other jobs may add theirs to the same folder.

    @classmethod
    def of(cls, command: str, options: JobOptions, **fields: Any) -> "Request":
        keys = config.flatten(options.model_dump(mode="json"))
        return cls(command, {key: value for key, value in keys if not is_among(key, FREE_KEYS)}, **fields)

    def to_json(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "part"}

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> "Request":
        return cls(content["command"], content["settings"], content["inputs"], content["fingerprint"])

    @classmethod
    def from_config(cls, facts: Mapping[str, Any], file: Path) -> "Request":
        """For a run.json that has no `request`: its command line, and the config.yaml beside it."""
        command, settings = " ".join(str(facts["command"]).split()[1:2]), None
        with suppress(OSError, yaml.YAMLError, AttributeError):
            settings = dict(config.flatten(yaml.safe_load(file.read_bytes())))
        return cls(command + " -m" * ("jobs" in facts), settings, {}, facts.get("fingerprint"))

    def differences(self, earlier: "Request") -> list[str]:
        """In words. Empty if this request continues `earlier`."""
        if earlier.command not in (None, self.command):
            return [f"it was `recon {earlier.command}`, and this is `recon {self.command}`"]
        hashed = [key for key in self.inputs if key in earlier.inputs]
        found = [f"the content of {key} differs" for key in hashed if self.inputs[key] != earlier.inputs[key]]
        if self.settings is not None and earlier.settings is not None:
            # A file may have moved, and a part of an ensemble has samples of its own.
            free = (*FREE_KEYS, *hashed, *("n", "first") * (self.part is not None))
            if self.command == "benchmark":  # Each of its fits has a request of its own.
                free += ("method", "methods", "seeds", "tasks")
            if self.command in OF_VERB and "method" not in OF_VERB[self.command].model_fields:
                free += ("method",)  # What `sample` changes in its model is in the fingerprint.
            found += _changes(earlier.settings, self.settings, free)
        if not found and earlier.fingerprint not in (None, self.fingerprint):
            return ["its image, model, method or seed differs"]
        return found


def _changes(before: Mapping[str, Any], now: Mapping[str, Any], free: Sequence[str]) -> list[str]:
    # A key that is newer than the earlier run was not the user's choice, if it has either of these values.
    method = now.get("method.name", "")
    unset = [dict(config.flatten(keys)) for keys in (config.defaults(), configs.completed({"method": {}}))]
    with suppress(ReconError):
        of_method = configs.earlier_values(method), config.preset("method", method)
        unset += [dict(config.flatten(keys, "method.")) for keys in of_method]
    changes = []
    for key in dict.fromkeys([*now, *before]):
        old, new = before.get(key), now.get(key)
        is_newer = key not in before and any(key in keys and keys[key] == new for keys in unset)
        is_extended = key == "n" and isinstance(new, int) and new >= (old or 0)
        if old != new and not (is_among(key, free) or is_newer or is_extended):
            changes.append(f"{key} was {_spelled(old)}, and is now {_spelled(new)}")
    return changes


def _spelled(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def fingerprint(facts: Iterable[Any]) -> str:
    """Of arrays and plain values."""
    digest = hashlib.sha256()
    for fact in facts:
        digest.update(fact.tobytes() if hasattr(fact, "tobytes") else json.dumps(fact, default=str).encode())
    return digest.hexdigest()[:16]


def digest_of(paths: Sequence[Path]) -> str:
    """Of the content of these files, and of all that is in these folders."""
    files = [file for path in paths for file in (path, *sorted(path.rglob("*"))) if file.is_file()]
    stats = [file.stat() for file in files]
    if sum(stat.st_size for stat in stats) > HASHED_BYTES:
        return fingerprint([stat.st_size, stat.st_mtime_ns] for stat in stats)
    return fingerprint(hashlib.sha256(file.read_bytes()).hexdigest() for file in files)
