"""What the command line shows: bars with the time left on a terminal, plain lines in a log."""

import logging
import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from recon import progress
from recon.errors import ReconWarning
from recon.resources import launched_rank

SECONDS_BETWEEN_LINES = float(os.environ.get("RECON_PROGRESS_SECONDS", 10))


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tqdm.write(record.getMessage(), sys.stdout)
        sys.stdout.flush()


@contextmanager
def _bar(label: str, total: float) -> Iterator[progress.Advance]:
    layout = "{desc:<18} {percentage:3.0f}% {bar} {elapsed}, {remaining} left"
    with tqdm(desc=label, total=total, bar_format=layout, leave=False, delay=0.3, ncols=80) as bar:
        yield lambda done: bar.update(max(min(done, total) - bar.n, 0))


@contextmanager
def _plain(label: str, total: float) -> Iterator[progress.Advance]:
    start = last = time.monotonic()

    def advance(done: float) -> None:
        nonlocal last
        if (now := time.monotonic()) - last > SECONDS_BETWEEN_LINES and 0 < done < total:
            last, left = now, (now - start) * (total / done - 1)
            progress.log.info("%s: %.0f %%, about %.0f s left", label, 100 * done / total, left)

    yield advance
    if (spent := time.monotonic() - start) > 1:
        progress.log.info("%s: done in %.0f s", label, spent)


@contextmanager
def speaking() -> Iterator[None]:
    """Show the library's notes, warnings and progress."""
    handler, log = _Lines(), progress.log
    before, said = (log.level, log.propagate), set()
    if not any(isinstance(each, _Lines) for each in log.handlers):  # A benchmark's jobs run within it.
        log.addHandler(handler)
    log.setLevel(logging.ERROR if launched_rank() else logging.INFO)
    log.propagate = False

    def show(message: Any, *_: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            tqdm.write(f"warning: {message}", sys.stderr)

    try:
        with warnings.catch_warnings(), progress.shown_by(_bar if sys.stderr.isatty() else _plain):
            warnings.simplefilter("always", ReconWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(before[0])
        log.propagate = before[1]
