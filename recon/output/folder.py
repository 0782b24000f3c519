"""An output folder, while one job writes to it.

A job in a new folder puts each file in its place as soon as it is finished. A job that replaces an earlier
result works in `PENDING`, and takes that result's place when all of its own is complete.
"""

import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

from recon.errors import ReconError
from recon.output.checkpoints import begun_fits, drop_checkpoints
from recon.output.lock import WHOLE, FolderLock
from recon.output.record import CONFIG, LOG, RECORD, Record, checksum
from recon.output.request import Request
from recon.output.stores import store_record
from recon.output.transaction import created, install, is_inside, recover, staging
from recon.storage import PARTIAL_PREFIX, require_absent, writing_to

PENDING = ".pending"
STAGE_PREFIX = f"{PARTIAL_PREFIX}stage-"


class OutputFolder:
    """`inputs` are the files and stores that the job reads.

    One that `keeps_earlier` replaces files of the same names alone.
    """

    def __init__(self, path: Path, inputs: Iterable[Path] = (), keeps_earlier: bool = False) -> None:
        self.path, self.keeps_earlier = path, keeps_earlier
        self.work = path  # Where this job's finished files are.
        self.request: Request | None = None
        self._inputs = {holder for each in inputs for holder in (each.resolve(), *each.resolve().parents)}
        self._lock, self._finished = FolderLock(path), set[str]()

    def require_no_result(self) -> None:
        if Record.read(self.path).files or Record.read(self.path / PENDING).files:
            raise ReconError(
                f"{self.path} holds an earlier result. Choose another out, or add overwrite=true to replace "
                "it, or resume=true to continue it."
            )
        if begun_fits(self.path):
            raise ReconError(f"{self.path} holds an interrupted fit. Add resume=true, or overwrite=true.")

    def fingerprints(self) -> set[str | None]:
        """Of the fits that were begun or finished here."""
        requests = (Record.read(folder).request for folder in (self.path, self.path / PENDING))
        return {*begun_fits(self.path), *(request.fingerprint for request in requests if request)}

    def _resumable(self, request: Request) -> Path:
        """Where the work is that `request` continues. It is refused if the folder holds other work."""
        fits, pending = begun_fits(self.path), self.path / PENDING
        begun = [
            (record.folder, earlier)
            for record in map(Record.read, (pending, self.path))
            if (earlier := record.request) and (record.files or earlier.fingerprint in fits)
        ]
        place = pending if begun else self.path
        unrecorded = [fit for fit in fits if all(fit != earlier.fingerprint for _, earlier in begun)]
        begun += [(place, Request(None, fingerprint=fit)) for fit in unrecorded]
        for place, earlier in begun:
            if not request.differences(earlier):
                return place
        if not begun:
            return self.path
        raise ReconError(
            f"{self.path} holds a run with other inputs or settings, so it cannot be resumed: "
            f"{'; '.join(request.differences(begun[0][1])[:8])}. Repeat that run, choose another out, or "
            "start again with overwrite=true and resume=false."
        )

    @contextmanager
    def opened(
        self, request: Request | None, names: Sequence[str], overwrite: bool = False, resume: bool = False
    ) -> Iterator["OutputFolder"]:
        """Lock the folder for a job that is to write `names`, or refuse the job. End it with `commit`.

        Files that answer no `request` are added to the folder, and are no part of its result.
        """
        self.request, self._may_replace = request, overwrite or resume
        with ExitStack() as stack:
            with writing_to(self.path):
                stack.enter_context(created(self.path))
                stack.callback(self._lock.release)
                with self._lock.exclusive():
                    self._begin(names, overwrite, resume)
            stack.callback(self._leave)
            yield self

    def _begin(self, names: Sequence[str], overwrite: bool, resume: bool) -> None:
        request, part = self.request, (self.request and self.request.part) or WHOLE
        self._lock.require_free(part)
        self._recover()
        earlier = Record.read(self.path)
        joins = self._joins(earlier, names)
        if request and resume:
            self.work = self._resumable(request)
        elif request and not joins:
            if not (overwrite or self.keeps_earlier):
                self.require_no_result()
            is_new = not (earlier.files or begun_fits(self.path) or self._existing(names))
            self.work = self.path if is_new else self.path / PENDING
        self._check_names(earlier, names, self._may_replace or joins)
        continues = resume or joins
        record = Record.read(self.work)
        is_same = bool(request and record.request and not request.differences(record.request))
        is_shared = self.work == self.path and (is_same or not earlier.exists)
        self._lock.claim(part if is_shared else WHOLE)
        if request is None:
            return
        if not (continues and is_same):
            record = Record(self.work, checksums=earlier.checksums if self.work == self.path else {})
            if self.work != self.path:
                self._discard_pending()
        if not continues:
            drop_checkpoints(self.path, request.fingerprint)
        self._finished = set(filter(record.owns, record.files))
        if not record.files:  # At once, so that a fit that is killed can say what it was.
            record.facts |= {"status": "running", "request": request.to_json()}
            record.write()

    def _joins(self, earlier: Record, names: Sequence[str]) -> bool:
        """Whether this job adds new samples to the ensemble that the folder holds."""
        if not (self.request and self.request.part and earlier.request):
            return False
        return not (self.request.differences(earlier.request) or self._existing({*names} - {CONFIG, LOG}))

    def _existing(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if os.path.lexists(self.path / name)]

    def _check_names(self, earlier: Record, names: Sequence[str], may_replace: bool) -> None:
        for name in self._existing([*names, *[RECORD] * (not earlier.exists)]):
            path = self.path / name
            if path.resolve() in self._inputs:
                raise ReconError(f"{path} is an input, and would be replaced. Choose another out.")
            if not earlier.owns(name):
                why = "has changed since recon wrote it"
                why = why if name in earlier.checksums else "exists, and recon has no record of writing it"
                raise ReconError(f"{path} {why}. Move it, or write elsewhere.")
            if not may_replace:
                require_absent(path)
        for name in {os.path.dirname(name) for name in names} - {""}:
            if not is_inside(name, self.path) or (self.path / name).is_file():
                raise ReconError(f"{self.path / name} is a file, or leads elsewhere. Choose another out.")

    def _recover(self) -> None:
        """Undo what a killed job was in the middle of."""
        recover(self.path / PENDING, self.path)
        for folder in (self.path, self.path / PENDING):
            for stage in list(folder.glob(f"{STAGE_PREFIX}*")):
                recover(stage, folder)
                if not self._lock.others():
                    shutil.rmtree(stage)

    def _discard_pending(self) -> None:
        if (pending := self.path / PENDING).resolve() in self._inputs:
            raise ReconError(f"{pending} holds an input, and would be replaced. Choose another out.")
        shutil.rmtree(pending, ignore_errors=True)

    def has(self, name: str) -> bool:
        """Whether the run that is being resumed has finished this file."""
        path = self.work / name
        return name in self._finished and (path.is_file() or bool(store_record(path).get("complete")))

    @property
    def record(self) -> Record:
        return Record.read(self.work)

    def exclusive(self) -> AbstractContextManager[None]:
        """Keep the jobs that share this folder waiting, for a moment."""
        return self._lock.exclusive()

    @contextmanager
    def updating(self) -> Iterator[Record]:
        """The record, to be changed while no other job does so."""
        with writing_to(self.path), self._lock.exclusive():
            yield (record := self.record)
            record.write()

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """An empty folder to write into. When the block has succeeded, all of that becomes the job's."""
        with staging(self.work, STAGE_PREFIX) as stage:
            yield stage
            self._take(stage, {name: checksum(stage / name) for name in _names_in(stage)})

    def _take(self, stage: Path, checksums: dict[str, str | None]) -> None:
        with self._lock.exclusive():
            record = self.record
            self._check_names(
                Record.read(self.path), list(checksums), self._may_replace or self.request is not None
            )
            record.checksums |= checksums
            if self.request:
                record.files = list(dict.fromkeys([*record.files, *checksums]))
                record.facts |= {"status": "running", "request": self.request.to_json()}
            record.write(stage)
            install(stage, self.work, [*checksums, RECORD])

    def reserve(self, name: str) -> Path:
        """The path of a store that is written in its place, tile by tile, so that it can be resumed."""
        with self.updating() as record:
            record.files = list(dict.fromkeys([*record.files, name]))
            record.checksums[name] = None
            record.facts["status"] = "running"
        return self.work / name

    def commit(self, **facts: Any) -> None:
        """The job's result is complete. If there is an earlier one, it goes now."""
        with self.updating() as record:
            record.facts |= facts | {"status": "complete"}
        if self.work == self.path:
            return
        with writing_to(self.path), self._lock.exclusive():
            earlier = Record.read(self.path)
            self._check_names(earlier, record.files, True)
            removed = [name for name in earlier.files if self._is_removable(name, earlier)]
            kept = {name: digest for name, digest in earlier.checksums.items() if name not in removed}
            record.checksums = {name: kept[name] for name in self._existing(kept)} | record.checksums
            record.write()
            install(self.work, self.path, [*record.files, RECORD], removed)
            shutil.rmtree(self.work, ignore_errors=True)
            self.work = self.path
            for fit in () if self.keeps_earlier else begun_fits(self.path):
                drop_checkpoints(self.path, fit)

    def _is_removable(self, name: str, earlier: Record) -> bool:
        return not (self.keeps_earlier or (self.path / name).resolve() in self._inputs) and earlier.owns(name)

    def _leave(self) -> None:
        """A job that has made nothing leaves nothing."""
        with self._lock.exclusive():
            record, is_alone = self.record, len(self._lock.others()) == 1
            has_begun = self.request and self.request.fingerprint in begun_fits(self.path)
            if record.exists and is_alone and not (record.checksums or has_begun):
                shutil.rmtree(self.work) if self.work != self.path else (self.work / RECORD).unlink()


def _names_in(stage: Path, within: str = "") -> list[str]:
    """Of its files. A Zarr store counts as one."""
    names: list[str] = []
    for entry in sorted((stage / within).iterdir()):
        name = entry.relative_to(stage).as_posix()
        names += _names_in(stage, name) if entry.is_dir() and not store_record(entry) else [name]
    return names
