"""A real scheduler and worker processes, all on loopback."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client

import recon
from recon import ReconError, ReconWarning, cluster
from recon.errors import warn
from tests.large.test_tiles import WORDS, files
from tests.methods.tiny import tiny
from tests.shapes import blobs

LOOPBACK = "127.0.0.1"


def free_port():
    with socket.create_server((LOOPBACK, 0)) as server:
        return server.getsockname()[1]


@contextmanager
def running_cluster(workers=2):
    """Gives the address, and the processes of the scheduler and of the workers."""
    address, quiet = f"tcp://{LOOPBACK}:{free_port()}", {"stderr": subprocess.DEVNULL}
    shared = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    commands = [["scheduler", "--host", address]]
    commands += [["worker", address, "--host", LOOPBACK, "--nthreads", "1", "--no-nanny"]] * workers
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *words, *shared], **quiet) for words in commands
    ]
    try:
        with Client(address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=60)
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture(scope="module")
def address():
    with running_cluster() as (address, _):
        yield address


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::recon.ReconWarning")
def test_tiles_samples_and_windows_are_as_in_this_process(
    address, cli, model_file, small_tiles, small_blocks, monkeypatch
):
    monkeypatch.setattr("recon.image.blocks.BLOCK_VOXELS", 32**3)
    stored = "alone-0/samples/sample_000.zarr"
    physics = ["properties=[tortuosity,drainage]", "axes=z"]
    for number, words in enumerate([
        ["sample", model_file, *WORDS],
        ["sample", model_file, "n=3", "shape=24"],
        ["describe", stored, "read.lazy=true"],
        ["properties", stored, "read.lazy=true", *physics],
        ["compare", stored, "alone-1/samples/sample_000.tif", *physics],
    ]):  # fmt: skip
        for name, more in (("alone", []), ("shared", [f"cluster={address}"])):
            status, said = cli(*words, f"out={name}-{number}", *more)
            assert status == 0, said
        alone, shared = (
            {
                path: data
                for path, data in files(f"{name}-{number}").items()
                if path.name not in ("run.json", "report.html")
            }
            for name in ("alone", "shared")
        )
        assert alone == shared, words


@pytest.mark.slow
def test_the_tiles_of_flow_are_as_in_this_process(address, cli, small_tiles):
    recon.fit(blobs((32, 32, 32), (0.3,), 2.5), **tiny("flow"), guidance=1.5).save("flow.safetensors")
    for more in (["out=alone"], ["out=shared", f"cluster={address}"]):
        status, said = cli("sample", "flow.safetensors", *WORDS, *more)
        assert status == 0, said
    assert files("alone/samples") == files("shared/samples") != {}


@pytest.mark.slow
def test_tasks_run_on_the_workers_which_send_back_warnings_and_errors(address):
    def task(number):
        warn(f"doubt {number}")
        if number == 9:
            raise ReconError("no good")
        return number, os.getpid(), recon.resources.cores()

    with cluster.connected(address, "cpu"), pytest.warns(ReconWarning, match="doubt"):
        numbers, processes, cores = zip(*cluster.mapped(task, range(8)), strict=True)
        with pytest.raises(ReconError, match="no good"):
            list(cluster.mapped(task, [9]))
    assert (numbers, os.getpid() in processes, set(cores)) == (tuple(range(8)), False, {1})


@pytest.mark.slow
def test_a_worker_with_another_version_is_refused(address, model_file, cli):
    with Client(address, set_as_default=False) as client:
        odd = list(client.nthreads())[:1]
        client.run(lambda: setattr(__import__("recon"), "__version__", "0.0.1"), workers=odd)
        status, said = cli("sample", model_file, f"cluster={address}", "out=a")
        client.run(lambda: delattr(__import__("recon"), "__version__"), workers=odd)
    assert (status, "another version of recon: 0.0.1" in said, Path("a").exists()) == (2, True, False)


@pytest.mark.slow
def test_a_killed_worker_client_or_scheduler_leaves_the_same_bytes(cli, model_file):
    words = ["sample", str(model_file), "n=1", "shape=[2000,40,40]", "format=zarr"]
    assert cli(*words, "out=whole")[0] == 0
    with running_cluster() as (address, (scheduler, worker, _)):
        for victim in ("worker", "client", "scheduler"):
            command = [sys.executable, "-m", "recon", *words, f"cluster={address}", f"out={victim}"]
            client = subprocess.Popen(command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True)
            wait_for(
                lambda victim=victim: list(Path(victim).glob("samples/*/unfinished/finished/*/*.json")),
                client,
            )
            {"worker": worker, "client": client, "scheduler": scheduler}[victim].kill()
            said = client.communicate(timeout=90)[1]
            assert client.returncode == {"worker": 0, "client": -9, "scheduler": 2}[victim], said
            assert "Traceback" not in said
    for victim in ("client", "scheduler"):
        assert cli(*words, f"out={victim}", "resume=true")[0] == 0
    assert (
        files("whole/samples")
        == files("worker/samples")
        == files("client/samples")
        == files("scheduler/samples")
    )


@pytest.mark.slow
def test_a_local_cluster_listens_on_loopback_only_and_leaves_nothing_behind():
    before, image = dict(os.environ), blobs((20, 20, 20))
    with cluster.connected("local", "cpu"):
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        hosts = {
            c.laddr.ip for process in processes for c in process.net_connections() if c.status == "LISTEN"
        }
        found = recon.compare(image, image[::-1], properties=[]).errors
    assert (hosts, dict(os.environ)) == ({LOOPBACK}, before)
    np.testing.assert_equal(found, recon.compare(image, image[::-1], properties=[]).errors)


@pytest.mark.parametrize("form", ["tcp://127.0.0.1:{}", "nonsense://{}"])
def test_a_scheduler_that_does_not_answer(form, cli, monkeypatch):
    monkeypatch.setattr("recon.cluster.connecting.PATIENCE", 0.5)
    status, said = cli("describe", "example:section", f"cluster={form.format(free_port())}", "out=a")
    assert (status, "No Dask scheduler answers" in said, Path("a").exists()) == (2, True, False)
