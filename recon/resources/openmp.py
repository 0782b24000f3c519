"""Keeping torch's threads from wasting a machine that other programs use too.

After each parallel operation, OpenMP's threads spin for milliseconds while they wait for the next. That is
fastest on an idle machine. On a busy one, a thread spins away its time slice while the one that it waits for
has no core, and a fit takes ten times as long.

No `GOMP_SPINCOUNT` suits both: 3,000 slows an idle machine by a sixth, and 10,000 a busy one fourfold. Fewer
threads would change the order of sums, and so the samples. But GNU OpenMP, torch's on Linux, hardly spins
when it has more threads than there are CPUs. So a team of spare threads sleeps while the cores are contended.
"""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import psutil
from threadpoolctl import threadpool_limits

from recon.resources.limits import cpu_quota
from recon.resources.threads import thread_pools

CHECK_SECONDS = 0.2
TOLERATED_SHORTAGE = 0.25  # In cores. Less than this is the noise of the system's accounting.


@contextmanager
def sharing_cores() -> Iterator[None]:
    """Hold torch and BLAS to the job's CPU quota, and stop their spinning while the cores are contended.

    Enter it after torch is imported. All is as before once it ends.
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
        if torch and torch.get_num_threads() > 1 and sys.platform == "linux":
            watcher = _ContentionWatcher(torch)
            watcher.start()
            stack.callback(watcher.join)
            stack.callback(watcher.finished.set)
        yield


class _ContentionWatcher(threading.Thread):
    def __init__(self, torch: Any) -> None:
        super().__init__(daemon=True)
        self.torch, self.threads, self.finished = torch, torch.get_num_threads(), threading.Event()
        self.clock = time.monotonic(), _seconds_not_taken()

    def run(self) -> None:
        while not self.finished.wait(CHECK_SECONDS):
            if self._is_contended():
                # A team lives as long as the thread that started it.
                holder = threading.Thread(target=self._hold_spare_team, daemon=True)
                holder.start()
                holder.join()

    def _is_contended(self) -> bool:
        """Whether other programs have left fewer cores than there are threads, since the last check."""
        before, self.clock = self.clock, (time.monotonic(), _seconds_not_taken())
        free_cores = (self.clock[1] - before[1]) / (self.clock[0] - before[0])
        return bool(free_cores < self.threads - TOLERATED_SHORTAGE)

    def _hold_spare_team(self) -> None:
        self.torch.get_num_threads()  # torch sets a thread's limit at its first call there.
        with threadpool_limits(len(os.sched_getaffinity(0)) + 1, "openmp"):  # For this thread alone.
            self.torch.ones(1 << 17, device="cpu")
        while not self.finished.wait(5 * CHECK_SECONDS) and self._is_contended():
            pass


def _seconds_not_taken() -> float:
    """The time so far in which this process's cores were idle, or were running this process."""
    each, allowed = psutil.cpu_times(percpu=True), os.sched_getaffinity(0)
    ours = [each[core] for core in allowed] if max(allowed) < len(each) else each
    return float(sum(times.idle + times.iowait for times in ours) + time.process_time())
