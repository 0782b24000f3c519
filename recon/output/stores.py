"""Telling the Zarr stores that recon wrote. They have too many files to list, so each says so itself."""

import json
import re
from pathlib import Path
from typing import Any

from recon.storage import PARTIAL_PREFIX

OWN_ATTRIBUTE = "recon"  # Of a store that recon wrote. It says whether the store is `complete`.
UNFINISHED = "unfinished"  # In the store: the coarse grids, and a record of each finished tile.
_OWN_ENTRY = re.compile(rf"\d+|\.zattrs|\.zgroup|{UNFINISHED}|{re.escape(PARTIAL_PREFIX)}.*")


def store_record(path: Path) -> dict[str, Any]:
    """What recon noted in a store of its own. Empty for any other folder."""
    try:
        return dict(json.loads((path / ".zattrs").read_text("utf-8"))[OWN_ATTRIBUTE])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def is_recon_store(path: Path) -> bool:
    """Whether recon wrote it, and nobody has added to it, as viewers do with their labels."""
    if not path.is_dir():
        return False
    names = [entry.name for entry in path.iterdir()]
    is_begun = any(not name.startswith(PARTIAL_PREFIX) for name in names)
    return all(map(_OWN_ENTRY.fullmatch, names)) and bool(store_record(path) or not is_begun)
