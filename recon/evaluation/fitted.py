"""What a method was fitted to, as its samples remember it. Agreement in that is no evidence."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from recon.image import Microstructure


def fitted_in(samples: Sequence[Any]) -> frozenset[str] | None:
    """The quantities that were fitted for any of `samples`. None if that is known of none."""
    known = [names for names in map(_fitted, samples) if names is not None]
    return frozenset().union(*known) if known else None


def _fitted(sample: Any) -> Sequence[str] | None:
    """A file's are in the run.json of the folder that `recon sample` wrote it into."""
    if isinstance(sample, Microstructure):
        return sample.provenance.fitted
    if isinstance(sample, str | Path):
        with suppress(OSError, ValueError, LookupError, TypeError):
            path = Path(sample).expanduser().absolute()
            record = json.loads((path.parents[1] / "run.json").read_text("utf-8"))
            if any(f"{file}/".startswith(f"samples/{path.name}/") for file in record["files"]):
                return list(map(str, record["fitted"]))
    return None


def marked(label: str, is_fitted: bool) -> str:
    """A table's label for a quantity."""
    return f"{label} (fitted)" if is_fitted else label
