"""torch's threads stop spinning while the cores are contended, and only then."""

import os
import subprocess
import sys

import pytest

from recon.resources import cores

# In a process of its own, with torch imported first. A thread that spins between two operations
# stays runnable, and one that sleeps makes a voluntary context switch. So switches are counted.
PROGRAM = """
import resource, sys, threading, time
import psutil, torch
from recon.resources import openmp

def sleeps_per_operation():
    values, before = torch.ones(1 << 17), resource.getrusage(resource.RUSAGE_SELF).ru_nvcsw
    for _ in range(200):
        values.mul_(1.0)
        sum(range(3000))
    return (resource.getrusage(resource.RUSAGE_SELF).ru_nvcsw - before) / 200

def wait_for(condition):
    for _ in range(3000):
        if condition():
            return
        time.sleep(0.01)
    sys.exit("That never happened.")

free_cores = float(sys.argv[1])
openmp._seconds_not_taken = lambda: free_cores * time.monotonic()
torch.set_num_threads(2)
sleeps_per_operation()
threads = psutil.Process().num_threads
usual = threads()
with openmp.sharing_cores():
    time.sleep(3 * openmp.CHECK_SECONDS)
    wait_for(lambda: free_cores > 1 or threads() > usual + 2)
    print(sleeps_per_operation())
wait_for(lambda: threads() == usual)
print(sleeps_per_operation())
"""


@pytest.mark.skipif(sys.platform != "linux" or cores() < 2, reason="needs GNU OpenMP and two cores")
@pytest.mark.parametrize(("free_cores", "sleeps"), [(64, False), (1, True)])
def test_threads_sleep_only_while_cores_are_short(free_cores, sleeps):
    usual = {name: value for name, value in os.environ.items() if "OMP_" not in name}
    said = subprocess.check_output([sys.executable, "-c", PROGRAM, str(free_cores)], text=True, env=usual)
    inside, after = map(float, said.split())
    assert (inside > 0.3, after > 0.3) == (sleeps, False)
