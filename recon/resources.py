"""The machine: its cores, its memory and its GPUs."""

import ctypes
import functools
import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import psutil
from threadpoolctl import ThreadpoolController

from recon.errors import ReconError

T = TypeVar("T")
R = TypeVar("R")

_thread = threading.local()


def cores() -> int:
    """Threads to use. Launchers share a machine out through OMP_NUM_THREADS."""
    if getattr(_thread, "is_worker", False):
        return 1
    allowed = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return min(allowed, int(limit)) if limit.isdigit() and int(limit) else allowed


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
    helpers = [pool.submit(take_turns) for _ in range(min(threads, len(items)) - 1)]
    try:
        take_turns()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    except BaseException:
        failed.set()
        raise
    return results


def is_abandoned() -> bool:
    """Whether another thread of this `in_threads` has failed or been interrupted. Long work asks."""
    return getattr(_thread, "is_worker", False) and _thread.failed.is_set()


def over_range(work: Callable[[int, int], R], size: int, grain: int = 1) -> list[R]:
    """Call `work(start, stop)` on one share of `range(size)` a core, none shorter than `grain`."""
    shares = max(1, min(cores(), size // max(grain, 1)))
    return in_threads(lambda k: work(size * k // shares, size * (k + 1) // shares), range(shares))


def memory() -> int:
    """Bytes that this process can hope for, within its container's limit if it has one."""
    total = int(psutil.virtual_memory().total)
    for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            total = min(total, int(Path(file).read_text()))
        except (OSError, ValueError):
            continue
    return total


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > (available := memory()):
        raise ReconError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, "
            f"and this machine has {available / 2**30:,.1f} GiB. {remedy}"
        )


def gpu_count() -> int:
    try:
        # Without a driver there is no GPU, and no reason to wait for torch to import.
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return 0
    import torch

    return torch.cuda.device_count()


def resolve_device(device: str) -> str:
    """`cpu`, `cuda` or `cuda:N` for the `device` key."""
    kind, _, index = device.partition(":")
    if device == "auto":
        return "cuda" if gpu_count() else "cpu"
    if device != "cpu" and (kind != "cuda" or not (index or "0").isdigit()):
        raise ReconError(f"Unknown device '{device}'. The choices are auto, cpu, cuda and cuda:N.")
    if kind == "cuda" and int(index or 0) >= gpu_count():
        raise ReconError(
            f"device={device} was asked for, but torch finds no such GPU. "
            "Use device=cpu, or install a CUDA driver and a CUDA build of torch."
        )
    return device


def launched_rank() -> int | None:
    """This process's rank, if srun or torchrun has started one process for each."""
    for size, rank in (("WORLD_SIZE", "RANK"), ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID")):
        if int(os.environ.get(size, 1)) > 1:
            return int(os.environ.get(rank, 0))
    return None


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import_module("scipy.linalg")  # Loads the BLAS that Numba calls, so that it is found.
    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[Any]:
    """While our own threads fill the cores, BLAS must not start more."""
    return _thread_pools().limit(limits=1, user_api="blas")
