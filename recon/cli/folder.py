"""The output folder: what may be written there, and what may be removed."""

import glob
import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from recon.errors import ReconError
from recon.storage import PARTIAL_PREFIX, discard

MANIFEST = "run.json"


class Folder:
    """run.json lists every file that recon wrote here. Nothing else is ever replaced or removed."""

    def __init__(self, path: Path, inputs: Iterable[str] = ()) -> None:
        self.path = path
        matches = (match for name in inputs for match in (name, *glob.glob(name)))
        self.inputs = {Path(match).resolve() for match in matches}
        try:
            self.earlier = dict(json.loads((path / MANIFEST).read_text("utf-8")))
            self.files = [name for name in self.earlier["files"] if self._is_inside(name)]
        except (OSError, ValueError, KeyError, TypeError):
            self.earlier, self.files = {}, []

    def check(self, may_replace: bool) -> None:
        if self.earlier and not may_replace:
            raise ReconError(
                f"{self.path} holds an earlier result. Choose another out, or add overwrite=true."
            )
        existing = next(
            p for p in (self.path.absolute(), *self.path.absolute().parents) if os.path.lexists(p)
        )
        try:
            tempfile.TemporaryFile(dir=existing).close()
        except OSError as error:
            raise ReconError(f"Cannot write to {self.path}: {error.strerror}. Choose another out.") from error

    def check_names(self, names: Sequence[str]) -> None:
        """Refuse to write over an input, or over a file of the user's."""
        for name in names:
            path = self.path / name
            if path.exists() and self._is_input(path):
                raise ReconError(f"{path} is an input, and would be replaced. Choose another out.")
            if os.path.lexists(path) and name not in self.files:
                raise ReconError(
                    f"{path} exists, and recon has no record of writing it. Move it, or choose another out."
                )

    def clear(self) -> None:
        """Remove the earlier result, apart from this run's inputs."""
        for name in sorted(self.files, reverse=True):
            path = self.path / name
            if not self._is_input(path):
                self.files.remove(name)
                with suppress(OSError):
                    if path.suffix == ".zarr":
                        shutil.rmtree(path)
                    else:
                        path.rmdir() if path.is_dir() else path.unlink()
                with suppress(OSError):
                    if path.parent != self.path:
                        path.parent.rmdir()

    def remove_partials(self) -> None:
        """What a killed run was in the middle of."""
        for folder in (self.path, self.path / "samples"):
            for partial in folder.glob(f"{PARTIAL_PREFIX}*"):
                discard(partial)

    def _is_inside(self, name: str) -> bool:
        return self.path.resolve() in (self.path / name).resolve().parents

    def _is_input(self, path: Path) -> bool:
        path = path.resolve()
        beside_header = path.suffix in (".raw", ".mhd") and any(
            path.with_suffix(suffix) in self.inputs for suffix in (".raw", ".mhd")
        )
        is_slice = path.parent in self.inputs and path.suffix == ".png"
        holds_input = path.suffix == ".zarr" and any(path in own.parents for own in self.inputs)
        return path in self.inputs or beside_header or is_slice or holds_input
