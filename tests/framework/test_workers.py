"""Networks that train side by side, in processes of their own."""

import signal
import subprocess
import sys
import time

import psutil
import pytest

SCRIPT = """
import os, pathlib, time
import lightning
from recon import config
from recon.training.context import FitContext
from recon.training.workers import Stage, train_stages

def train(module, context):
    pathlib.Path(f"{os.getpid()}.pid").touch()
    time.sleep(600)

train_stages([Stage(lightning.LightningModule(), train)] * 2, 2, FitContext.of(config.compose({})), 2)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It sends POSIX signals.")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_the_workers_end_with_their_parent(name, tmp_path):
    parent = subprocess.Popen(
        [sys.executable, "-c", SCRIPT],
        cwd=tmp_path,
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # Background shells ignore it.
    )
    while len(marks := list(tmp_path.glob("*.pid"))) < 2:
        assert parent.poll() is None
        time.sleep(0.1)
    workers = [psutil.Process(int(mark.stem)) for mark in marks]
    parent.send_signal(getattr(signal, name))
    assert parent.wait(60)
    _, left = psutil.wait_procs(workers, 20)
    assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in left)
