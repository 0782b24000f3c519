"""Putting several finished files in their places: all of them or, whatever happens, none."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from recon.errors import ReconError
from recon.storage import PARTIAL_PREFIX, write_json, writing_to

# In a stage, while it is being installed: the names that come in, and the files that make way for them.
JOURNAL, DISPLACED = ".journal", ".displaced"


@contextmanager
def staging(folder: Path, prefix: str = PARTIAL_PREFIX) -> Iterator[Path]:
    """An empty folder inside `folder`, in which to write what is to be installed there."""
    with writing_to(folder), created(folder):
        stage = Path(tempfile.mkdtemp(prefix=prefix, dir=folder))
        try:
            yield stage
        except ReconError as error:  # Users know a file by the name that it was to get.
            raise ReconError(str(error).replace(str(stage), str(folder))) from error
        finally:
            if not (stage / JOURNAL).exists():  # If so, it holds files that are yet to be put back.
                shutil.rmtree(stage, ignore_errors=True)


@contextmanager
def created(folder: Path) -> Iterator[None]:
    """Make `folder`, and take it away again if it stays empty."""
    missing = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        remove_empty(missing)


def install(stage: Path, folder: Path, incoming: Sequence[str], outgoing: Sequence[str] = ()) -> None:
    """Move the names `incoming` from `stage` to `folder`, and remove `outgoing` from there.

    The move of the last name is the commit. Until then, `recover` undoes everything.
    """
    *first, last = incoming
    # A file is renamed over its predecessor in one step. A folder cannot be.
    displaced = dict.fromkeys([*outgoing, *first, *[last] * (stage / last).is_dir()])
    try:
        write_json(stage / JOURNAL, incoming)
        for name in displaced:
            if os.path.lexists(folder / name):
                _move(folder / name, stage / DISPLACED / name)
        for name in incoming:
            _move(stage / name, folder / name)
    finally:
        recover(stage, folder)
    _prune(folder, outgoing)


def recover(stage: Path, folder: Path) -> None:
    """Undo an `install` that has not committed, or tidy up after one that has. It can be repeated."""
    if not (stage / JOURNAL).exists():
        return
    incoming = json.loads((stage / JOURNAL).read_text("utf-8"))
    if (stage / incoming[-1]).exists():
        for name in incoming:
            if is_inside(name, folder) and not (stage / name).exists():
                _move(folder / name, stage / name)
        _merge(stage / DISPLACED, folder)
        _prune(folder, incoming)
    shutil.rmtree(stage / DISPLACED, ignore_errors=True)
    (stage / JOURNAL).unlink()


def is_inside(name: str, folder: Path) -> bool:
    return folder.resolve() in (folder / name).resolve().parents


def remove_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


def _prune(folder: Path, names: Iterable[str]) -> None:
    parents = {parent for name in names for parent in Path(name).parents[:-1]}
    remove_empty(folder / parent for parent in sorted(parents, reverse=True))


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    source.replace(target)


def _merge(source: Path, target: Path) -> None:
    if source.is_dir() and target.is_dir():
        for child in list(source.iterdir()):
            _merge(child, target / child.name)
    elif os.path.lexists(source):
        _move(source, target)
