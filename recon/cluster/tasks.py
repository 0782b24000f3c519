"""Mapping a function over items, on the cluster if there is one. Dask does all of the scheduling."""

import ctypes
import functools
import hashlib
import itertools
import os
import platform
import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from recon.errors import ReconError, collected_warnings, warn
from recon.resources import cores, in_threads, on_one_core, resolve_device
from recon.resources.threads import thread_pools

T = TypeVar("T")
R = TypeVar("R")

TURNS_A_BATCH = 8  # Of each core, in this process. Results are handed on between batches.
QUEUED_A_THREAD = 3  # Tasks that wait for each thread of the cluster. More would only hold memory.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # From malloc.h.


class Connection(NamedTuple):
    client: Any
    address: str
    device: str


connection: ContextVar[Connection | None] = ContextVar("connection", default=None)
_asked_device: ContextVar[str | None] = ContextVar("asked_device", default=None)


def is_connected() -> bool:
    return connection.get() is not None


def mapped(work: Callable[[T], R], items: Iterable[T], side_by_side: bool = True) -> Iterator[R]:
    """The results in order. In this process, items get a core each if `side_by_side`, and else take turns."""
    if current := connection.get():
        yield from _on_cluster(current, work, items)
    elif side_by_side:
        rest = iter(items)
        while batch := list(itertools.islice(rest, TURNS_A_BATCH * cores())):
            yield from in_threads(work, batch)
    else:
        yield from map(work, items)


def device_here(device: str) -> str:
    """The client's `device`, or in a task the worker's own. A login node often lacks its workers' GPUs."""
    asked = _asked_device.get()
    return device if asked is None else resolve_device(asked)


def require_shared(folder: Path) -> None:
    """Refuse workers that would write their tiles to a disk of their own."""
    if current := connection.get():
        with tempfile.NamedTemporaryFile(dir=folder.absolute()) as token:
            seen = current.client.run(os.path.exists, token.name)
        if blind := [worker for worker, sees in seen.items() if not sees]:
            raise ReconError(
                f"The worker at {blind[0]} cannot see {folder}. Use a file system that all share."
            )


def release() -> str:
    """The version, with a digest of the code, since two checkouts may have the same number."""
    return f"{import_module('recon').__version__} ({_digest()})"


def require_release(ours: str, theirs: str, worker: str) -> None:
    if theirs != ours:
        raise ReconError(
            f"{worker} has another version of recon: {theirs}, and this is {ours}. Install the same one "
            "everywhere, and start the workers again."
        )


@functools.cache
def _digest() -> str:
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    files = (file for pattern in ("*.py", "*.cu*") for file in package.rglob(pattern))
    for name in sorted(file.relative_to(package).as_posix() for file in files):
        if not name.startswith("conf/"):  # That is inside the package only once it is installed.
            digest.update((package / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:8]


def _on_cluster(link: Connection, work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    import cloudpickle
    from distributed import KilledWorker

    # As bytes, so that the scheduler needs no recon, and a worker checks its version before it unpacks them.
    packed, client, rest = cloudpickle.dumps(work), link.client, iter(items)
    queue: deque[Any] = deque()
    try:
        while True:
            room = QUEUED_A_THREAD * max(sum(client.nthreads().values()), 1) - len(queue)
            for item in itertools.islice(rest, max(room, 0)):
                arguments = (release(), link.device, packed, cloudpickle.dumps(item))
                queue.append(client.submit(_entry(), *arguments, pure=False))
            if not queue:
                return
            result, doubts = cloudpickle.loads(queue.popleft().result())
            for doubt in doubts:
                warn(doubt)
            yield result
    except KilledWorker as error:
        raise ReconError(
            "One task has killed several workers in turn, probably for lack of memory. Give each of their "
            "threads 1.5 GiB. What was finished is kept, and resume=true continues."
        ) from error
    except (CancelledError, OSError, ImportError) as error:
        cause = str(error).partition("\n")[0] or "it is gone"
        raise ReconError(
            f"The cluster at {link.address} has failed: {cause}. "
            "What was finished is kept, and resume=true continues."
        ) from error


def _entry() -> Callable[..., bytes]:
    def recon_task(*arguments: Any) -> bytes:
        return bytes(import_module("recon.cluster.tasks").run_task(*arguments))

    return recon_task


@functools.cache
def _prepare_worker() -> None:
    """For good, since other tasks may be running."""
    thread_pools().limit(limits=1, user_api="blas")
    # Dask has glibc return all freed memory at once, and faulting it in again slows a tile by two thirds.
    # These are the thresholds that glibc would reach by itself.
    if "MALLOC_TRIM_THRESHOLD_" in os.environ and platform.libc_ver()[0] == "glibc":
        for option, size in ((M_TRIM_THRESHOLD, 64 << 20), (M_MMAP_THRESHOLD, 32 << 20)):
            ctypes.CDLL(None).mallopt(option, size)


def run_task(clients_release: str, device: str, work: bytes, item: bytes) -> bytes:
    """On a worker. A task takes one core, so a worker's threads say how many it uses."""
    import cloudpickle

    require_release(clients_release, release(), "A worker")
    _prepare_worker()
    token = _asked_device.set(device)
    try:
        with on_one_core(), collected_warnings() as doubts:
            return bytes(cloudpickle.dumps((cloudpickle.loads(work)(cloudpickle.loads(item)), doubts)))
    finally:
        _asked_device.reset(token)
