"""One job at a time in a folder, or several that draw different samples of one ensemble.

The locks are the operating system's, so they end with their process. A file that a killed job leaves holds
nothing, and the next job removes it.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from recon.errors import ReconError

PREFIX = ".lock"
WHOLE = range(sys.maxsize)  # The part of a job that shares its folder with no other.


class FolderLock:
    def __init__(self, folder: Path) -> None:
        self.folder, self._mutex = folder, FileLock(folder / PREFIX)
        self._claim: BaseFileLock | None = None

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """For the short steps that change the folder's record or its claims. It waits, and may be nested."""
        self._mutex.acquire()
        try:
            yield
        finally:
            _release(self._mutex)

    def others(self) -> list[range]:
        """The samples that running jobs have claimed. Call it within `exclusive`."""
        parts = []
        for file in list(self.folder.glob(f"{PREFIX}-[0-9]*-[0-9]*")):
            try:
                (lock := FileLock(file)).acquire(blocking=False)
                _release(lock)
            except Timeout:
                parts.append(range(*map(int, file.name.split("-")[1:])))
        return parts

    def claim(self, part: range) -> None:
        """Until `release`. Call it within `exclusive`."""
        self.require_free(part)
        self._claim = FileLock(self.folder / f"{PREFIX}-{part.start}-{part.stop}")
        self._claim.acquire()

    def require_free(self, part: range) -> None:
        if any(part.start < other.stop and other.start < part.stop for other in self.others()):
            raise ReconError(f"Another run is writing to {self.folder}. Wait for it, or choose another out.")

    def release(self) -> None:
        if self._claim:
            with self.exclusive():
                _release(self._claim)


def _release(lock: BaseFileLock) -> None:
    """The file goes while it is still locked: filelock tries anew if it has waited on a removed one."""
    if lock.lock_counter == 1:
        with suppress(OSError):  # Windows refuses, and there filelock removes it.
            Path(lock.lock_file).unlink()
    lock.release()
