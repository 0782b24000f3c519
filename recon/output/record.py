"""run.json: which files of a folder are recon's, and the request that they answer."""

import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from recon.output.request import Request
from recon.output.stores import is_recon_store
from recon.output.transaction import is_inside
from recon.storage import write_json

FORMAT = 1
RECORD, CONFIG, LOG = "run.json", "config.yaml", "log.csv"


@dataclass
class Record:
    folder: Path
    facts: dict[str, Any] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)  # The result, which `overwrite` removes.
    # Of every file that recon wrote here, also for an earlier result or from Python. None if it is not known.
    checksums: dict[str, str | None] = field(default_factory=dict)
    exists: bool = False

    @classmethod
    def read(cls, folder: Path) -> "Record":
        """Empty if the folder has no record, or has a run.json of somebody else's."""
        try:
            facts = dict(json.loads((folder / RECORD).read_text("utf-8")))
            listed = facts.pop("files")
            checksums = dict.fromkeys(listed) | facts.pop("checksums", {})
            checksums = {name: digest for name, digest in checksums.items() if is_inside(name, folder)}
        except (OSError, ValueError, KeyError, TypeError):
            return cls(folder)
        checksums.pop(RECORD, None)
        return cls(folder, facts, [name for name in listed if name in checksums], checksums, True)

    def write(self, folder: Path | None = None) -> None:
        content = {"format": FORMAT, **self.facts, "files": [RECORD, *self.files]}
        write_json((folder or self.folder) / RECORD, content | {"checksums": self.checksums})

    @property
    def request(self) -> Request | None:
        """None if the folder holds only what `save` wrote."""
        if "request" in self.facts:
            return Request.from_json(self.facts["request"])
        return Request.from_config(self.facts, self.folder / CONFIG) if "command" in self.facts else None

    def owns(self, name: str) -> bool:
        """Whether what has this name is as recon wrote it."""
        path = self.folder / name
        if path.is_dir():
            return is_recon_store(path)
        return name in self.checksums and path.is_file() and self.checksums[name] in (None, checksum(path))


def checksum(path: Path) -> str | None:
    """SHA-256, as `sha256sum` prints it. A store has none."""
    if path.is_dir():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
