"""What samples remember: their condition, and what their method fitted. Agreement in that is no evidence."""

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


def condition_of(sample: Any) -> dict[str, float | str] | None:
    if isinstance(sample, Microstructure):
        return sample.provenance.condition
    drawn_at = _record_of(sample).get("conditions", {})
    return drawn_at.get(Path(sample).name.partition(".")[0]) if drawn_at else None


def _fitted(sample: Any) -> Sequence[str] | None:
    return (
        sample.provenance.fitted if isinstance(sample, Microstructure) else _record_of(sample).get("fitted")
    )


def _record_of(sample: Any) -> dict[str, Any]:
    """The run.json of the folder that `recon sample` wrote a file, or its `samples`, into."""
    if isinstance(sample, str | Path):
        with suppress(OSError, ValueError, LookupError, TypeError):
            path = Path(sample).expanduser().absolute()
            folder, name = (path, "") if path.name == "samples" else (path.parent, f"{path.name}/")
            record = json.loads((folder.parent / "run.json").read_text("utf-8"))
            if any(f"{file}/".startswith(f"samples/{name}") for file in record["files"]):
                return dict(record)
    return {}


def marked(label: str, is_fitted: bool) -> str:
    """A table's label for a quantity."""
    return f"{label} (fitted)" if is_fitted else label
