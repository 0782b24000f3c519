"""Progress of long work. Silent unless a display is installed, as the command line does."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
Advance = Callable[[float], None]
Display = Callable[[str, float], AbstractContextManager[Advance]]

log = logging.getLogger("recon")
log.addHandler(logging.NullHandler())

_display: ContextVar[Display | None] = ContextVar("display", default=None)


def track(label: str, total: float) -> AbstractContextManager[Advance]:
    """Open a task. Call what it yields with the amount done so far."""
    display = _display.get()
    return display(label, total) if display else nullcontext(lambda done: None)


@contextmanager
def shown_by(display: Display | None) -> Iterator[None]:
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


class Stopwatch(dict[str, float]):
    """The seconds spent in each named stage. `devices` has the devices that each one computed on."""

    def __init__(self) -> None:
        super().__init__()
        self.devices: dict[str, set[str]] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        outer, used = _stage.get(), set[str]()
        start, token = time.perf_counter(), _stage.set((self, used))
        try:
            yield
        finally:
            _stage.reset(token)
            self[name] = self.get(name, 0.0) + time.perf_counter() - start
            self.devices.setdefault(name, set()).update(used or {"cpu"})
            if outer:
                outer[1].update(used or {"cpu"})

    def timed(self, name: str, items: Iterable[T]) -> Iterator[T]:
        """`items`, none of which is None. The time that it takes to make them is the stage `name`."""
        remaining = iter(items)
        while True:
            with self.stage(name):
                item = next(remaining, None)
            if item is None:
                return
            yield item


_stage: ContextVar[tuple[Stopwatch, set[str]] | None] = ContextVar("stage", default=None)


def stage(name: str) -> AbstractContextManager[None]:
    """A part of the stage that is running, which gets a time and a device of its own."""
    running = _stage.get()
    return running[0].stage(name) if running else nullcontext()


def note_device(device: object) -> None:
    """Say that the running stage computes on `device`. A stage that names none has used the CPU."""
    if running := _stage.get():
        running[1].add(str(device))
