"""Writing results so that they are whole or absent, and so that text stays text."""

import csv
import io
import json
import math
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from recon.errors import ReconError

PathLike = str | os.PathLike[str]
PARTIAL_PREFIX = ".partial-"


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """The system's errors become one that names `path`."""
    try:
        yield
    except OSError as error:
        raise ReconError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or write elsewhere."
        ) from error


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name beside `path`, and rename it once the block has succeeded."""
    path = Path(path)
    partial = path.with_name(f"{PARTIAL_PREFIX}{os.getpid()}-{path.name}.tmp")
    try:
        with writing_to(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            partial.replace(path)
    finally:
        discard(partial)


def require_absent(path: PathLike) -> None:
    """For `overwrite=False`."""
    if os.path.lexists(path):
        raise ReconError(f"{path} exists. Write elsewhere, or allow overwrite to replace it.")


def require_disk(needed: float, folder: Path, what: str, remedy: str) -> None:
    """`folder` need not exist yet."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    if needed > (free := shutil.disk_usage(existing).free):
        raise ReconError(
            f"{what} needs about {needed / 2**30:,.3g} GiB of disk, and {existing} has "
            f"{free / 2**30:,.3g} GiB free. {remedy}"
        )


def discard(partial: Path) -> None:
    if os.path.isdir(partial):
        shutil.rmtree(partial)
    elif os.path.exists(partial):
        partial.unlink()


def plain(value: Any) -> Any:
    """`value` in the types of strict JSON: lists for arrays, None for what is not finite."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_json(path: PathLike, content: Any) -> None:
    write_text(path, json.dumps(plain(content), indent=1, allow_nan=False) + "\n")


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows([_cell(value) for value in row] for row in [header, *rows])
    # Without the mark, Excel takes UTF-8 for a code page. Plain text needs none, which suits other readers.
    encoding = "utf-8" if text.getvalue().isascii() else "utf-8-sig"
    with atomic(path) as partial:
        partial.write_bytes(text.getvalue().encode(encoding, "backslashreplace"))


def _cell(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        try:
            float(value)
        except ValueError:
            return "'" + value
    return plain(value)
