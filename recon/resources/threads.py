"""Spreading work over the cores that this job may use."""

import contextvars
import functools
import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from importlib import import_module
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from recon.resources.limits import cpu_quota

T = TypeVar("T")
R = TypeVar("R")

_thread = threading.local()


def cores() -> int:
    """Threads to use. Launchers share a machine out through OMP_NUM_THREADS."""
    if getattr(_thread, "is_worker", False):
        return 1
    allowed = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return min(filter(None, (allowed, cpu_quota(), asked.isdecimal() and int(asked))))


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits a pool but not its threads.
    return ThreadPoolExecutor(threads, "recon")


def in_threads(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`map` over all cores, for work that releases the GIL. A nested call runs in its caller."""
    items = list(items)
    if len(items) < 2 or (threads := cores()) == 1:
        return [work(item) for item in items]
    results: list[Any] = [None] * len(items)
    turns, failed = itertools.count(), threading.Event()

    def take_turns() -> None:
        _thread.is_worker, _thread.failed = True, failed
        try:
            while (turn := next(turns)) < len(items) and not failed.is_set():
                results[turn] = work(items[turn])
        except BaseException:
            failed.set()
            raise
        finally:
            _thread.is_worker = False

    # The caller works too: waking a thread and waiting for it costs as much as a small kernel.
    pool = _pool(threads - 1, os.getpid())
    helpers = [
        pool.submit(contextvars.copy_context().run, take_turns) for _ in range(min(threads, len(items)) - 1)
    ]
    try:
        take_turns()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    except BaseException:
        failed.set()
        raise
    return results


def prefetched(items: Iterable[T]) -> Iterator[T]:
    """`items`, none of which is None. Each is made in another thread while the one before is used."""
    remaining = iter(items)
    with ThreadPoolExecutor(1, "recon-prefetch") as pool:
        coming = pool.submit(next, remaining, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, remaining, None)
            yield item


@contextmanager
def on_one_core() -> Iterator[None]:
    """For a thread that someone else has started beside others."""
    _thread.is_worker, _thread.failed = True, threading.Event()
    try:
        yield
    finally:
        _thread.is_worker = False


def is_abandoned() -> bool:
    """Whether another thread of this `in_threads` has failed or been interrupted. Long work asks."""
    return getattr(_thread, "is_worker", False) and _thread.failed.is_set()


def over_range(work: Callable[[int, int], R], size: int, grain: int = 1) -> list[R]:
    """Call `work(start, stop)` on one share of `range(size)` a core, none shorter than `grain`."""
    shares = max(1, min(cores(), size // max(grain, 1)))
    return in_threads(lambda k: work(size * k // shares, size * (k + 1) // shares), range(shares))


@functools.cache
def thread_pools() -> ThreadpoolController:
    import_module("scipy.linalg")  # Loads the BLAS that Numba calls, so that it is found.
    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[Any]:
    """While our own threads fill the cores, BLAS must not start more."""
    return thread_pools().limit(limits=1, user_api="blas")
