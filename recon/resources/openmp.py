"""Keeping torch's threads from wasting a machine that other programs use too.

After each parallel operation, OpenMP's threads spin for milliseconds while they wait for the next.
That is fastest on an idle machine. On a busy one, a thread spins away its time slice while the one
that it waits for has no core, and a fit takes ten times as long.

`OMP_WAIT_POLICY` is read once, when torch is imported, and sleeping always would slow an idle machine
by a sixth. Fewer threads would change the order of sums, and so the samples. So the spinning is stopped
only while the cores are contended:

- GNU OpenMP, torch's on Linux, hardly spins when it has more threads than there are CPUs (see
  `GOMP_SPINCOUNT` in its manual). We keep a team of spare threads asleep.
- LLVM's and Intel's, on macOS and Windows, have a setting, which only the computing thread can change.
"""

import ctypes
import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

from recon.resources.limits import cpu_quota
from recon.resources.threads import thread_pools

CHECK_SECONDS = 0.2
TOLERATED_SHORTAGE = 0.25  # In cores. Less than this is the noise of the system's accounting.


@contextmanager
def sharing_cores() -> Iterator[Callable[[], None]]:
    """Hold torch and BLAS to the job's CPU quota, and stop their spinning while the cores are contended.

    Enter it after torch is imported. A loop of many small torch operations calls what it yields once
    in each step. All is as before once it ends.
    """
    torch = sys.modules.get("torch")
    with ExitStack() as stack:
        if quota := cpu_quota():
            # Both start a thread for each of the host's cores, however little of them the job may use.
            if torch and torch.get_num_threads() > quota:
                stack.callback(torch.set_num_threads, torch.get_num_threads())
                torch.set_num_threads(quota)
            pools = thread_pools().select(user_api="blas")
            if any(pool.num_threads > quota for pool in pools.lib_controllers):
                stack.enter_context(pools.limit(limits=quota))
        if torch and torch.get_num_threads() > 1:
            watcher = _ContentionWatcher(torch.get_num_threads())
            watcher.start()
            stack.callback(watcher.stop)
            yield watcher.set_block_times
        else:
            yield lambda: None


class _ContentionWatcher(threading.Thread):
    def __init__(self, threads: int) -> None:
        super().__init__(daemon=True)
        self.threads, self.is_contended, self.finished = threads, False, threading.Event()
        self.clock = time.monotonic(), _seconds_not_taken()
        self.block_times = {each: each.kmp_get_blocktime() for each in _runtimes() if _has_block_time(each)}

    def run(self) -> None:
        while not self.finished.wait(CHECK_SECONDS):
            if self._check():
                # A team lives as long as the thread that started it.
                holder = threading.Thread(target=self._hold_spare_teams, daemon=True)
                holder.start()
                holder.join()

    def set_block_times(self) -> None:
        for runtime, usual in self.block_times.items():
            runtime.kmp_set_blocktime(0 if self.is_contended else usual)

    def stop(self) -> None:
        self.finished.set()
        self.join()
        self.is_contended = False
        self.set_block_times()

    def _check(self) -> bool:
        """Whether other programs have left fewer cores than there are threads, since the last check."""
        before, self.clock = self.clock, (time.monotonic(), _seconds_not_taken())
        free_cores = (self.clock[1] - before[1]) / (self.clock[0] - before[0])
        self.is_contended = free_cores < self.threads - TOLERATED_SHORTAGE
        return self.is_contended

    def _hold_spare_teams(self) -> None:
        for runtime in set(_runtimes()) - self.block_times.keys():
            _start_team(runtime)
        while not self.finished.wait(5 * CHECK_SECONDS) and self._check():
            pass


@functools.cache
def _runtimes() -> list[Any]:
    """The OpenMP libraries that we know how to calm, among those loaded. torch brings its own."""
    loaded = (pool.dynlib for pool in ThreadpoolController().select(user_api="openmp").lib_controllers)
    return [each for each in loaded if _has_block_time(each) or hasattr(each, "GOMP_parallel")]


def _has_block_time(runtime: Any) -> bool:
    return hasattr(runtime, "kmp_set_blocktime")


def _seconds_not_taken() -> float:
    """The time so far in which this process's cores were idle, or were running this process."""
    each = psutil.cpu_times(percpu=True)
    allowed = os.sched_getaffinity(0) if sys.platform == "linux" else set()
    own = [each[core] for core in allowed] if allowed and max(allowed) < len(each) else each
    return sum(times.idle + getattr(times, "iowait", 0) for times in own) + time.process_time()


def _start_team(runtime: Any) -> None:
    """Run an empty parallel region on more threads than there are CPUs. They then sleep in a pool."""
    nothing = ctypes.cast(runtime.omp_get_thread_num, ctypes.c_void_p)
    runtime.GOMP_parallel(nothing, None, runtime.omp_get_num_procs() + 1, 0)
